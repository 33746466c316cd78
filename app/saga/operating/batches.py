"""One request about many runs, carried out a few at a time, with a result for each."""

from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
import structlog
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import is_database_trouble
from app.database.paging import Page, page_of
from app.saga.errors import Invalid, NotFound, Problem, Refused
from app.saga.operating.actions import Request
from app.saga.run import Json
from app.saga.running.engine import Engine, Tx
from app.saga.status import NEEDS_A_PERSON
from app.saga.storage import audit, run_store
from app.saga.storage.tables import batch_items, batches, runs
from app.wording import unexpected

log = structlog.get_logger()

AT_ONCE = 4
PAGE_SIZE = 100
BUSY_WITHIN = timedelta(minutes=2)  # a run that is due later than this, or never, makes room for the next

# Carries out one item and returns the run that it set going. It may raise Refused, Invalid or NotFound.
Handler = Callable[[Tx, Json, Request], Awaitable[UUID]]


async def create(
    db: AsyncConnection, kind: str, title: str, items: Sequence[tuple[str, Json]], request: Request, trial: int = 0
) -> UUID:
    """An item is a label and what its handler needs."""
    if not items:
        raise Refused("There is nothing to do.")
    new = sa.insert(batches).values(kind=kind, title=title, actor=request.actor, reason=request.reason, trial=trial)
    batch_id: UUID = (await db.execute(new.returning(batches.c.id))).scalar_one()
    rows = [{"batch_id": batch_id, "position": n, "label": item[0], "payload": item[1]} for n, item in enumerate(items)]
    await db.execute(sa.insert(batch_items), rows)
    await audit.record(db, request.actor, "start-batch", title, request.reason, {"batch": str(batch_id)})
    return batch_id


async def stop(db: AsyncConnection, batch_id: UUID, actor: str) -> None:
    batch = await by_id(db, batch_id, lock=True)
    if batch.finished_at or batch.stopped:
        raise Refused("This batch has ended already.")
    await _stop(db, batch_id, f"Stopped by {actor}.")
    await audit.record(db, actor, "stop-batch", batch.title, detail={"batch": str(batch_id)})


async def advance_all(engine: Engine, handlers: Mapping[str, Handler]) -> None:
    async with engine.db.connect() as db:
        query = sa.select(batches.c.id).where(batches.c.finished_at.is_(None), batches.c.kind.in_(handlers))
        open_ones = list(await db.scalars(query.order_by(batches.c.created_at)))
    for _ in range(25):  # in turns, so that a long batch does not hold up a short one
        open_ones = [batch_id for batch_id in open_ones if await _advance(engine, batch_id, handlers)]


async def _advance(engine: Engine, batch_id: UUID, handlers: Mapping[str, Handler]) -> bool:
    """Starts the next item if there is room, and says whether it did."""
    ours = batch_items.c.batch_id == batch_id
    async with engine.transaction() as tx:
        query = sa.select(batches).where(batches.c.id == batch_id, batches.c.finished_at.is_(None))
        batch = (await tx.db.execute(query.with_for_update(skip_locked=True))).first()
        if batch is None:
            return False
        busy = await _settle(tx.db, batch)
        queued = sa.select(batch_items).where(ours, batch_items.c.state == "queued").order_by(batch_items.c.position)
        item = (await tx.db.execute(queued.limit(1))).first()
        if item is None and not busy:
            await tx.db.execute(sa.update(batches).where(batches.c.id == batch_id).values(finished_at=sa.func.now()))
            await run_store.announce(tx.db, batch_id)
        if item is None or busy >= AT_ONCE or (busy and item.position == batch.trial > 0):
            return False
        result = await _start(tx, handlers[batch.kind], item.payload, Request(batch.actor, batch.reason))
        await tx.db.execute(sa.update(batch_items).where(ours, batch_items.c.position == item.position).values(result))
        await run_store.announce(tx.db, batch_id)
    return True


async def _start(tx: Tx, handler: Handler, payload: Json, request: Request) -> Json:
    """Returns the item's new columns. Only trouble with the database leaves it queued."""
    try:
        async with tx.db.begin_nested():
            return {"state": "started", "run_id": await handler(tx, payload, request)}
    except (Refused, Invalid, NotFound) as refusal:
        note = str(refusal)
    except Exception as error:  # it would come again, and hold up this batch and every later one
        if is_database_trouble(error):
            raise
        log.exception("unexpected error in a batch")
        note = Problem(unexpected(error)).scrubbed(tx.engine.secrets).cause
    return {"state": "refused", "note": note, "run_id": payload.get("run_id")}


async def _settle(db: AsyncConnection, batch: sa.Row[Any]) -> int:
    """Notes the items whose runs have come to rest, and counts the others."""
    started = (batch_items.c.batch_id == batch.id) & (batch_items.c.state == "started")
    resting = runs.c.due_at.is_(None) | (runs.c.due_at > sa.func.now() + BUSY_WITHIN)
    done = sa.update(batch_items).where(started, runs.c.id == batch_items.c.run_id, resting).values(state="done")
    for label, status in (await db.execute(done.returning(batch_items.c.label, runs.c.status))).all():
        if batch.trial and status in NEEDS_A_PERSON:
            await _stop(db, batch.id, f"Stopped because the run for {label} failed.")
    return await db.scalar(sa.select(sa.func.count()).where(started)) or 0


async def _stop(db: AsyncConnection, batch_id: UUID, why: str) -> None:
    queued = (batch_items.c.batch_id == batch_id) & (batch_items.c.state == "queued")
    await db.execute(sa.update(batch_items).where(queued).values(state="cancelled"))
    await db.execute(sa.update(batches).where(batches.c.id == batch_id).values(stopped=why))
    await run_store.announce(db, batch_id)


async def by_id(db: AsyncConnection, batch_id: UUID, *, lock: bool = False) -> sa.Row[Any]:
    query = sa.select(batches).where(batches.c.id == batch_id)
    batch = (await db.execute(query.with_for_update() if lock else query)).first()
    if batch is None:
        raise NotFound("There is no such batch.")
    return batch


async def listed(db: AsyncConnection, after: str) -> Page:
    return await page_of(db, sa.select(batches), batches.c.created_at, batches.c.id, after)


_with_runs = batch_items.outerjoin(runs, runs.c.id == batch_items.c.run_id)
# An item's result is its run's status, if it set one going.
_result = sa.case((batch_items.c.state.in_(["started", "done"]), runs.c.status), else_=batch_items.c.state).label(
    "result"
)


async def results(db: AsyncConnection, batch_id: UUID) -> Counter[str]:
    query = sa.select(_result, sa.func.count()).select_from(_with_runs).where(batch_items.c.batch_id == batch_id)
    return Counter({result: count for result, count in await db.execute(query.group_by(_result))})  # noqa: C416


async def items(db: AsyncConnection, batch_id: UUID, result: str, after: str) -> Page:
    query = (
        sa.select(batch_items, _result, runs.c.step).select_from(_with_runs).where(batch_items.c.batch_id == batch_id)
    )
    if result:
        query = query.where(_result == result)
    if after.isdecimal():
        query = query.where(batch_items.c.position > int(after[:9]))
    rows = list(await db.execute(query.order_by(batch_items.c.position).limit(PAGE_SIZE + 1)))
    return Page(rows[:PAGE_SIZE], str(rows[PAGE_SIZE - 1].position) if len(rows) > PAGE_SIZE else None)
