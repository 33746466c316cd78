"""Runs a folder of Alembic revisions on a connection."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import sqlalchemy as sa
from alembic.config import Config
from alembic.runtime.environment import EnvironmentContext
from alembic.runtime.migration import MigrationContext, MigrationStep, RevisionStep
from alembic.script import ScriptDirectory
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import advisory_lock, quoted
from app.files import bundled

# Alembic's `context` and `op` are process-wide, so two upgrades must never interleave.
_upgrade_locks: WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Lock] = WeakKeyDictionary()


@dataclass(frozen=True)
class History:
    """A sequence of Alembic revisions, and the table in which a database records its current one."""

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
    def _script(self) -> ScriptDirectory:
        """The loaded revisions. They are cached, since `command.upgrade` would load them again for each database."""
        return ScriptDirectory.from_config(self.config())

    @cached_property
    def head(self) -> str | None:
        return self._script.get_current_head()

    @property
    def line(self) -> tuple[str, ...]:
        """The ids of all revisions, newest first."""
        return tuple(each.revision for each in self._script.walk_revisions())

    def knows(self, revision: str) -> bool:
        return revision in self.line

    async def current(self, db: AsyncConnection) -> str | None:
        table = quoted(self.table)
        if not (await db.exec_driver_sql("SELECT to_regclass($1)::oid", (table,))).scalar():
            return None
        return (await db.exec_driver_sql(f"SELECT string_agg(version_num, ', ') FROM {table}")).scalar()

    async def upgrade(
        self, db: AsyncConnection, lock_timeout: str = "", finish: Callable[[], Awaitable[None]] | None = None
    ) -> str | None:
        """Upgrades to head, calls `finish`, and commits. Returns the revision that it found."""
        found: list[str] = []

        def steps(current: Any, _context: MigrationContext) -> list[RevisionStep]:
            found.extend(current)
            missing = self._script.iterate_revisions("head", current, implicit_base=True)
            return [MigrationStep.upgrade_from_script(self._script.revision_map, each) for each in missing][::-1]

        def run(connection: sa.Connection) -> None:
            with EnvironmentContext(Config(), self._script, fn=steps) as environment:
                environment.configure(connection, version_table=self.table)
                environment.run_migrations()

        async with _upgrade_locks.setdefault(asyncio.get_running_loop(), asyncio.Lock()), db.begin():
            await advisory_lock(db, self.table)
            if lock_timeout:
                await db.execute(sa.select(sa.func.set_config("lock_timeout", lock_timeout, True)))
            await db.run_sync(run)
            if finish:
                await finish()
        return next(iter(found), None)


@cache
def control_history() -> History:
    return History(bundled("migrations") / "control", "alembic_version")
