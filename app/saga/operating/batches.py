"""One request about many runs, carried out a few at a time, with a result for each."""

from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple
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
from app.saga.status import NEEDS_A_PERSON, RunStatus
from app.saga.storage import audit, run_store
from app.saga.storage.tables import batch_items, batches, runs
from app.wording import unexpected

log = structlog.get_logger()

AT_ONCE = 4
PAGE_SIZE = 100
CANARIES, OTHERS = "Canaries", "The others"
BUSY_WITHIN = timedelta(minutes=2)  # a run that is due later than this, or never, makes room for the next

# Carries out one item and returns the run that it set going. It may raise Refused, Invalid or NotFound.
Handler = Callable[[Tx, Json, Request], Awaitable[UUID]]


class Item(NamedTuple):
    label: str
    payload: Json  # what its handler needs
    wave: str = ""  # the items of one stand together, and begin when those before them have ended
    halts: bool = False  # the batch stops unless its run completes


class Halt(Refused):
    """From a handler: no further item may begin either."""


async def create(
    db: AsyncConnection,
    kind: str,
    title: str,
    items: Sequence[Item | tuple[str, Json]],
    request: Request,
    trial: int = 0,
    at_once: int = AT_ONCE,
) -> UUID:
    """With a `trial`, so many go first, and any failure stops the batch."""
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
    """Runs that have begun go on."""
    if verb not in ("pause", "resume", "stop"):
        raise NotFound("A batch can be told to pause, resume or stop.")
    batch = await by_id(db, batch_id, lock=True)
    if batch.finished_at or batch.stopped:
        raise Refused("This batch has ended already.")
    if verb == "stop":
        await _stop(db, batch_id, f"Stopped by {actor}.")
    else:
        paused_by = actor if verb == "pause" else None
        await db.execute(sa.update(batches).where(batches.c.id == batch_id).values(paused_by=paused_by))
        await run_store.announce(db, batch_id)
    await audit.record(db, actor, f"{verb}-batch", batch.title, detail={"batch": str(batch_id)})


async def advance_all(engine: Engine, handlers: Mapping[str, Handler]) -> bool:
    """False if no batch is open."""
    async with engine.db.connect() as db:
        query = sa.select(batches.c.id).where(batches.c.finished_at.is_(None), batches.c.kind.in_(handlers))
        going = open_ones = list(await db.scalars(query.order_by(batches.c.created_at)))
    for _ in range(25):  # in turns, so that a long batch does not hold up a short one
        going = [batch_id for batch_id in going if await _advance(engine, batch_id, handlers)]
    return bool(open_ones)


async def _advance(engine: Engine, batch_id: UUID, handlers: Mapping[str, Handler]) -> bool:
    """Starts the next item if there is room, and says whether it did."""
    ours = batch_items.c.batch_id == batch_id
    async with engine.transaction() as tx:
        query = sa.select(batches).where(batches.c.id == batch_id, batches.c.finished_at.is_(None))
        batch = (await tx.db.execute(query.with_for_update(skip_locked=True))).first()
        if batch is None:
            return False
        busy = await _settle(tx, batch)
        queued = sa.select(batch_items).where(ours, batch_items.c.state == "queued").order_by(batch_items.c.position)
        item = (await tx.db.execute(queued.limit(1))).first()
        if item is None and not busy:
            ended = {"finished_at": sa.func.now(), "paused_by": None}
            await tx.db.execute(sa.update(batches).where(batches.c.id == batch_id).values(ended))
            await run_store.announce(tx.db, batch_id)
        if item is None or batch.paused_by or any(each.wave != item.wave for each in busy):
            return False
        # A run that waits for a server which is down takes up room in its own lane only.
        room = batch.at_once - sum(not each.blocked_on for each in busy)
        blocked = Counter(each.lane for each in busy if each.blocked_on)
        if room > 0 and (full := [lane for lane, count in blocked.items() if count >= room]):
            free = engine.lanes.of(batch_items.c.payload).not_in(full)
            item = (await tx.db.execute(queued.where(batch_items.c.wave == item.wave, free).limit(1))).first()
        if item is None or room <= 0:
            return False
        result = await _start(tx, handlers[batch.kind], item, Request(batch.actor, batch.reason))
        await tx.db.execute(sa.update(batch_items).where(ours, batch_items.c.position == item.position).values(result))
        await run_store.announce(tx.db, batch_id)
    return True


