"""When each tenant's next backup is due, and whether it is late. Sandboxes have no schedule."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint.model import Blueprint
from app.saga.running.engine import Tx
from app.tenants.backups import records
from app.tenants.backups.records import Kind
from app.tenants.spec import IN_SERVICE
from app.tenants.tables import backup_schedules as schedules
from app.tenants.tables import backups, tenants
from app.wording import counted, some_of

FIRST_AFTER = timedelta(hours=1)  # A tenant that has just been built has nothing of its own to lose.

is_scheduled = tenants.c.stage.in_(IN_SERVICE) & tenants.c.sandbox_of.is_(None)


@dataclass(frozen=True)
class Schedule:
    """The blueprint's schedule, as conditions on the table of tenants."""

    every: timedelta

    @classmethod
    def of(cls, blueprint: Blueprint) -> "Schedule":
        return cls(timedelta(hours=blueprint.backups.every_hours))

    @property
    def due_at(self) -> sa.ColumnElement[Any]:
        since = sa.select(schedules.c.since).where(schedules.c.tenant_id == tenants.c.id).correlate(tenants)
        first = since.scalar_subquery() + min(self.every, FIRST_AFTER)
        # A tenant that has come back gets the same time as a new one.
        # The backup that a restore took first holds the state that was discarded, so the next one is due at once.
        pause = sa.case((backups.c.kind == Kind.BEFORE_RESTORE, timedelta(0)), else_=self.every)
        after_each = sa.select(backups.c.taken_at + pause).where(backups.c.tenant_id == tenants.c.id, records.is_good)
        after_last = after_each.order_by(backups.c.taken_at.desc()).limit(1).correlate(tenants).scalar_subquery()
        return sa.func.greatest(after_last, first)

    @property
    def is_due(self) -> sa.ColumnElement[bool]:
        return is_scheduled & (self.due_at <= sa.func.now())

    @property
    def is_late(self) -> sa.ColumnElement[bool]:
        return is_scheduled & (self.due_at + self.every / 2 <= sa.func.now())

    async def late(self, db: AsyncConnection) -> list[str]:
        return list(await db.scalars(sa.select(tenants.c.subdomain).where(self.is_late).order_by(self.due_at)))

    async def alert_of_late(self, tx: Tx) -> None:
        """Alerts once for each time that a tenant's backup becomes late."""
        is_late = schedules.c.tenant_id.in_(sa.select(tenants.c.id).where(self.is_late))
        changed = sa.update(schedules).where(schedules.c.was_alerted != is_late).values(was_alerted=is_late)
        rows = await tx.db.execute(changed.returning(schedules.c.tenant_id, schedules.c.was_alerted))
        if new := [row.tenant_id for row in rows if row.was_alerted]:
            names = list(await tx.db.scalars(sa.select(tenants.c.subdomain).where(tenants.c.id.in_(new[:1000]))))
            cause = f"These have had no good backup for longer than the schedule allows: {some_of(sorted(names))}."
            remedy = "Look for a failed backup run, and check that the backup store can be reached."
            await tx.alert(f"The backup of {counted(len(new), 'tenant')} is late", cause, remedy, "/fleet?state=late")


async def enrol(db: AsyncConnection) -> None:
    """Starts the schedule of each tenant that has none, and ends that of each deleted one."""
    new = sa.select(tenants.c.id).where(is_scheduled, ~sa.exists().where(schedules.c.tenant_id == tenants.c.id))
    await db.execute(insert(schedules).from_select(["tenant_id"], new).on_conflict_do_nothing())
    await db.execute(
        sa.delete(schedules).where(schedules.c.tenant_id.not_in(sa.select(tenants.c.id).where(is_scheduled)))
    )


async def oldest_age(db: AsyncConnection) -> timedelta | None:
    """Returns the greatest age among the tenants' last good backups."""
    oldest = sa.select(sa.func.now() - sa.func.min(records.last_taken(tenants.c.id))).where(is_scheduled)
    age: timedelta | None = await db.scalar(oldest)
    return age
