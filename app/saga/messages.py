"""Reading the outbox and the inbox."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Json
from app.saga.tables import inbox, outbox


@dataclass(frozen=True)
class Entry:
    id: str
    sent: bool  # or else received
    topic: str
    payload: Json
    at: datetime
    settled: bool
    result: str


async def of_run(db: AsyncConnection, run_id: UUID, limit: int = 100) -> list[Entry]:
    """Oldest first."""
    error = sa.func.coalesce(outbox.c.error, "")
    sent = sa.select(
        sa.cast(outbox.c.id, sa.Text), sa.true(), outbox.c.topic, outbox.c.payload, outbox.c.created_at.label("at")
    ).add_columns(outbox.c.delivered_at.is_not(None), error)
    received = sa.select(inbox.c.id, sa.false(), inbox.c.topic, inbox.c.payload, inbox.c.received_at, sa.true())
    both = sa.union_all(
        sent.where(outbox.c.run_id == run_id), received.add_columns(inbox.c.result).where(inbox.c.run_id == run_id)
    )
    return [Entry(*row) for row in await db.execute(both.order_by("at").limit(limit))]
