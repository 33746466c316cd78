"""A staging database is restored beside a tenant's own, and then takes its place in one transaction."""

import secrets
import tempfile
from collections.abc import AsyncIterable, AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import asyncpg

from app.database.connect import literal, quoted
from app.erp import connection_blocking, owner_settings
from app.erp.adopted import AdoptedDatabase
from app.erp.copying import dumping, programs
from app.erp.copying.dumping import DumpInfo
from app.erp.copying.properties import Properties
from app.erp.database import TenantDatabase, verifier
from app.erp.server import Login, Server
from app.saga.errors import Permanent
from app.wording import some_of

_OWNER = "SELECT pg_get_userbyid(datdba) FROM pg_database WHERE datname = $1"
_MISSING_ROLES = "SELECT name FROM unnest($1::text[]) AS name WHERE name NOT IN (SELECT rolname FROM pg_roles)"
_SWITCHED = "SELECT shobj_description(oid, 'pg_database') = $2 FROM pg_database WHERE datname = $1"


@dataclass(frozen=True)
class Staging:
    """The staging database of one run."""

    live: TenantDatabase | AdoptedDatabase  # which need not exist
    run: str  # the run's id, without hyphens
    is_copy: bool = False  # for another tenant, so nobody who could read the original gets to read this

    @property
    def name(self) -> str:
        return f"tenantry_staging_{self.run}"

    @property
    def former(self) -> str:
        """The name of the database that was live, from the switch until the run ends."""
        return f"tenantry_former_{self.run}"

    @property
    def _server(self) -> Server:
        return self.live.server

    async def restore(self, info: DumpInfo, dump: Callable[[], AsyncIterable[bytes]], tools: Path | None) -> list[str]:
        """Creates the staging database anew from a dump, and compares its rows. Returns notes for a person."""
        chosen = await programs_for(self._server, info, tools)
        await self.drop()
        owner = await self._owner(info.properties)
        notes = await self._create(owner, info)
        entries = await chosen.contents(dump())
        wanted = [each for each in entries if not _is_done_beforehand(each, info)]
        foreign = [each for each in wanted if " DEFAULT ACL " in each and not each.endswith(f" {owner}")]
        if foreign and not self.is_copy:
            notes.append("Default privileges that another role had set in the database were not restored.")
        options = ["--no-owner", "--no-tablespaces", "--no-publications", "--no-subscriptions"]
        with tempfile.NamedTemporaryFile("w") as listing:
            listing.write("\n".join(each for each in wanted if each not in foreign))
            listing.flush()
            async with self.login() as login:
                options += [f"--use-list={listing.name}", *(["--no-privileges"] if self.is_copy else [])]
                await chosen.restore(login.url, dump(), *options)
                async with login.raw(statement_timeout="0") as db:  # An index's expression is the dump's code too.
                    await db.execute("ANALYZE")
        async with self._server.existing(self.name).raw(**dumping.UNLIMITED) as db:
            _require_same_rows(info.rows, await dumping.count_rows(db))
        return notes + await self._configure(owner, info.properties)

    @asynccontextmanager
    async def login(self) -> AsyncIterator[Login]:
        """Yields a login that acts as the database's owner. It works while the tenant's own is disabled."""
        role, password = quoted(self.name), secrets.token_hex(24)
        async with self._server.as_admin() as admin:
            owner = quoted(await admin.fetchval(_OWNER, self.name))
            await self._drop_login(admin)
            await admin.execute(
                f"CREATE ROLE {role} LOGIN PASSWORD '{verifier(password)}' IN ROLE {owner};"
                f"GRANT {role} TO CURRENT_USER; ALTER ROLE {role} SET role = {owner}"
            )
            await owner_settings.copy_to(admin, self.name, self.name)
        try:
            yield self._server.login(self.name, password)
        finally:
            async with self._server.as_admin() as admin:
                await self._drop_login(admin)

    async def switch(self) -> None:
        """Gives the staging database the live one's name. The caller has blocked logins, and they stay blocked."""
        async with self._server.as_admin() as admin:
            if await admin.fetchval(_SWITCHED, self.live.name, self.name):
                return
        present = (await self.live.look())["database_name"]
        async with self._server.as_admin() as admin:
            await self._drop_login(admin)
            if isinstance(self.live, AdoptedDatabase) or await connection_blocking.others_can_connect(admin, self.name):
                await admin.execute(f"ALTER DATABASE {quoted(self.name)} CONNECTION LIMIT 0")
            for each in (present, self.name):
                await connection_blocking.end_sessions(admin, each)
            async with admin.transaction():
                if present:
                    await _rename(admin, present, self.former)
                await _rename(admin, self.name, self.live.name)
                # The comment tells a repeated attempt, and an undo, that the switch has happened.
                await admin.execute(f"COMMENT ON DATABASE {quoted(self.live.name)} IS '{self.name}'")
                if isinstance(self.live, AdoptedDatabase):
                    await self.live.link(admin)

    async def switch_back(self) -> None:
        async with self._server.as_admin() as admin:
            if await admin.fetchval(_SWITCHED, self.live.name, self.name):
                await connection_blocking.end_sessions(admin, self.live.name)
                async with admin.transaction():
                    await _rename(admin, self.live.name, self.name)
                    if await admin.fetchval(_OWNER, self.former):
                        await _rename(admin, self.former, self.live.name)

    async def drop(self) -> None:
        await dumping.drop(self._server, self.name)
        async with self._server.as_admin() as admin:
            await self._drop_login(admin)

    async def drop_former(self) -> None:
        await dumping.drop(self._server, self.former)
        async with self._server.as_admin() as admin:
            if await admin.fetchval(_SWITCHED, self.live.name, self.name):
                await admin.execute(f"COMMENT ON DATABASE {quoted(self.live.name)} IS NULL")

    async def _owner(self, original: Properties) -> str:
        if isinstance(self.live, TenantDatabase):
            return await self.live.ensure_role()
        async with self._server.as_admin() as admin:
            return str(await admin.fetchval(_OWNER, self.live.name) or original.owner)

    async def _create(self, owner: str, info: DumpInfo) -> list[str]:
        """Creates the empty database, with what its owner could not create: roles and some extensions."""
        name, original = quoted(self.name), info.properties
        async with self._server.as_admin() as admin:
            options = [
                f"{key} {literal(value)}" for key, value in (original.locale | {"ENCODING": original.encoding}).items()
            ]
            options += [f"OWNER {quoted(owner)}", "TEMPLATE template0", "ALLOW_CONNECTIONS false"]
            await admin.execute(f"CREATE DATABASE {name} {' '.join(options)}")
            await admin.execute(
                f"REVOKE ALL ON DATABASE {name} FROM PUBLIC; ALTER DATABASE {name} ALLOW_CONNECTIONS true"
            )
            named = [*original.roles, *([original.owner] if original.owner != owner and not self.is_copy else [])]
            missing = [role for (role,) in await admin.fetch(_MISSING_ROLES, named)]
            for role in missing:
                await admin.execute(f"CREATE ROLE {quoted(role)} NOLOGIN")
        async with self._server.existing(self.name).raw() as db:
            if not await db.fetchval("SELECT has_schema_privilege($1::name, 'public', 'CREATE')", owner):
                await db.execute(f"GRANT ALL ON SCHEMA public TO {quoted(owner)}")
            for extension, schema in info.extensions.items():
                if not await db.fetchval("SELECT true FROM pg_namespace WHERE nspname = $1", schema):
                    await db.execute(f"CREATE SCHEMA {quoted(schema)} AUTHORIZATION {quoted(owner)}")
                await db.execute(f"CREATE EXTENSION IF NOT EXISTS {quoted(extension)} SCHEMA {quoted(schema)} CASCADE")
        note = (
            f"The database names roles that this server lacked. They were created without a login: {some_of(missing)}."
        )
        return [note] if missing else []

    async def _configure(self, owner: str, original: Properties) -> list[str]:
        """Applies the live database's settings and grants if there is one, so that no revoked grant comes back."""
        async with self._server.as_admin() as admin:
            found = await Properties.of(admin, self.live.name) or original
            if isinstance(self.live, TenantDatabase):
                found = replace(found, grants=[each for each in found.grants if each[0] and not self.is_copy])
            refused = await found.apply(admin, self.name, owner)
        return [f"The server refused to give the restored database {some_of(refused)}."] if refused else []

    async def _drop_login(self, admin: asyncpg.Connection) -> None:
        await connection_blocking.end_sessions(admin, None, self.name)
        await admin.execute(f"DROP ROLE IF EXISTS {quoted(self.name)}")


