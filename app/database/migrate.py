"""Runs a folder of Alembic revisions on a connection."""

import asyncio
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy.ext.asyncio import AsyncConnection

from app.files import bundled

# Alembic's `context` and `op` are process-wide, so two upgrades must never interleave.
_turns: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()


@dataclass(frozen=True)
class History:
    """A line of revisions, and the table in which a database notes how far along it is."""

    folder: Path
    table: str

    def config(self) -> Config:
        versions = self.folder / "versions"
        options = {
            "script_location": bundled("migrations"),
            "version_locations": versions if versions.is_dir() else self.folder,
            "path_separator": "newline",
        }
        config = Config(attributes={"version_table": self.table})
        for name, value in options.items():
            config.set_main_option(name, str(value).replace("%", "%%"))
        return config

    @cached_property
    def head(self) -> str | None:
        return ScriptDirectory.from_config(self.config()).get_current_head()

    async def current(self, db: AsyncConnection) -> str | None:
        def read(connection: sa.Connection) -> str | None:
            context = MigrationContext.configure(connection, opts={"version_table": self.table})
            return context.get_current_revision()

        return await db.run_sync(read)

    async def upgrade(self, db: AsyncConnection) -> None:
        """Upgrades to head and commits."""

        def run(connection: sa.Connection) -> None:
            config = self.config()
            config.attributes["connection"] = connection
            command.upgrade(config, "head")

        async with _turns.setdefault(asyncio.get_running_loop(), asyncio.Lock()), db.begin():
            await db.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(self.table))))
            await db.run_sync(run)


def control_history() -> History:
    return History(bundled("migrations") / "control", "alembic_version")
