"""How runs and steps have fared lately. Each figure is over a bounded number of the newest rows."""

from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.status import FINAL, Ending, RunStatus
from app.saga.storage.tables import attempts, outbox, runs

RECENT_ATTEMPTS = 3000
RECENT_RUNS = 200
UNFINISHED_RUNS = 2000

_FAILED = (Ending.FAILED, Ending.EXHAUSTED, Ending.LOST)
_MEASURED = [attempts.c[name] for name in ("run_id", "step", "action", "started_at", "finished_at", "ending", "error")]


@dataclass(frozen=True)
class StepStats:
    """The recent attempts of one step, in figures."""

    saga: str
    step: str
    performed: int  # once for each run and direction, however many attempts it took
    retried: int  # of those, how many had an attempt that failed transiently or was lost
    exhausted: int
    attempts: int
    failed: int
    p50: float | None  # seconds, of attempts that succeeded
    p95: float | None


@dataclass(frozen=True)
class Backlog:
    """The messages that are overdue in the outbox."""

    due: int
    oldest: timedelta
    error: str | None


async def of_steps(db: AsyncConnection) -> list[StepStats]:
    a = sa.select(*_MEASURED).order_by(attempts.c.id.desc()).limit(RECENT_ATTEMPTS).subquery()
    saga = sa.select(runs.c.saga).where(runs.c.id == a.c.run_id).scalar_subquery().label("saga")
    failed = a.c.ending.in_(_FAILED)
    transient = failed & ~a.c.error["permanent"].as_boolean()
    took = sa.case((a.c.ending == Ending.SUCCEEDED, sa.func.date_part("epoch", a.c.finished_at - a.c.started_at)))
    each = (
        sa.select(
            saga,
            a.c.step,
            sa.func.bool_or(transient).label("retried"),
            sa.func.bool_or(a.c.ending == Ending.EXHAUSTED).label("exhausted"),
            sa.func.count().label("attempts"),
            sa.func.count().filter(failed).label("failed"),
            sa.func.max(took).label("took"),
        )
        .where(a.c.ending != Ending.SKIPPED)
        .group_by(a.c.run_id, a.c.step, a.c.action)
        .subquery()
    )
    query = sa.select(
        each.c.saga,
        each.c.step,
        sa.func.count(),
        sa.func.count().filter(each.c.retried),
        sa.func.count().filter(each.c.exhausted),
        sa.cast(sa.func.sum(each.c.attempts), sa.Integer),
        sa.cast(sa.func.sum(each.c.failed), sa.Integer),
        *(sa.func.percentile_disc(share).within_group(each.c.took) for share in (0.5, 0.95)),
    )
    return [StepStats(*row) for row in await db.execute(query.group_by(each.c.saga, each.c.step))]


def runs_that_failed_at(step: str) -> sa.Select[UUID]:
    """Selects the runs of the attempts that `of_steps` counts as failed, whatever has become of them since."""
    recent = sa.select(*_MEASURED).order_by(attempts.c.id.desc()).limit(RECENT_ATTEMPTS).subquery()
    return sa.select(recent.c.run_id).where(recent.c.step == step, recent.c.ending.in_(_FAILED))


async def runs_at_steps(db: AsyncConnection, saga: str) -> Counter[str]:
    unfinished = sa.select(runs.c.step).where(runs.c.saga == saga, runs.c.status.in_(set(RunStatus) - FINAL))
    some = unfinished.limit(UNFINISHED_RUNS).subquery()
    await db.execute(sa.text("SET LOCAL plan_cache_mode = force_custom_plan"))
    return Counter(dict((await db.execute(sa.select(some.c.step, sa.func.count()).group_by(some.c.step))).all()))


async def time_to_complete(db: AsyncConnection, saga: str) -> tuple[float | None, float | None]:
    """Returns the median and 95th percentile of a saga's duration in seconds, less the waits for people."""
    took = sa.func.date_part("epoch", runs.c.finished_at - runs.c.created_at) - runs.c.idle
    recent = sa.select(took.label("took")).where(runs.c.saga == saga, runs.c.status == RunStatus.COMPLETED)
    sample = recent.order_by(runs.c.created_at.desc()).limit(RECENT_RUNS).subquery()
    p50, p95 = (sa.func.percentile_disc(share).within_group(sample.c.took) for share in (0.5, 0.95))
    row = (await db.execute(sa.select(p50, p95))).one()
    return row[0], row[1]


async def of_outbox(db: AsyncConnection) -> Backlog:
    """Returns the backlog of messages that should have left by now. Those that are meant for later do not count."""
    late = outbox.c.delivered_at.is_(None) & ((outbox.c.tries > 0) | (outbox.c.due_at <= sa.func.now()))
    since = sa.case((outbox.c.tries > 0, outbox.c.created_at), else_=outbox.c.due_at)
    oldest = sa.cast(sa.func.coalesce(sa.func.now() - sa.func.min(since), timedelta()), sa.Interval)
    return Backlog(
        *(await db.execute(sa.select(sa.func.count(), oldest, sa.func.max(outbox.c.error)).where(late))).one()
    )
