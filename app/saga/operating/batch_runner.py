"""Starts the items of open batches as room comes free, wave by wave."""

from collections import Counter
from collections.abc import Mapping
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
import structlog

from app.database.connect import is_transient_database_error
from app.saga.errors import Invalid, NotFound, Problem, Refused
from app.saga.operating.actions import Request
from app.saga.operating.batches import CANARIES, DEFERRED, DEFERRED_NOTE, Halt, Handler, by_id, cancel_rest, with_runs
from app.saga.run import Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.status import NEEDS_A_PERSON, RunStatus
from app.saga.storage import run_store
from app.saga.storage.tables import batch_items, batches, runs
from app.wording import unexpected

log = structlog.get_logger()

BUSY_WITHIN = timedelta(minutes=2)  # a run that is due later than this, or never, makes room for the next
# One that is due before this, such as a run that waits for its database, has no result yet. A payment may take weeks.
OPEN_WITHIN = timedelta(hours=6)

_NOTE = sa.update(batch_items).where(
    batch_items.c.batch_id == sa.bindparam("batch"), batch_items.c.position == sa.bindparam("place")
)


async def advance_all(engine: Engine, handlers: Mapping[str, Handler]) -> bool:
    """Starts the next items of every open batch. Returns False if no batch is open."""
    async with engine.autocommit_connection() as db:
        query = sa.select(batches.c.id).where(batches.c.finished_at.is_(None), batches.c.kind.in_(handlers))
        going = open_ones = list(await db.scalars(query.order_by(batches.c.created_at)))
    for _ in range(25):  # round robin, so that a long batch does not hold up a short one
        going = [batch_id for batch_id in going if await _advance(engine, batch_id, handlers)]
    return bool(open_ones)


async def _advance(engine: Engine, batch_id: UUID, handlers: Mapping[str, Handler]) -> bool:
    """Starts the items for which there is room, and says whether there were any."""
    async with engine.transaction() as tx:
        query = sa.select(batches).where(batches.c.id == batch_id, batches.c.finished_at.is_(None))
        batch = (await tx.db.execute(query.with_for_update(skip_locked=True))).first()
        if batch is None or not (items := await _next_items(tx, batch)):
            return False
        for item in items:
            result = await _start(tx, handlers[batch.kind], item, Request(batch.actor, batch.reason))
            await tx.db.execute(_NOTE, result | {"batch": batch_id, "place": item.position})
            if result["state"] != "started":  # it may have stopped the batch
                break
        await run_store.announce(tx.db, batch_id)
    return True


async def _next_items(tx: Tx, batch: sa.Row[Any]) -> list[sa.Row[Any]]:
    """Returns the items that can start now. It also ends a batch that has nothing left."""
    unended = await _settle(tx, batch)
    busy = [each for each in unended if not each.rests]
    ours = (batch_items.c.batch_id == batch.id) & (batch_items.c.state == "queued")
    queued = sa.select(batch_items).where(ours).order_by(batch_items.c.position)
    items = (await tx.db.execute(queued.limit(batch.at_once))).all()
    if not items and not unended:
        ended = {"finished_at": sa.func.now(), "paused_by": None}
        await tx.db.execute(sa.update(batches).where(batches.c.id == batch.id).values(ended))
        await run_store.announce(tx.db, batch.id)
    # A run that waits for a server which is down takes up room in its own lane only.
    room = batch.at_once - sum(not each.blocked_on for each in busy)
    if not items or room <= 0 or batch.paused_by or any(each.wave != items[0].wave for each in busy):
        return []
    if blocked := Counter(each.lane for each in busy if each.blocked_on):
        free = tx.engine.lanes.of(batch_items.c.payload).not_in([lane for lane in blocked if blocked[lane] >= room])
        return list(await tx.db.execute(queued.where(batch_items.c.wave == items[0].wave, free).limit(1)))
    return [each for each in items[:room] if each.wave == items[0].wave]


async def _start(tx: Tx, handler: Handler, item: sa.Row[Any], request: Request) -> Json:
    """Starts one item, and returns its new columns. Only a transient database error leaves it queued."""
    try:
        async with tx.db.begin_nested():
            return {"state": "started", "run_id": await handler(tx, item.payload, request)}
    except Halt as halt:
        await _stop(tx, item.batch_id, str(halt))
        return {"state": "cancelled"}
    except (Refused, Invalid, NotFound) as refusal:
        note = str(refusal)
    except Exception as error:  # it would come again, and hold up this batch and every later one
        if is_transient_database_error(error):
            raise
        log.exception("unexpected error in a batch")
        note = Problem(unexpected(error)).scrubbed(tx.engine.secrets).cause
    if item.wave == CANARIES:  # nothing has been learnt from it
        await _stop(tx, item.batch_id, f"Stopped because the canary {item.label} could not start.")
    return {"state": "refused", "note": note, "run_id": item.payload.get("run_id")}


async def _settle(tx: Tx, batch: sa.Row[Any]) -> list[Any]:
    """Stores the results of the items whose runs have ended or stalled, and returns the other items."""
    ours, lane = batch_items.c.batch_id == batch.id, tx.engine.lanes.of(runs.c.state).label("lane")
    rests = (runs.c.due_at.is_(None) | (runs.c.due_at > sa.func.now() + BUSY_WITHIN)).label("rests")
    goes_on = (runs.c.due_at < sa.func.now() + OPEN_WITHIN).is_(True) & ~batch_items.c.halts
    has_ended = (rests & ~goes_on).label("has_ended")
    own = batch_items.c["position", "label", "wave", "halts", "run_id"]
    query = sa.select(*own, runs.c.status, runs.c.blocked_on, lane, rests, has_ended).select_from(with_runs)
    started = (await tx.db.execute(query.where(ours, batch_items.c.state == "started"))).all()
    if done := [each for each in started if each.has_ended]:
        found = {run.id: run for run in await run_store.whole_runs(tx.db, [each.run_id for each in done])}
        ended = [_ended(found[each.run_id], each.status) | {"batch": batch.id, "place": each.position} for each in done]
        await tx.db.execute(_NOTE, ended)
    for each in started:
        if each.has_ended and each.halts and each.status != RunStatus.COMPLETED and not batch.stopped:
            ending = "failed" if each.status in NEEDS_A_PERSON else f"is {each.status}"
            await _stop(tx, batch.id, f"Stopped because the run for {each.label} {ending}.")
            break
    return [each for each in started if not each.has_ended]


async def _stop(tx: Tx, batch_id: UUID, why: str) -> None:
    await cancel_rest(tx.db, batch_id, why)
    title, remedy = (await by_id(tx.db, batch_id)).title, "Deal with the cause, then start it again for the rest."
    await tx.alert(f"“{title}” has stopped", why, remedy, f"/batches/{batch_id}")


def _ended(run: Run, status: str) -> Json:
    """Returns the final columns of an item whose run has come to rest in this status."""
    if status != RunStatus.COMPLETED:
        return {"state": "done", "result": status, "note": run.problem.cause if run.problem else ""}
    return {"state": "done", "result": DEFERRED if DEFERRED_NOTE in run.state else status, "note": " ".join(run.notes)}
