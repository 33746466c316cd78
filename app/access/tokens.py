"""API tokens."""

import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncEngine

from app.access.roles import Principal, Role, known_roles
from app.access.tables import api_tokens, hashed
from app.database.connect import autocommitting
from app.saga.errors import NotFound
from app.saga.storage import audit

PREFIX = "tnt_"
MOST_DAYS = 3650
USE_NOTED_EVERY = timedelta(minutes=1)  # Writing at each request would make a busy token's requests wait in line.
_NO_SUCH_TOKEN = "There is no such token, or it is revoked already."

_has_expired = sa.func.coalesce(api_tokens.c.expires_at <= sa.func.now(), False)
_is_noted = sa.func.coalesce(api_tokens.c.last_used_at > sa.func.now() - USE_NOTED_EVERY, False)
_FIND = sa.select(
    *api_tokens.c["id", "name", "roles", "owner_id", "owner_name", "first_read_at"], _is_noted.label("is_noted")
).where(api_tokens.c.hash == sa.bindparam("hash"), api_tokens.c.revoked_at.is_(None), ~_has_expired)


@dataclass(frozen=True)
class Token(Principal):
    """A token that has been presented."""

    has_read: bool = False  # a tenant's connection details, at any time


def generate() -> str:
    return PREFIX + secrets.token_urlsafe(32)


async def register(
    database: AsyncEngine,
    token: str,
    name: str,
    roles: Collection[Role],
    actor: str,
    owner: Principal | None = None,
    lifetime: timedelta | None = None,
) -> bool:
    """Stores a token. Returns False if it was registered before, and has been revoked or has expired since.

    For an approval, the token counts as the same person as its `owner`.
    """
    values = {"hash": hashed(token), "name": name, "roles": sorted(roles), "created_by": actor}
    new = insert(api_tokens).values(
        **values,
        owner_id=owner and owner.id,
        owner_name=owner and owner.name,
        expires_at=sa.func.now() + lifetime if lifetime else None,
    )
    async with database.begin() as db:
        if (await db.execute(new.on_conflict_do_nothing().returning(api_tokens.c.id))).first():
            await audit.record(db, actor, "create-token", name, detail={"roles": sorted(roles)})
        return (await db.execute(_FIND, {"hash": hashed(token)})).first() is not None


async def find(database: AsyncEngine, token: str) -> Principal | None:
    """Returns a valid token's principal, and notes that it has been used."""
    async with autocommitting(database).connect() as db:
        if (row := (await db.execute(_FIND, {"hash": hashed(token)})).first()) is None:
            return None
        if not row.is_noted:
            await db.execute(sa.update(api_tokens).where(api_tokens.c.id == row.id).values(last_used_at=sa.func.now()))
    aliases = frozenset(filter(None, (f"token:{row.id}", row.owner_id, row.owner_name)))
    return Token(f"{row.name} (token)", known_roles(row.roles), f"token:{row.id}", aliases, bool(row.first_read_at))


async def note_read(database: AsyncEngine, reader: Principal, subdomain: str, tenant_id: UUID | None = None) -> None:
    """Adds an audit entry the first time that a token reads a tenant's secrets."""
    if isinstance(reader, Token) and reader.has_read:
        return
    token_id = int(str(reader.id).removeprefix("token:"))
    first = sa.update(api_tokens).where(api_tokens.c.id == token_id, api_tokens.c.first_read_at.is_(None))
    async with database.begin() as db:
        if (await db.execute(first.values(first_read_at=sa.func.now()))).rowcount:
            await audit.record(
                db,
                reader.name,
                "read-connection",
                subdomain,
                "This token read a tenant’s connection details for the first time.",
                tenant_id=tenant_id,
            )


async def name_of(database: AsyncEngine, token_id: int) -> str:
    query = sa.select(api_tokens.c.name).where(api_tokens.c.id == token_id, api_tokens.c.revoked_at.is_(None))
    async with database.connect() as db:
        name: str | None = await db.scalar(query)
    if name is None:
        raise NotFound(_NO_SUCH_TOKEN)
    return name


async def revoke(database: AsyncEngine, token_id: int, actor: str) -> None:
    live = (api_tokens.c.id == token_id) & api_tokens.c.revoked_at.is_(None)
    async with database.begin() as db:
        name = await db.scalar(
            sa.update(api_tokens).where(live).values(revoked_at=sa.func.now()).returning(api_tokens.c.name)
        )
        if name is None:
            raise NotFound(_NO_SUCH_TOKEN)
        await audit.record(db, actor, "revoke-token", name)


async def listed(database: AsyncEngine) -> Sequence[sa.Row[Any]]:
    shown = [*(column for column in api_tokens.c if column.name != "hash"), _has_expired.label("has_expired")]
    query = sa.select(*shown).order_by(api_tokens.c.revoked_at.desc().nulls_first(), api_tokens.c.id.desc())
    async with database.connect() as db:
        return (await db.execute(query.limit(500))).all()
