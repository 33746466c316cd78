"""One request about many runs, carried out a few at a time, with a result for each."""

from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.errors import NotFound, Refused
from app.saga.operating.actions import Request
from app.saga.run import NOTE, Json
from app.saga.running.engine import Tx
from app.saga.status import NEEDS_A_PERSON, Action, RunStatus
from app.saga.storage import audit, run_store
from app.saga.storage.tables import batch_items, batches, runs

AT_ONCE = 4
PAGE_SIZE = 100
CANARIES, OTHERS = "Canaries", "The others"
OUTCOMES = ("running", "paused", "completed", "incomplete", "failed", "stopped", "cancelled")

# A run that completes with this note has put off a part of its work, and its item has this result.
DEFERRED = "deferred"
DEFERRED_NOTE = NOTE + DEFERRED

_DONE = {RunStatus.COMPLETED, DEFERRED}
_FAILURES = {*NEEDS_A_PERSON, "refused"}
# The results that a kind of batch aims at. Other kinds set runs going, and those may come to wait for a signal.
_AIMS: dict[str, set[str]] = {
    Action.PAUSE: {RunStatus.PAUSED, RunStatus.COMPLETED},
    Action.COMPENSATE: {RunStatus.COMPENSATED},
}

# Carries out one item and returns the run that it set going. It may raise Refused, Invalid or NotFound.
Handler = Callable[[Tx, Json, Request], Awaitable[UUID]]


class Item(NamedTuple):
    """One item of a batch."""

    label: str
    payload: Json  # what its handler needs
    wave: str = ""  # the items of one stand together, and begin when those before them have ended
    halts: bool = False  # the batch stops unless its run completes


class Halt(Refused):
    """Raised by a handler to stop the batch: no further item may begin either."""


async def create(
    db: AsyncConnection,
    kind: str,
    title: str,
    items: Sequence[Item | tuple[str, Json]],
    request: Request,
    trial: int = 0,
    at_once: int = AT_ONCE,
) -> UUID:
    """Creates a batch, and returns its id.

    With a `trial`, that many items go first as canaries, and any failure stops the batch.
    """
    if not items:
        raise Refused("There is nothing to do.")
    new = sa.insert(batches).values(kind=kind, title=title, actor=request.actor, reason=request.reason, at_once=at_once)
    batch_id: UUID = (await db.execute(new.returning(batches.c.id))).scalar_one()
    rows = [{"batch_id": batch_id, "position": n} | Item(*item)._asdict() for n, item in enumerate(items)]
    for n, row in enumerate(rows if trial else ()):
        row |= {"wave": CANARIES if n < trial else OTHERS, "halts": True}
    await db.execute(sa.insert(batch_items), rows)
    await audit.record(db, request.actor, "start-batch", title, request.reason, {"batch": str(batch_id)})
    return batch_id


async def stop(db: AsyncConnection, batch_id: UUID, actor: str) -> None:
    await steer(db, batch_id, "stop", actor)


async def steer(db: AsyncConnection, batch_id: UUID, verb: str, actor: str) -> None:
    """Pauses, resumes or stops a batch. Runs that have begun go on."""
    if verb not in ("pause", "resume", "stop"):
        raise NotFound("A batch can be told to pause, resume or stop.")
    batch = await by_id(db, batch_id, lock=True)
    if batch.finished_at or batch.stopped:
        raise Refused("This batch has ended already.")
    if verb == "stop":
        await cancel_rest(db, batch_id, f"Stopped by {actor}.", by=actor)
    else:
        paused_by = actor if verb == "pause" else None
        await db.execute(sa.update(batches).where(batches.c.id == batch_id).values(paused_by=paused_by))
        await run_store.announce(db, batch_id)
    await audit.record(db, actor, f"{verb}-batch", batch.title, detail={"batch": str(batch_id)})


