"""Starts the backups that are due, and removes those that have expired. Every worker calls it."""

from datetime import timedelta

import sqlalchemy as sa
import structlog

from app.database.connect import advisory_lock
from app.saga.errors import StepError
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.running.engine import Engine, Tx
from app.saga.status import FINAL, Action, RunStatus
from app.saga.storage.tables import runs
from app.tenants import entry_point
from app.tenants.backups import retention, schedule
from app.tenants.backups.schedule import Schedule
from app.tenants.operations.backup.operation import BACK_UP, SCHEDULED
from app.tenants.tables import tenants

log = structlog.get_logger()

AT_ONCE = 2  # in each cell
RETRY_AFTER = timedelta(hours=1)
SCHEDULE = Request("Tenantry")

_unfinished = (runs.c.saga == BACK_UP.saga.name) & runs.c.status.not_in(FINAL)


async def tick(engine: Engine) -> None:
    blueprint = engine.services.blueprint
    async with engine.transaction() as tx:
        await advisory_lock(tx.db, "tenantry.backups")
        await schedule.enrol(tx.db)
        await _retry_failed(tx, min(Schedule.of(blueprint).every, RETRY_AFTER))
        for cell in engine.services.cells:
            await _start_due(tx, Schedule.of(blueprint), cell)
        await Schedule.of(blueprint).alert_of_late(tx)
        await retention.discard_expired(tx.db, timedelta(days=blueprint.backups.keep_days))
    try:
        await retention.delete_discarded(engine)
    except StepError as error:  # The store's own health check tells the operators.
        log.warning("backups not deleted", cause=error.problem.scrubbed(engine.secrets).cause)


async def _start_due(tx: Tx, due: Schedule, cell: str) -> None:
    going = _unfinished & runs.c.due_at.is_not(None) & (tx.engine.lanes.of(runs.c.state) == cell)
    room = AT_ONCE - (await tx.db.scalar(sa.select(sa.func.count()).where(going)) or 0)
    has_one = tenants.c.id.in_(sa.select(runs.c.tenant_id).where(_unfinished))
    # A backup would wait for a run that is changing its tenant, and meanwhile take up room.
    is_busy = sa.exists().where(runs.c.id == tenants.c.run_id, runs.c.due_at.is_not(None))
    query = sa.select(tenants.c.id).where(due.is_due, tenants.c.cell == cell, ~has_one, ~is_busy)
    chosen = (
        query.order_by(due.due_at).limit(max(room, 0)).with_for_update(of=tenants, key_share=True, skip_locked=True)
    )
    for tenant_id in list(await tx.db.scalars(chosen)):
        await entry_point.start_prepared(tx, BACK_UP, tenant_id, SCHEDULED, SCHEDULE)


async def _retry_failed(tx: Tx, after: timedelta) -> None:
    """A failed backup stays among the failures until it succeeds, and its tenant gets no second run beside it."""
    failed = _unfinished & (runs.c.status == RunStatus.FAILED) & (runs.c.updated_at < sa.func.now() - after)
    query = sa.select(runs.c.id).where(failed).order_by(runs.c.updated_at).limit(1).with_for_update(skip_locked=True)
    if run_id := await tx.db.scalar(query):
        await actions.command(tx, await tx.lock(run_id), Action.RETRY, SCHEDULE)
