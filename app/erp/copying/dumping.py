"""Dumps a database while it is in use, and counts its rows in the same snapshot."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from contextlib import aclosing, asynccontextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

import asyncpg

from app.database.connect import quoted
from app.erp.copying import programs
from app.erp.copying.properties import Properties
from app.erp.server import Server
from app.saga.errors import Transient
from app.saga.run import Json

# A server's own limits are meant for an application's requests.
UNLIMITED = {"statement_timeout": "0", "idle_in_transaction_session_timeout": "0", "row_security": "off"}

_TABLES = """
SELECT format('%I.%I', nspname, relname) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
WHERE relkind = 'r' AND relpersistence <> 't' AND nspname NOT IN ('pg_catalog', 'information_schema')
AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
"""
_ADMINS_EXTENSIONS = """
SELECT extname, nspname FROM pg_extension e JOIN pg_namespace n ON n.oid = extnamespace, pg_database d
WHERE datname = current_database() AND extowner <> datdba AND extname <> 'plpgsql' ORDER BY e.oid
"""
_IS_BLOCKED = """
SELECT NOT datallowconn OR datconnlimit = 0 AND NOT current_setting('is_superuser')::bool
FROM pg_database WHERE datname = $1
"""


@dataclass(frozen=True)
class DumpInfo:
    """What a restore must know besides the dump."""

    server_version: int
    written_by: int  # the version of `pg_dump`
    properties: Properties
    extensions: dict[str, str]  # the schema of each that an administrator has created
    rows: dict[str, int]  # in each table

    def as_json(self) -> Json:
        return asdict(self) | {"extensions": list(self.extensions.items())}

    @classmethod
    def from_json(cls, stored: Json) -> "DumpInfo":
        parsed: Json = {"properties": Properties(**stored["properties"]), "extensions": dict(stored["extensions"])}
        return cls(**stored | parsed)


async def dump(
    server: Server,
    name: str,
    write: Callable[[AsyncIterable[bytes]], Awaitable[None]],
    scratch: str,
    tools: Path | None,
) -> DumpInfo:
    """Hands a database's dump to `write`. `scratch` names the copy that a blocked database needs for the time."""
    async with server.as_admin() as admin:
        version, properties = admin.get_server_version().major, await Properties.of(admin, name)
    if properties is None:
        raise Transient(f"Database {name} was renamed or dropped just now.")
    chosen = await programs.for_server(version, tools)
    async with (
        _readable(server, name, scratch) as source,
        server.existing(source).raw(**UNLIMITED) as db,
        db.transaction(isolation="repeatable_read", readonly=True),
    ):
        options = f"--snapshot={await db.fetchval('SELECT pg_export_snapshot()')}", "--lock-wait-timeout=10min"
        extensions = dict(map(tuple, await db.fetch(_ADMINS_EXTENSIONS)))
        counting = asyncio.create_task(count_rows(db))
        try:
            async with aclosing(chosen.dump(server.existing(source).url, *options)) as chunks:
                await write(chunks)
            return DumpInfo(version, chosen.version, properties, extensions, await counting)
        finally:
            counting.cancel()
            await asyncio.gather(counting, return_exceptions=True)


async def count_rows(db: asyncpg.Connection) -> dict[str, int]:
    return {table: await db.fetchval(f"SELECT count(*) FROM ONLY {table}") for (table,) in await db.fetch(_TABLES)}


async def drop(server: Server, name: str) -> None:
    """Drops a database that only Tenantry uses."""
    async with server.as_admin() as admin:
        try:
            await admin.execute(f"DROP DATABASE IF EXISTS {quoted(name)} WITH (FORCE)")
        except asyncpg.InsufficientPrivilegeError:  # to end autovacuum, for which a plain drop waits
            await admin.execute(f"DROP DATABASE IF EXISTS {quoted(name)}")


@asynccontextmanager
async def _readable(server: Server, name: str, scratch: str) -> AsyncIterator[str]:
    """Yields the name under which Tenantry's role can read a database.

    A suspension may have blocked it for every role. Lifting that even for a moment would let the application in, so
    the server makes a copy of it instead.
    """
    async with server.as_admin() as admin:
        is_blocked = await admin.fetchval(_IS_BLOCKED, name)
    if not is_blocked:
        yield name
        return
    await drop(server, scratch)
    try:
        async with server.as_admin() as admin:
            copy = quoted(scratch)
            await admin.execute(f"CREATE DATABASE {copy} TEMPLATE {quoted(name)} ALLOW_CONNECTIONS false")
            await admin.execute(
                f"REVOKE ALL ON DATABASE {copy} FROM PUBLIC; ALTER DATABASE {copy} ALLOW_CONNECTIONS true"
            )
        yield scratch
    finally:
        await drop(server, scratch)
