"""How everything stands, for the overview and the metrics."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.queries import lists, tenant_home
from app.saga.operating import stats
from app.saga.resource import Kind
from app.saga.running import breaker, workers
from app.saga.running.engine import Engine
from app.saga.status import NEEDS_A_PERSON, RunStatus
from app.saga.storage import failures, run_store, tallies
from app.tenants import approvals, placement, records
from app.tenants.backups.schedule import Schedule
from app.tenants.fleet import check_results

SPANS = {"day": ("hour", timedelta(hours=1), 24), "month": ("day", timedelta(days=1), 30)}


@dataclass(frozen=True)
class Bucket:
    """The numbers of runs that completed and failed in one interval of the chart."""

    start: datetime
    completed: int
    failed: int


@dataclass(frozen=True)
class Health:
    """The health of the dependencies, the workers and the outbox."""

    outages: list[breaker.Outage]
    workers: list[workers.Worker]
    outbox: stats.Backlog
    troubles: dict[str, str | None]  # for each dependency that a worker has checked, what is wrong with it


@dataclass(frozen=True)
class Overview:
    """Everything that the overview page shows."""

    now: datetime
    health: Health
    causes: list[failures.Cause]
    counts: Counter[str]
    buckets: list[Bucket]
    time_to_provision: tuple[float | None, float | None]
    slowest: list[stats.StepStats]
    most_failing: list[stats.StepStats]
    newest: list[object]
    waiting_for_room: int = 0
    with_losses: Sequence[str] = ()  # the tenants whose realm or database is gone
    for_a_person: int = 0  # the tenants with differences that no roll-out will correct
    unwelcomed: Sequence[str] = ()  # the tenants whose owner was never mailed
    late_backups: Sequence[str] = ()
    approvals: Sequence[sa.Row[Any]] = ()  # that are pending


async def read_health(db: AsyncConnection) -> Health:
    outages, alive = await breaker.outages(db), await workers.alive(db)
    return Health(outages, alive, await stats.of_outbox(db), workers.troubles(alive, outages))


async def read_overview(engine: Engine, span: str) -> Overview:
    async with engine.snapshot() as db:
        now = await run_store.clock(db)
        counts: Counter[str] = Counter()
        for (_, status), count in (await tallies.by_status(db)).items():
            counts[status] += count
        steps = await stats.of_steps(db)
        waits = {(s.name, name) for s in engine.sagas.values() for name, step in s.steps.items() if step.wait}
        working = [each for each in steps if each.p95 is not None and (each.saga, each.step) not in waits]
        return Overview(
            now=now,
            health=await read_health(db),
            causes=await failures.listed(db, is_open=True, limit=5),
            counts=counts,
            buckets=await _buckets(db, now, span),
            time_to_provision=await stats.time_to_complete(db, records.PROVISION_TENANT),
            slowest=sorted(working, key=lambda each: -(each.p95 or 0))[:5],
            most_failing=sorted((each for each in steps if each.failed), key=lambda each: -each.failed)[:5],
            newest=(await lists.of_tenants(db, lists.Filter(), "", 5)).rows,
            waiting_for_room=await placement.count_waiting(db),
            with_losses=await check_results.tenants_with(db, {"kind": Kind.DATA_LOST}),
            for_a_person=await check_results.count_for_a_person(db),
            approvals=await approvals.waiting(db),
            unwelcomed=await tenant_home.without_a_welcome(db),
            late_backups=await Schedule.of(engine.services.blueprint).late(db) if engine.services.archives else (),
        )


async def _buckets(db: AsyncConnection, now: datetime, span: str) -> list[Bucket]:
    grain, width, count = SPANS[span]
    last = now.replace(minute=0, second=0, microsecond=0, hour=now.hour if grain == "hour" else 0)
    starts = [last - width * back for back in reversed(range(count))]
    completed: Counter[datetime] = Counter()
    failed: Counter[datetime] = Counter()
    for move in await tallies.moves(db, starts[0], grain):
        if move.after == RunStatus.COMPLETED:
            completed[move.at] += move.times
        elif move.after in NEEDS_A_PERSON:
            failed[move.at] += move.times
    return [Bucket(start, completed[start], failed[start]) for start in starts]
