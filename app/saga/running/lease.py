"""A worker holds a run under a lease. Each claim raises the run's fence, and only the latest claimant can commit."""

from contextlib import suppress
from uuid import UUID

import structlog

from app.database.connect import UNREACHABLE
from app.saga.deciding.advance import LEASE
from app.saga.deciding.events import Claimed, Renewed
from app.saga.errors import NotFound, Refused
from app.saga.run import Run
from app.saga.running.engine import TIDY, Engine
from app.saga.status import RunStatus

log = structlog.get_logger()

RENEW_EVERY = LEASE.total_seconds() / 5


async def claim(engine: Engine, run_id: UUID) -> Run | None:
    with suppress(Refused, NotFound):  # not due, taken, or of a version that this worker lacks
        async with engine.transaction() as tx:
            return await tx.apply(await tx.lock(run_id), Claimed())
    return None


async def renew(engine: Engine, held: Run) -> Run | None:
    """Extends the lease, and returns the run. Returns None if another worker has claimed the run since."""
    try:
        async with engine.transaction() as tx:
            run = await tx.lock(held.id)
            return await tx.apply(run, Renewed()) if run.fence == held.fence else None
    except UNREACHABLE:
        return held


async def handle_lost_lease(engine: Engine, run_id: UUID) -> None:
    """Cleans up after a lost lease.

    If the run was undone meanwhile, what this worker has just made must be removed too.
    """
    log.warning("lease lost", run=str(run_id))
    async with engine.transaction() as tx:
        if (await tx.lock(run_id)).status is RunStatus.COMPENSATED:
            await tx.publish(TIDY, {"run_id": str(run_id)}, run_id)
