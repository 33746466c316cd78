"""The inbox makes a message take effect once, in the transaction that records its arrival."""

import asyncio
import json
import re
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa
import structlog
from pydantic import ValidationError
from sqlalchemy.dialects.postgresql import insert

from app.database import words
from app.database.connect import is_transient_database_error
from app.saga.errors import Invalid, NotFound, NotYet, Problem, Refused
from app.saga.run import Json
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit
from app.saga.storage.json_limits import parse_object, storable
from app.saga.storage.outgoing import Message, Route
from app.saga.storage.tables import inbox
from app.wording import listed, unexpected

log = structlog.get_logger()

LARGEST = 1_000_000
OUT_OF_ORDER_TRIES = 6  # half a second apart, for a message that came before the one it follows
OUT_OF_ORDER = "It arrived before the message that it should follow, and will be tried again."
RETRY_OUT_OF_ORDER_FOR = timedelta(days=7)  # after those tries it is set aside, and retried for this long


@dataclass(frozen=True)
class Receipt:
    """The result of handling a message."""

    result: str  # what came of the message, in a sentence
    run_id: UUID | None = None  # the run that it was for
    status: str = "handled"


def ignored(why: str, run_id: UUID | None = None) -> Receipt:
    return Receipt(why, run_id, "ignored")


Handler = Callable[[Tx, Json], Awaitable[Receipt]]


async def receive(tx: Tx, message: Message, handler: Handler) -> None:
    """Handles a message from Tenantry's own outbox. After an error, the sender retries."""
    if await _arrive(tx, message.id, message.topic, json.dumps(message.payload, ensure_ascii=False)):
        await _note(tx, message.id, await handler(tx, message.payload))


def route_to(engine: Engine, handler: Handler) -> Route:
    """Lets the outbox deliver straight to this installation's inbox."""

    async def deliver(message: Message) -> None:
        async with engine.transaction() as tx:
            await receive(tx, message, handler)

    return deliver


async def take(engine: Engine, message_id: str, topic: str, body: bytes, handler: Handler) -> bool:
    """Handles a message from a broker, and returns False for a duplicate. One that cannot be used is set aside."""
    text = body[:LARGEST].decode(errors="replace").replace("\0", "\ufffd").lstrip("\ufeff")
    message_id = message_id.replace("\0", "")[:500]

    async def attempt(may_retry: bool) -> bool:
        async with engine.transaction() as tx:
            if is_new := await _arrive(tx, message_id, topic, text):
                await _note(tx, message_id, await _handle(tx, body, handler, may_retry))
        return is_new

    for _ in range(OUT_OF_ORDER_TRIES - 1):
        with suppress(NotYet):
            return await attempt(may_retry=True)
        await asyncio.sleep(0.5)
    return await attempt(may_retry=False)


async def retry_out_of_order(engine: Engine, handlers: Mapping[str, Handler]) -> None:
    """Retries the messages that came out of order, since their predecessors may have come by now."""
    waiting = (inbox.c.status == "set_aside") & (inbox.c.result == OUT_OF_ORDER) & inbox.c.topic.in_(handlers)
    recent = sa.select(inbox.c.id).where(waiting, inbox.c.received_at > sa.func.now() - RETRY_OUT_OF_ORDER_FOR)
    async with engine.db.connect() as db:
        ids = list(await db.scalars(recent.order_by(inbox.c.received_at.desc()).limit(100)))
    for message_id in reversed(ids):
        with suppress(NotYet):
            async with engine.transaction() as tx:
                taken = sa.select(inbox).where(inbox.c.id == message_id, waiting).with_for_update(skip_locked=True)
                if row := (await tx.db.execute(taken)).first():
                    await _note(tx, row.id, await _handle(tx, row.body.encode(), handlers[row.topic], may_retry=True))


async def replay(engine: Engine, message_id: str, handlers: Mapping[str, Handler], actor: str) -> Receipt:
    """Handles a message again that was set aside or ignored."""
    async with engine.transaction() as tx:
        row = (await tx.db.execute(sa.select(inbox).where(inbox.c.id == message_id).with_for_update())).first()
        if row is None:
            raise NotFound("There is no such message.")
        if row.status == "handled" or row.topic not in handlers:
            raise Refused("It has taken effect already." if row.status == "handled" else f"Nothing reads {row.topic}.")
        receipt = await _handle(tx, row.body.encode(), handlers[row.topic], may_retry=False)
        await _note(tx, message_id, receipt)
        await audit.record(tx.db, actor, "replay", row.topic, detail={"message": message_id})
    return receipt


async def _handle(tx: Tx, body: bytes, handler: Handler, may_retry: bool) -> Receipt:
    try:
        if len(body) > LARGEST:
            raise Invalid({"message": "Is larger than 1 MB."})
        async with tx.db.begin_nested():
            return await handler(tx, storable(parse_object(body, "message"), "message"))
    except NotYet:
        if may_retry:
            raise
        why = OUT_OF_ORDER
    except ValidationError as error:
        why = listed(error.errors())
    except (Invalid, Refused, NotFound) as error:
        why = str(error)
    except Exception as error:
        if is_transient_database_error(error):
            raise  # ours, not the message's: it stays with the broker
        log.exception("message not handled")
        why = unexpected(error)
    return Receipt(Problem(why).scrubbed(tx.engine.secrets).cause, status="set_aside")


async def _arrive(tx: Tx, message_id: str, topic: str, body: str) -> bool:
    """Inserts the message into the inbox. Returns False for a duplicate."""
    found_by = words.indexed(topic, *re.findall(r'"([^"\\]{1,100})"', body[:3000]))
    arrival = insert(inbox).values(id=message_id, topic=topic, body=body, words=found_by)
    return (await tx.db.execute(arrival.on_conflict_do_nothing().returning(inbox.c.id))).first() is not None


async def _note(tx: Tx, message_id: str, receipt: Receipt) -> None:
    await tx.db.execute(sa.update(inbox).where(inbox.c.id == message_id).values(vars(receipt)))
