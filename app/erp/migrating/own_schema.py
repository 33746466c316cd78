"""A schema that the company's own migrations make."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta

import asyncpg

from app.erp.migrating import alembic_folder, journal, locks, regression, withdrawn
from app.erp.migrating.tool import MigrationStatus, Target, Tool
from app.erp.server import ERP_SERVER
from app.saga import calls
from app.saga.errors import NotYet, Permanent
from app.saga.inventory import Inventory
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import Json

# Tried and not waited for: CREATE INDEX CONCURRENTLY would wait for the waiter.
_LOCK = "SELECT pg_try_advisory_lock(hashtext('tenantry.migrating'))"


@dataclass(frozen=True)
class OwnSchema(Resource):
    """A schema that is kept up to date by a migration tool."""

    needs = (ERP_SERVER,)

    tool: Tool
    target: Target
    inventory: Inventory = field(repr=False, compare=False)

    @property
    def extra_time(self) -> timedelta:
        return self.target.time_limit

    @property
    def stable_key(self) -> str:
        return f"database/schema:{self.target.schema}"

    def describe(self) -> str:
        return f"The {self.target.schema} schema"

    async def ensure(self) -> Json:
        return await self.ensure_after(lambda differences: None)

    async def ensure_after(self, review: Callable[[list[Difference]], None]) -> Json:
        """Reviews and applies the due migrations, on one connection and under one lock."""
        async with self.target.login.raw(idle_session_timeout=self.target.idle_session_timeout) as db:
            if not await db.fetchval(_LOCK):
                raise NotYet
            before = await self._status(db)
            if before.obstacle:
                raise Permanent(f"{self.describe()} {before.lacks}.", before.obstacle)
            review(self._differences(before))
            if before.lacks:
                async with locks.naming_blockers(self.target.login.url, db):
                    await self._apply_in_time(db, before)
        changed = calls.Effect.CORRECTED if before.revision else calls.Effect.CREATED
        calls.note(self.describe(), changed if before.lacks else calls.Effect.ALREADY_SO)
        self._remember()
        withdrawn.track(self.inventory, self.stable_key, self.tool, before, is_up_to_date=True)
        return {f"{self.target.schema}_revision": self.tool.head}

    async def compare(self) -> list[Difference]:
        async with self.target.login.raw() as db:
            found = await self._status(db)
        if not found.lacks:
            self._remember()
        withdrawn.track(self.inventory, self.stable_key, self.tool, found, is_up_to_date=not found.lacks)
        return self._differences(found)

    async def _status(self, db: asyncpg.Connection) -> MigrationStatus:
        """Returns the schema's migration status.

        A database that another kind of tool has migrated so far does not count as empty.
        """
        schema = self.target.schema
        found = await self.tool.standing(db, schema)
        if found.reached or self.stable_key not in self.inventory.entries:
            return found
        if schema in alembic_folder.TABLES and (revision := await alembic_folder.revision_in(db, schema)):
            # Alembic as a command goes on from there.
            return replace(found, reached=[revision])
        return replace(found, reached=[f"{version} in another tool" for version in await journal.read(db, schema)])

    def _differences(self, found: MigrationStatus) -> list[Difference]:
        if not found.lacks:
            return []
        entry = self.inventory.entries.get(self.stable_key)
        kind = Kind.DRIFT if entry and entry.applied == self.wanted() else Kind.BEHIND
        sentence = f"{self.describe()} {found.lacks}."
        behind = Difference(self.describe(), "revision", self.tool.head, found.revision, kind, sentence)
        behind = behind.with_risk(Risk.MANUAL, found.obstacle) if found.obstacle else behind
        return [regression.with_assessed_risk(behind, entry, found.reached)]

    def wanted(self) -> Json:
        """Returns what the inventory records once all migrations are applied."""
        return {"revision": self.tool.head, "digest": self.tool.digest}

    def _remember(self) -> None:
        self.inventory.note(self.stable_key, self.describe(), None, self.wanted())

    async def _apply_in_time(self, db: asyncpg.Connection, found: MigrationStatus) -> None:
        seconds = self.target.time_limit.total_seconds()
        try:
            async with asyncio.timeout(seconds) as limit:
                await self.tool.apply(db, self.target, found)
        except TimeoutError:
            if not limit.expired():
                raise
            raise locks.TimeLimit(
                f"The {self.target.schema} schema’s migrations were stopped after {seconds / 60:g} min.",
                "Raise migration_minutes in the blueprint’s [database] section, or find what held them up. Then retry.",
            ) from None
