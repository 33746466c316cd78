"""Reading the outbox and the inbox, and sending a message again."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database import words
from app.database.paging import Page, page_of
from app.saga.errors import NotFound
from app.saga.running.engine import Engine
from app.saga.storage import audit
from app.saga.storage.tables import inbox, outbox, runs

MOST_SEARCHED = 20_000  # of the outbox's messages


@dataclass(frozen=True)
class Entry:
    """One sent or received message, as the console lists it."""

    id: str
    sent: bool  # or else received
    topic: str
    body: str
    at: datetime
    status: str
    result: str
    run_id: UUID | None


def _sent(row: sa.Row[Any]) -> Entry:
    plain, after_an_error = ("delivered", "refused") if row.delivered_at else ("queued", "retrying")
    status = after_an_error if row.error else plain
    body = json.dumps(row.payload, indent=2, ensure_ascii=False)
    return Entry(str(row.id), True, row.topic, body, row.created_at, status, row.error or "", row.run_id)


def _received(row: sa.Row[Any]) -> Entry:
    return Entry(row.id, False, row.topic, row.body, row.received_at, row.status, row.result, row.run_id)


_inbox = sa.select(*(column for column in inbox.c if column.name != "words"))


async def of_run(db: AsyncConnection, run_id: UUID, limit: int = 30) -> list[Entry]:
    """Returns a run's newest messages in each direction, oldest first."""
    sent = sa.select(outbox).where(outbox.c.run_id == run_id).order_by(outbox.c.created_at.desc())
    received = _inbox.where(inbox.c.run_id == run_id).order_by(inbox.c.received_at.desc())
    entries = [
        *map(_sent, await db.execute(sent.limit(limit))),
        *map(_received, await db.execute(received.limit(limit))),
    ]
    return sorted(entries, key=lambda entry: entry.at)


async def received(db: AsyncConnection, typed: str, status: str, after: str) -> Page:
    among = sa.select(inbox.c.id).where(words.matches(inbox.c.words, typed)) if typed else None
    query = _inbox.where(inbox.c.status == status) if status else _inbox
    found = await page_of(db, query, inbox.c.received_at, inbox.c.id, after, among=among)
    return Page(list(map(_received, found.rows)), found.next)


async def sent(db: AsyncConnection, after: str, *, only_waiting: bool, typed: str = "") -> Page:
    """Returns a page of the outbox. It has no index of words, so a search reads the newest messages themselves."""
    query = sa.select(outbox).where(outbox.c.delivered_at.is_(None)) if only_waiting else sa.select(outbox)
    if typed:
        subject = sa.select(runs.c.subject).where(runs.c.id == outbox.c.run_id).scalar_subquery()
        text = sa.func.concat_ws(" ", outbox.c.id, outbox.c.run_id, subject, outbox.c.topic, outbox.c.payload)
        newest = query.with_only_columns(outbox.c.id).order_by(outbox.c.created_at.desc()).limit(MOST_SEARCHED)
        terms = (text.icontains(term, autoescape=True) for term in typed.split())
        query = query.where(outbox.c.id.in_(newest.correlate(None)), *terms)
    found = await page_of(db, query, outbox.c.created_at, outbox.c.id, after)
    return Page(list(map(_sent, found.rows)), found.next)


async def send_again(engine: Engine, message_id: UUID, actor: str) -> None:
    """Queues a message again. It keeps its id, so that a receiver can recognise a duplicate."""
    async with engine.transaction() as tx:
        again = (
            sa.update(outbox).where(outbox.c.id == message_id).values(delivered_at=None, due_at=sa.func.now(), tries=0)
        )
        topic = await tx.db.scalar(again.returning(outbox.c.topic))
        if topic is None:
            raise NotFound("There is no such message.")
        await audit.record(tx.db, actor, "send-again", topic, detail={"message": str(message_id)})
        tx.published = True
