"""A tenant's own database, and the login role that can reach it and no other.

Ownership: the role is created together with a comment that names its tenant, and the database is created with
that role as its owner.
"""

import base64
import hashlib
import hmac
import os
from dataclasses import dataclass, field

import asyncpg

from app.database.connect import quoted
from app.erp.server import ERP_SERVER, MARK, Server
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Converging, Fate, Resource
from app.saga.run import Json

_LOOK = """
SELECT r.oid IS NOT NULL AS has_role, d.oid IS NOT NULL AS has_database,
       coalesce(shobj_description(r.oid, 'pg_authid') = $2, false) AS our_role,
       coalesce(d.datdba = r.oid AND shobj_description(r.oid, 'pg_authid') = $2, false) AS our_database,
       r.rolcanlogin AS can_log_in, d.datallowconn AS open,
       has_database_privilege('public', d.oid, 'CONNECT') AS open_to_every_role
FROM (SELECT) AS one LEFT JOIN pg_roles r ON r.rolname = $1 LEFT JOIN pg_database d ON d.datname = $1
"""
_END_SESSIONS = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1"


@dataclass(frozen=True)
class TenantDatabase(Converging):
    needs = (ERP_SERVER,)
    needs_undo = is_marked = True

    server: Server
    name: str
    owner: str
    password: str = field(repr=False)

    def describe(self) -> str:
        return f"Database {self.name} and its login role"

    def wanted(self) -> Json:
        return {"can_log_in": True, "open": True, "open_to_every_role": False, "takes_our_password": True}

    def facts(self, found: Json) -> Json:
        return {"database": self.name}

    async def look(self) -> Json:
        async with self.server.as_admin() as admin:
            return await self._look(admin)

    async def find(self) -> Json | None:
        found = await self.look()
        for kind in ("database", "role"):
            if found[f"has_{kind}"] and not found[f"our_{kind}"]:
                raise Permanent(
                    f"A {kind} named {self.name} already exists, and this run did not create it.",
                    "It was left untouched. Have its owner rename or remove it and retry, or undo the run.",
                )
        if not found["has_database"]:
            return None
        reachable = found["open"] and found["can_log_in"]
        return found | {
            "takes_our_password": not reachable or await self.server.login(self.name, self.password).works()
        }

    async def create(self) -> None:
        name = quoted(self.name)
        async with self.server.as_admin() as admin:
            if not (await self._look(admin))["our_role"]:
                mark = await admin.fetchval("SELECT quote_literal($1::text)", self._mark)
                await admin.execute(  # one query string is one transaction
                    f"CREATE ROLE {name} LOGIN PASSWORD '{_verifier(self.password)}';"
                    f"COMMENT ON ROLE {name} IS {mark}; GRANT {name} TO CURRENT_USER"
                )
            try:  # closed until `correct` has shut out the other roles
                await admin.execute(
                    f"CREATE DATABASE {name} OWNER {name} TEMPLATE template0 ENCODING 'UTF8' ALLOW_CONNECTIONS false"
                )
            except (asyncpg.DuplicateDatabaseError, asyncpg.UniqueViolationError):
                return  # an earlier attempt's request has landed, or someone else's: reading back tells

    async def correct(self, found: Json) -> None:
        name = quoted(self.name)
        async with self.server.as_admin() as admin:
            await admin.execute(
                f"REVOKE ALL ON DATABASE {name} FROM PUBLIC; ALTER DATABASE {name} ALLOW_CONNECTIONS true;"
                f"ALTER ROLE {name} LOGIN PASSWORD '{_verifier(self.password)}'"
            )

    async def remove(self) -> None:
        async with self.server.as_admin() as admin:
            found = await self._look(admin)
            if found["our_database"]:
                await self._drop(admin)
            if found["our_role"]:
                await admin.execute(f"DROP ROLE IF EXISTS {quoted(self.name)}")

    async def preview_undo(self) -> list[Consequence]:
        found = await self.look()
        return [
            Consequence(Fate.REMOVED, f"{title} {self.name}")
            if found[f"our_{kind}"]
            else Consequence(Fate.KEPT, f"{title} {self.name}", "It existed before this run.")
            for kind, title in (("database", "Database"), ("role", "Database role"))
            if found[f"has_{kind}"]
        ]

    @property
    def _mark(self) -> str:
        return MARK + self.owner

    async def _drop(self, admin: asyncpg.Connection) -> None:
        """FORCE gives up at a process that our role may not end. A plain drop stops autovacuum and waits for others."""
        drop = f"DROP DATABASE IF EXISTS {quoted(self.name)}"
        try:
            await admin.execute(f"{drop} WITH (FORCE)")
        except asyncpg.InsufficientPrivilegeError:
            await admin.execute(_END_SESSIONS, self.name)
            await admin.execute(drop)

    async def _look(self, admin: asyncpg.Connection) -> Json:
        return dict(await admin.fetchrow(_LOOK, self.name, self._mark))


@dataclass(frozen=True)
class LoginDisabled(Resource):
    """Its undo allows the login again."""

    needs = (ERP_SERVER,)
    needs_undo = True

    database: TenantDatabase

    def describe(self) -> str:
        return f"The block on the login of role {self.database.name}"

    async def ensure(self) -> Json:
        await self._alter("NOLOGIN")
        return {}

    async def remove(self) -> None:
        await self._alter("LOGIN")

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "The ERP can connect again.")]

    async def _alter(self, how: str) -> None:
        name = self.database.name
        if (await self.database.look())["our_role"]:
            async with self.database.server.as_admin() as admin:
                await admin.execute(f"ALTER ROLE {quoted(name)} {how}")
                if how == "NOLOGIN":
                    await admin.execute(_END_SESSIONS, name)


def _verifier(password: str) -> str:
    """The SCRAM form of a password, so that the password itself is never in a statement, or a server's log."""
    salt, rounds = os.urandom(16), 4096
    salted = hashlib.pbkdf2_hmac("sha256", password.encode(), salt, rounds)
    stored = hashlib.sha256(hmac.digest(salted, b"Client Key", "sha256")).digest()
    server = hmac.digest(salted, b"Server Key", "sha256")
    salt64, stored64, server64 = (base64.b64encode(part).decode() for part in (salt, stored, server))
    return f"SCRAM-SHA-256${rounds}:{salt64}${stored64}:{server64}"