async def _start(tx: Tx, handler: Handler, item: sa.Row[Any], request: Request) -> Json:
    """Returns the item's new columns. Only trouble with the database leaves it queued."""
    try:
        async with tx.db.begin_nested():
            return {"state": "started", "run_id": await handler(tx, item.payload, request)}
    except Halt as halt:
        await _stop(tx.db, item.batch_id, str(halt))
        return {"state": "cancelled"}
    except (Refused, Invalid, NotFound) as refusal:
        note = str(refusal)
    except Exception as error:  # it would come again, and hold up this batch and every later one
        if is_database_trouble(error):
            raise
        log.exception("unexpected error in a batch")
        note = Problem(unexpected(error)).scrubbed(tx.engine.secrets).cause
    if item.wave == CANARIES:  # nothing has been learnt from it
        await _stop(tx.db, item.batch_id, f"Stopped because the canary {item.label} could not begin.")
    return {"state": "refused", "note": note, "run_id": item.payload.get("run_id")}


async def _settle(tx: Tx, batch: sa.Row[Any]) -> list[Any]:
    """Notes the items whose runs have come to rest, and returns the others."""
    ours, lane = batch_items.c.batch_id == batch.id, tx.engine.lanes.of(runs.c.state).label("lane")
    rests = (runs.c.due_at.is_(None) | (runs.c.due_at > sa.func.now() + BUSY_WITHIN)).label("rests")
    query = sa.select(
        *batch_items.c["position", "label", "wave", "halts"], runs.c.status, runs.c.blocked_on, lane, rests
    )
    started = (await tx.db.execute(query.select_from(_with_runs).where(ours, batch_items.c.state == "started"))).all()
    if done := [each.position for each in started if each.rests]:
        await tx.db.execute(sa.update(batch_items).where(ours, batch_items.c.position.in_(done)).values(state="done"))
    for each in started:
        if each.rests and each.halts and each.status != RunStatus.COMPLETED and not batch.stopped:
            ending = "failed" if each.status in NEEDS_A_PERSON else f"is {each.status}"
            await _stop(tx.db, batch.id, f"Stopped because the run for {each.label} {ending}.")
    return [each for each in started if not each.rests]


async def _stop(db: AsyncConnection, batch_id: UUID, why: str) -> None:
    queued = (batch_items.c.batch_id == batch_id) & (batch_items.c.state == "queued")
    await db.execute(sa.update(batch_items).where(queued).values(state="cancelled"))
    await db.execute(sa.update(batches).where(batches.c.id == batch_id).values(stopped=why, paused_by=None))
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


def status_of(batch: sa.Row[Any], found: Counter[str]) -> str:
    """`found` are its results."""
    if batch.stopped or not batch.finished_at:
        return "stopped" if batch.stopped else "paused" if batch.paused_by else "running"
    return "completed" if found[RunStatus.COMPLETED] == found.total() else "incomplete"


async def items(db: AsyncConnection, batch_id: UUID, result: str, after: str) -> Page:
    query = (
        sa.select(batch_items, _result, *runs.c["saga", "version", "step"])
        .select_from(_with_runs)
        .where(batch_items.c.batch_id == batch_id)
    )
    if result:
        query = query.where(_result == result)
    if after.isdecimal():
        query = query.where(batch_items.c.position > int(after[:9]))
    rows = list(await db.execute(query.order_by(batch_items.c.position).limit(PAGE_SIZE + 1)))
    return Page(rows[:PAGE_SIZE], str(rows[PAGE_SIZE - 1].position) if len(rows) > PAGE_SIZE else None)
