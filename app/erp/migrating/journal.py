"""The journal of the migrations applied to a database.

Its table has a schema of its own, since tools expect `public` to be theirs.
"""

from dataclasses import astuple, dataclass

import asyncpg

_CREATE = """
CREATE SCHEMA IF NOT EXISTS tenantry;
CREATE TABLE IF NOT EXISTS tenantry.migrations (
    schema text, version text, name text NOT NULL, checksum text NOT NULL, statements int NOT NULL,
    state text NOT NULL CHECK (state IN ('partly', 'in doubt', 'applied')),
    at timestamptz NOT NULL DEFAULT now(), PRIMARY KEY (schema, version)
)
"""
_READ = "SELECT version, name, checksum, statements, state FROM tenantry.migrations WHERE schema = $1 ORDER BY at"
_WRITE = """
INSERT INTO tenantry.migrations VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT (schema, version) DO UPDATE
SET (name, checksum, statements, state, at) = ($3, $4, $5, $6, now())
"""

PARTLY, IN_DOUBT, APPLIED = "partly", "in doubt", "applied"
COMMAND = "command"  # the version of a migration command's one entry


@dataclass(frozen=True)
class JournalEntry:
    """The journal's record of one migration."""

    version: str
    name: str
    checksum: str  # of the statements that are done
    statements: int = 0
    state: str = APPLIED  # in doubt: the next statement may have run, outside a transaction


async def create(db: asyncpg.Connection) -> None:
    await db.execute(_CREATE)


async def read(db: asyncpg.Connection, schema: str) -> dict[str, JournalEntry]:
    if not await db.fetchval("SELECT to_regclass('tenantry.migrations')::oid"):
        return {}
    return {row["version"]: JournalEntry(*row) for row in await db.fetch(_READ, schema)}


async def write(db: asyncpg.Connection, schema: str, line: JournalEntry) -> None:
    await db.execute(_WRITE, schema, *astuple(line))