async def cancel_rest(db: AsyncConnection, batch_id: UUID, why: str, by: str | None = None) -> None:
    queued = (batch_items.c.batch_id == batch_id) & (batch_items.c.state == "queued")
    await db.execute(sa.update(batch_items).where(queued).values(state="cancelled"))
    await db.execute(
        sa.update(batches).where(batches.c.id == batch_id).values(stopped=why, stopped_by=by, paused_by=None)
    )
    await run_store.announce(db, batch_id)


async def by_id(db: AsyncConnection, batch_id: UUID, *, lock: bool = False) -> sa.Row[Any]:
    query = sa.select(batches).where(batches.c.id == batch_id)
    batch = (await db.execute(query.with_for_update() if lock else query)).first()
    if batch is None:
        raise NotFound("There is no such batch.")
    return batch


async def open_one(db: AsyncConnection, kind: str) -> sa.Row[Any] | None:
    going = batches.c.finished_at.is_(None) & batches.c.stopped.is_(None)
    return (await db.execute(sa.select(batches).where(going, batches.c.kind == kind).limit(1))).first()


async def listed(db: AsyncConnection, after: str, kind: str = "") -> Page:
    query = sa.select(batches).where(batches.c.kind == kind) if kind else sa.select(batches)
    return await page_of(db, query, batches.c.created_at, batches.c.id, after)


with_runs = batch_items.outerjoin(runs, runs.c.id == batch_items.c.run_id)
# An item's result is stored when the item ends. Until then it is the status of its run, if it has set one going.
_result = sa.case(
    (batch_items.c.state.in_(["started", "done"]), sa.func.coalesce(batch_items.c.result, runs.c.status)),
    else_=batch_items.c.state,
)


async def results(db: AsyncConnection, batch_id: UUID) -> Counter[str]:
    return (await results_of_each(db, [batch_id]))[batch_id]


async def results_of_each(db: AsyncConnection, batch_ids: Sequence[UUID]) -> dict[UUID, Counter[str]]:
    """Counts the items of each batch by their results."""
    found = {batch_id: Counter[str]() for batch_id in batch_ids}
    query = sa.select(batch_items.c.batch_id, _result, sa.func.count()).select_from(with_runs)
    query = query.where(batch_items.c.batch_id.in_(batch_ids)).group_by(batch_items.c.batch_id, _result)
    for batch_id, result, count in await db.execute(query):
        found[batch_id][result] = count
    return found


def status_of(batch: sa.Row[Any], found: Counter[str]) -> str:
    """Returns a batch's `status` in the API, given the counts of its results in `found`."""
    if batch.stopped or not batch.finished_at:
        return "stopped" if batch.stopped else "paused" if batch.paused_by else "running"
    return "completed" if set(+found) <= _DONE else "incomplete"


def outcome_of(batch: sa.Row[Any], found: Counter[str]) -> str:
    """Returns the status that pages show. Unlike `status_of`, it says why a batch stopped, and if all of it failed."""
    results = set(+found)
    if batch.stopped:
        return "cancelled" if batch.stopped_by else "stopped" if results & _FAILURES else "incomplete"
    if not batch.finished_at:
        return status_of(batch, found)
    if results <= _AIMS.get(batch.kind, {*_DONE, RunStatus.WAITING}):
        return "completed"
    return "failed" if results <= _FAILURES else "incomplete"


async def items(db: AsyncConnection, batch_id: UUID, result: str, after: str) -> Page:
    own = [column for column in batch_items.c if column is not batch_items.c.result]
    query = (
        sa.select(*own, _result.label("result"), *runs.c["saga", "version", "step", "status"])
        .select_from(with_runs)
        .where(batch_items.c.batch_id == batch_id)
    )
    if result:
        query = query.where(_result == result)
    if after.isdecimal():
        query = query.where(batch_items.c.position > int(after[:9]))
    rows = list(await db.execute(query.order_by(batch_items.c.position).limit(PAGE_SIZE + 1)))
    return Page(rows[:PAGE_SIZE], str(rows[PAGE_SIZE - 1].position) if len(rows) > PAGE_SIZE else None)
