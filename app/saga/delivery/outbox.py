"""Delivers stored messages, at least once."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
import structlog
from sqlalchemy.ext.asyncio import AsyncEngine

from app.database.connect import UNREACHABLE
from app.saga.errors import Permanent, Problem
from app.saga.run import Json
from app.saga.storage.outgoing import Message, Route
from app.saga.storage.tables import outbox

log = structlog.get_logger()

BATCH = 20
CLAIM = timedelta(seconds=10)  # how long a dead worker keeps a message from the others
DELIVERY_TIMEOUT = 60
LONGEST_BACKOFF = timedelta(minutes=10)
OUTSIDE = "*"  # among the routes, the one to the broker


async def topics_due(database: AsyncEngine, routes: Mapping[str, Route]) -> list[str]:
    async with database.connect() as db:
        return list(await db.scalars(sa.select(outbox.c.topic).where(_is_due(routes)).distinct()))


async def deliver_due(database: AsyncEngine, topic: str, routes: Mapping[str, Route], secrets: Sequence[str]) -> None:
    """Delivers one batch. A message that fails holds up no other."""
    batch = sa.select(outbox.c.id).where(_is_due(routes), outbox.c.topic == topic)
    batch = batch.order_by(outbox.c.due_at).limit(BATCH).with_for_update(skip_locked=True)
    claim = sa.update(outbox).where(outbox.c.id.in_(batch))
    claim = claim.values(due_at=sa.func.now() + CLAIM, tries=outbox.c.tries + 1)
    async with database.begin() as db:
        rows = (await db.execute(claim.returning(outbox))).all()
    if not rows:
        return

    async def deliver(row: sa.Row[Any]) -> None:
        message = Message(str(row.id), row.topic, row.payload, row.run_id)
        try:
            async with asyncio.timeout(DELIVERY_TIMEOUT):
                await routes[OUTSIDE if row.outside else message.topic](message)
            result: Json = {"delivered_at": sa.func.now(), "error": None}
        except Exception as error:
            cause = Problem(str(error) or type(error).__name__).scrubbed(secrets).cause
            log.warning("message not delivered", topic=message.topic, run=str(message.run_id), cause=cause)
            backoff = min(timedelta(seconds=1 << min(row.tries - 1, 20)), CLAIM if row.outside else LONGEST_BACKOFF)
            result = {"due_at": sa.func.now() + backoff, "error": cause}
            if isinstance(error, Permanent):  # given up, until someone sends it again
                result["delivered_at"] = sa.func.now()
        async with database.begin() as db:
            await db.execute(sa.update(outbox).where(outbox.c.id == row.id).values(result))

    renewing = asyncio.create_task(_keep_claimed(database, [row.id for row in rows], rows[0].due_at))
    try:
        await asyncio.gather(*map(deliver, rows))
    finally:
        renewing.cancel()


async def _keep_claimed(database: AsyncEngine, ids: list[UUID], until: datetime) -> None:
    """Renews the claim on a batch until cancelled.

    A message that is due at another time has had its result, or has passed to another worker.
    """
    while True:
        await asyncio.sleep(CLAIM.total_seconds() / 4)
        still_ours = sa.update(outbox).where(outbox.c.id.in_(ids), outbox.c.due_at == until)
        with suppress(*UNREACHABLE):
            async with database.begin() as db:
                renewed = await db.scalar(still_ours.values(due_at=sa.func.now() + CLAIM).returning(outbox.c.due_at))
            until = renewed or until


def _is_due(routes: Mapping[str, Route]) -> sa.ColumnElement[bool]:
    routed = outbox.c.topic.in_(routes) | outbox.c.outside
    return routed & outbox.c.delivered_at.is_(None) & (outbox.c.due_at <= sa.func.now())