async def programs_for(server: Server, info: DumpInfo, tools: Path | None) -> programs.Programs:
    """Returns the programs that restore a dump on a server. Raises Permanent if the dump is too new for it."""
    async with server.as_admin() as admin:
        version = admin.get_server_version().major
    if info.server_version > version:
        cause = f"The backup is from PostgreSQL {info.server_version}, and this server has version {version}."
        raise Permanent(cause, "Upgrade the server, or choose another cell.")
    return await programs.for_server(version, tools, info.written_by)


def _is_done_beforehand(entry: str, info: DumpInfo) -> bool:
    """True for the entries about an administrator's extension, such as `2; 0 0 COMMENT - EXTENSION vector`."""
    described = entry.split(" ", 3)[-1] + " "
    return described.startswith(
        (
            *(f"COMMENT - EXTENSION {spelt} " for name in info.extensions for spelt in (name, quoted(name))),
            *(f"SCHEMA - {schema} " for schema in info.extensions.values()),
        )
    )


def _require_same_rows(expected: dict[str, int], found: dict[str, int]) -> None:
    for table, rows in expected.items():
        if found.get(table) != rows:
            cause = f"The table {table} had {rows:,} rows, and has {found.get(table, 0):,} after its restore."
            raise Permanent(
                cause, "The tenant’s own database is untouched. Choose another backup.", action="compensate"
            )


async def _rename(admin: asyncpg.Connection, old: str, new: str) -> None:
    await admin.execute(f"ALTER DATABASE {quoted(old)} RENAME TO {quoted(new)}")
