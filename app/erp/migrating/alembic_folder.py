"""A folder of the company's Alembic revisions.

They run in a process of their own. Alembic's `op` is process-wide, so here one tenant would wait for another; and a
revision may block, or import the company's own package named `app`.
"""

import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import asyncpg

from app.database.connect import quoted
from app.erp.migrating import locks, process
from app.erp.migrating.tool import MigrationStatus, Target, Tool
from app.saga.errors import Permanent

TABLES = {"core": "alembic_version", "zatca": "alembic_version_zatca", "import": "alembic_version_import"}
_PROGRAM = [sys.executable, "-P", str(Path(__file__).with_name("alembic_program.py"))]


@dataclass(frozen=True)
class Revisions(Tool):
    """Migrations that are Alembic revisions."""

    folder: Path
    base: Path  # the blueprint's folder
    line: tuple[str, ...]  # newest first

    @property
    def head(self) -> str:
        return self.line[0]

    @property
    def outline(self) -> Sequence[str]:
        return ["Alembic, in this order:", *(f"  {each}" for each in reversed(self.line))]

    async def standing(self, db: asyncpg.Connection, schema: str) -> MigrationStatus:
        found = await revision_in(db, schema)
        lacks = f"should be at revision {self.head}, and is {f'at {found}' if found else 'not there'}"
        return MigrationStatus(found, "" if found == self.head else lacks, reached=up_to(found, self.line))

    async def take_as_applied(self, db: asyncpg.Connection, schema: str, version: str) -> None:
        found, table = (await self.standing(db, schema)).revision, quoted(TABLES[schema])
        if found and version not in ("", found):
            raise ValueError(f"The database’s table {table} says that it is at revision {found}, not {version}.")
        if (found or version) and (found or version) not in self.line:
            raise ValueError(f"The blueprint has no revision {found or version}.")
        if version and not found:
            await db.execute(f"CREATE TABLE IF NOT EXISTS {table} (version_num varchar(32) PRIMARY KEY)")
            await db.execute(f"INSERT INTO {table} VALUES ($1)", version)
        elif not found and await db.fetchval("SELECT true FROM pg_tables WHERE schemaname = 'public'"):
            raise ValueError("The database has tables but no history of migrations. Say which revision it is at.")

    async def apply(self, db: asyncpg.Connection, target: Target, found: MigrationStatus) -> None:
        command = [*_PROGRAM, str(self.folder), TABLES[target.schema]]
        title = "alembic upgrade head"
        try:
            await process.run(command, self.base, db, target, {"LOCK_TIMEOUT": locks.TIMEOUT}, title)
        except Permanent as error:
            if "LockNotAvailable" in error.problem.cause:
                raise locks.LockTimeout(title, error.problem.detail) from error
            raise


async def revision_in(db: asyncpg.Connection, schema: str) -> str | None:
    table = quoted(TABLES[schema])
    is_there = await db.fetchval("SELECT to_regclass($1)::oid", table)
    return await db.fetchval(f"SELECT string_agg(version_num, ', ') FROM {table}") if is_there else None


def up_to(revision: str | None, line: Sequence[str]) -> Sequence[str]:
    """Returns the revision and those before it. `line` lists all revisions, newest first."""
    if revision is None:
        return ()
    return line[line.index(revision) :] if revision in line else [revision, *line]


def read(folder: Path, base: Path) -> Revisions:
    """Lists the revisions in a folder. Raises ValueError if they cannot be loaded."""
    try:
        listed = subprocess.run([*_PROGRAM, folder], cwd=base, capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired:
        raise ValueError("its revisions did not load within two minutes") from None
    if listed.returncode:
        raise ValueError(f"its revisions cannot be loaded: {listed.stderr.strip().rpartition(chr(10))[2]}")
    if not (line := listed.stdout.splitlines()[-1].split()):
        raise ValueError(f"{folder} holds no Alembic revision")
    return Revisions(folder, base, tuple(line))
