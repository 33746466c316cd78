"""Writes messages to the outbox, in the transaction of the change that caused them."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID, uuid4

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Json
from app.saga.storage.tables import outbox


@dataclass(frozen=True)
class Message:
    """A message in the outbox."""

    id: str
    topic: str
    payload: Json
    run_id: UUID | None = None


Route = Callable[[Message], Awaitable[object]]


async def add(
    db: AsyncConnection, topic: str, payload: Json, run_id: UUID | None, delay: timedelta, outside: bool
) -> Message:
    message_id = uuid4()
    values = {"id": message_id, "topic": topic, "payload": payload, "run_id": run_id, "outside": outside}
    await db.execute(sa.insert(outbox).values(**values, due_at=sa.func.now() + delay))
    return Message(str(message_id), topic, payload, run_id)


async def add_many(db: AsyncConnection, topic: str, payloads: Sequence[Json], run_id: UUID) -> None:
    if payloads:
        rows = [{"id": uuid4(), "topic": topic, "payload": payload, "run_id": run_id} for payload in payloads]
        await db.execute(sa.insert(outbox), rows)


async def withdraw(db: AsyncConnection, topic: str, run_id: UUID) -> None:
    """Gives up a run's messages that have not left. One that is on its way may arrive all the same."""
    waiting = (outbox.c.run_id == run_id) & (outbox.c.topic == topic) & outbox.c.delivered_at.is_(None)
    given_up = {"delivered_at": sa.func.now(), "error": "Withdrawn, because its step is being undone."}
    await db.execute(sa.update(outbox).where(waiting).values(given_up))
