"""What belongs to a database and is not in its dump: its locale, settings and grants, and the roles that it names."""

import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import asyncpg

from app.database.connect import quoted
from app.erp.server import MARK
from app.saga.run import Json

_THEIRS = f"coalesce(shobj_description(r.oid, 'pg_authid'), '') NOT LIKE '{MARK}%'"
# The owner has no name here, since it may have another where the database is restored.
_PROPERTIES = f"""
SELECT to_jsonb(d) AS row, pg_get_userbyid(datdba) AS owner, pg_encoding_to_char(encoding) AS encoding,
    (SELECT jsonb_agg(jsonb_build_array(CASE setrole WHEN 0 THEN NULL WHEN datdba THEN '' ELSE rolname END, pair))
     FROM pg_db_role_setting LEFT JOIN pg_roles r ON r.oid = setrole, unnest(setconfig) AS pair
     WHERE setdatabase = d.oid AND (setrole IN (0, datdba) OR {_THEIRS})) AS settings,
    (SELECT jsonb_agg(jsonb_build_array(rolname, privilege_type))
     FROM aclexplode(coalesce(datacl, acldefault('d', datdba))) LEFT JOIN pg_roles r ON r.oid = grantee
     WHERE grantee <> datdba) AS grants,
    (SELECT jsonb_agg(DISTINCT rolname) FROM pg_shdepend JOIN pg_roles r ON r.oid = refobjid
     WHERE dbid = d.oid AND deptype IN ('a', 'r') AND r.oid <> datdba) AS roles
FROM pg_database d WHERE datname = $1
"""


@dataclass(frozen=True)
class Properties:
    """The properties of one database."""

    owner: str
    encoding: str
    locale: dict[str, str]  # as options of CREATE DATABASE
    settings: list[list[str | None]]  # a role and `name=value`. The role is None for all, and empty for the owner
    grants: list[list[str | None]]  # a role, or None for all, and a privilege
    roles: list[str]  # those that its objects' privileges and policies name

    @classmethod
    async def of(cls, admin: asyncpg.Connection, database: str) -> "Properties | None":
        if (found := await admin.fetchrow(_PROPERTIES, database)) is None:
            return None
        lists = [json.loads(found[name] or "[]") for name in ("settings", "grants", "roles")]
        return cls(found["owner"], found["encoding"], _locale_in(json.loads(found["row"])), *lists)

    async def apply(self, admin: asyncpg.Connection, database: str, owner: str) -> list[str]:
        """Gives another database these settings and grants. Returns those that the server refused."""
        refused: list[str] = []
        for role, pair in self.settings:
            name, _, value = str(pair).partition("=")
            what = "DATABASE" if role is None else f"ROLE {quoted(role or owner)} IN DATABASE"
            async with _noting_refusal(admin, refused, f"the setting {name}"):
                # FROM CURRENT takes a list, such as a search path, without quoting it anew.
                await admin.execute("SELECT set_config($1, $2, true)", name, value)
                await admin.execute(f"ALTER {what} {quoted(database)} SET {quoted(name)} FROM CURRENT")
        for role, privilege in self.grants:
            grantee = quoted(role) if role else "PUBLIC"
            async with _noting_refusal(admin, refused, f"{privilege} for {grantee}"):
                await admin.execute(f"GRANT {privilege} ON DATABASE {quoted(database)} TO {grantee}")
        return refused


def _locale_in(row: Json) -> dict[str, str]:
    locale = {"LC_COLLATE": row["datcollate"], "LC_CTYPE": row["datctype"]}
    if provider := {"i": "icu", "b": "builtin"}.get(row.get("datlocprovider", "")):
        named = row.get("datlocale") or row["daticulocale"]  # PostgreSQL 17 renamed the column
        locale |= {"LOCALE_PROVIDER": provider, f"{provider.upper()}_LOCALE": named}
    return locale


@asynccontextmanager
async def _noting_refusal(admin: asyncpg.Connection, refused: list[str], what: str) -> AsyncIterator[None]:
    try:
        async with admin.transaction():
            yield
    except (asyncpg.SyntaxOrAccessError, asyncpg.DataError):
        refused.append(what)
