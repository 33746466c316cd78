"""Counts of runs that cost the same however many runs there are."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Run
from app.saga.status import FORWARD, RunStatus
from app.saga.storage.tables import runs, tallies

BY_HOUR, BY_DAY = timedelta(days=2), timedelta(days=31)  # how long each grain is kept
GOING = "going"  # all of FORWARD: those change too often to be worth a row, and are counted live


@dataclass(frozen=True)
class Move:
    """How often a saga's runs went from one status to another in one period."""

    at: datetime
    saga: str
    before: str | None
    after: str
    times: int


def kind_of(status: RunStatus) -> str:
    return GOING if status in FORWARD else status


async def note(db: AsyncConnection, run: Run, before: RunStatus | None) -> None:
    """Counts a run's change of status. Runs that are part of another are not counted."""
    move = {"before": kind_of(before) if before else None, "after": kind_of(run.status)}
    if run.parent_id is None and move["before"] != move["after"]:
        await db.execute(sa.insert(tallies), {"saga": run.saga} | move)


async def merge(db: AsyncConnection) -> None:
    if not await db.scalar(sa.select(sa.func.pg_try_advisory_xact_lock(sa.func.hashtext("tallies")))):
        return
    old = sa.delete(tallies).returning(tallies).cte()
    grain = sa.case(
        (old.c.at > sa.func.now() - BY_HOUR, sa.func.date_trunc("hour", old.c.at, "UTC")),
        (old.c.at > sa.func.now() - BY_DAY, sa.func.date_trunc("day", old.c.at, "UTC")),
        else_=sa.func.to_timestamp(0),
    ).label("grain")
    keys = (grain, old.c.saga, old.c.before, old.c.after)
    merged = sa.select(*keys, sa.func.sum(old.c.times)).group_by(*keys)
    await db.execute(sa.insert(tallies).from_select(list(tallies.c), merged).add_cte(old))


async def moves(db: AsyncConnection, since: datetime | None = None, grain: str = "hour") -> list[Move]:
    """Returns the changes of status for each period. Without `since`, it returns the totals of all time."""
    at = (sa.func.date_trunc(grain, tallies.c.at, "UTC") if since else sa.func.to_timestamp(0)).label("grain")
    keys = (at, tallies.c.saga, tallies.c.before, tallies.c.after)
    query = sa.select(*keys, sa.cast(sa.func.sum(tallies.c.times), sa.BigInteger)).group_by(*keys)
    return [Move(*row) for row in await db.execute(query.where(tallies.c.at >= since) if since else query)]


async def by_status(db: AsyncConnection) -> Counter[tuple[str, str]]:
    """How many runs each saga has in each status."""
    counts: Counter[tuple[str, str]] = Counter()
    going: Counter[str] = Counter()
    for move in await moves(db):
        for kind, change in ((move.before, -move.times), (move.after, move.times)):
            if kind == GOING:
                going[move.saga] += change
            elif kind:
                counts[move.saga, kind] += change
    # Thousands may be waiting for payment, so those are what is left once the few others are counted.
    active = runs.c.status.in_(FORWARD - {RunStatus.WAITING}) & runs.c.parent_id.is_(None)
    query = sa.select(runs.c.saga, runs.c.status, sa.func.count()).where(active).group_by(runs.c.saga, runs.c.status)
    for saga, status, count in await db.execute(query):
        counts[saga, status] = count
        going[saga] -= count
    counts.update({(saga, RunStatus.WAITING): count for saga, count in going.items()})
    return +counts
