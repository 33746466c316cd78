"""A message takes effect once, in the transaction that notes its arrival."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app.saga.engine import Engine, Tx
from app.saga.outbox import Message, Route
from app.saga.run import Json
from app.saga.tables import inbox


@dataclass(frozen=True)
class Receipt:
    result: str  # what came of the message, in a sentence
    run_id: UUID | None = None  # the run that it was for


Handler = Callable[[Tx, Json], Awaitable[Receipt]]


async def receive(tx: Tx, message: Message, handler: Handler) -> Receipt | None:
    """None for a duplicate."""
    arrival = insert(inbox).values(id=message.id, topic=message.topic, payload=message.payload)
    if not (await tx.db.execute(arrival.on_conflict_do_nothing().returning(inbox.c.id))).first():
        return None
    receipt = await handler(tx, message.payload)
    noted = {"result": receipt.result, "run_id": receipt.run_id}
    await tx.db.execute(sa.update(inbox).where(inbox.c.id == message.id).values(noted))
    return receipt


def route_to(engine: Engine, handler: Handler) -> Route:
    """Lets the outbox deliver straight to this installation's inbox."""

    async def deliver(message: Message) -> None:
        async with engine.transaction() as tx:
            await receive(tx, message, handler)

    return deliver
