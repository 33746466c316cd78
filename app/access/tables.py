"""The tables of sessions, links, tokens and rate limits.

Only hashes of their secrets are stored; those are random, so a plain hash is enough.
"""

import hashlib

import sqlalchemy as sa

from app.database.schema import auto_timestamp, metadata, optional_timestamp, required, serial

sessions = sa.Table(
    "sessions",
    metadata,
    sa.Column("hash", sa.Text, primary_key=True),
    required("name", sa.Text),
    required("roles", sa.ARRAY(sa.Text)),
    sa.Column("person_id", sa.Text),
    sa.Column("refresh_token", sa.Text),  # encrypted with the cookie; null after a one-time link
    auto_timestamp("checked_at"),
    required("expires_at", sa.DateTime(timezone=True)),
)

login_links = sa.Table(
    "login_links",
    metadata,
    sa.Column("hash", sa.Text, primary_key=True),
    required("expires_at", sa.DateTime(timezone=True)),
)

api_tokens = sa.Table(
    "api_tokens",
    metadata,
    serial(),
    required("hash", sa.Text, unique=True),
    required("name", sa.Text),
    required("roles", sa.ARRAY(sa.Text)),
    required("created_by", sa.Text),
    auto_timestamp("created_at"),
    optional_timestamp("revoked_at"),
    optional_timestamp("first_read_at"),  # of a tenant's connection
    sa.Column("owner_id", sa.Text),
    sa.Column("owner_name", sa.Text),
    optional_timestamp("expires_at"),
    optional_timestamp("last_used_at"),
)

rate_limits = sa.Table(
    "rate_limits",
    metadata,
    sa.Column("key", sa.Text, primary_key=True),  # hashed, since it can be an e-mail address
    required("count", sa.Integer),
    required("resets_at", sa.DateTime(timezone=True)),
)


def hashed(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()
