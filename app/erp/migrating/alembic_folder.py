"""A folder of the company's Alembic revisions.

They run in a process of their own. Alembic's `op` is process-wide, so here one tenant would wait for another; and a
revision may block, or import the company's own package named `app`.
"""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import asyncpg

from app.database.connect import quoted
from app.erp.migrating import process
from app.erp.migrating.tool import Standing, Target, Tool

TABLES = {"core": "alembic_version", "zatca": "alembic_version_zatca", "import": "alembic_version_import"}
_PROGRAM = [sys.executable, "-P", str(Path(__file__).with_name("alembic_program.py"))]


@dataclass(frozen=True)
class Revisions(Tool):
    folder: Path
    base: Path  # the blueprint's folder
    line: tuple[str, ...]  # newest first

    @property
    def head(self) -> str:
        return self.line[0]

    async def standing(self, db: asyncpg.Connection, schema: str) -> Standing:
        table = quoted(TABLES[schema])
        is_there = await db.fetchval("SELECT to_regclass($1)::oid", table)
        found = await db.fetchval(f"SELECT string_agg(version_num, ', ') FROM {table}") if is_there else None
        lacks = f"should be at revision {self.head}, and is {f'at {found}' if found else 'not there'}"
        return Standing(found, "" if found == self.head else lacks)

    async def apply(self, db: asyncpg.Connection, target: Target) -> None:
        command = [*_PROGRAM, str(self.folder), TABLES[target.schema]]
        await process.run(command, self.base, db, target, {}, title="alembic upgrade head")


def read(folder: Path, base: Path) -> Revisions:
    """Raises ValueError."""
    try:
        listed = subprocess.run([*_PROGRAM, folder], cwd=base, capture_output=True, text=True, timeout=120)
    except subprocess.TimeoutExpired:
        raise ValueError("its revisions did not load within two minutes") from None
    if listed.returncode:
        raise ValueError(f"its revisions cannot be loaded: {listed.stderr.strip().rpartition(chr(10))[2]}")
    if not (line := listed.stdout.splitlines()[-1].split()):
        raise ValueError(f"{folder} holds no Alembic revision")
    return Revisions(folder, base, tuple(line))
