"""Drops the details of old runs. The runs themselves, the audit log and invoices stay."""

from datetime import datetime, timedelta

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncEngine

from app.saga.storage.tables import attempts, failures, inbox, outbox, runs

AT_A_TIME = 500


async def prune(database: AsyncEngine, keep: timedelta) -> None:
    """Deletes the details that are older than `keep`, in short transactions, until none is left."""
    while await _prune_some(database, sa.func.now() - keep):
        pass


async def _prune_some(database: AsyncEngine, cutoff: sa.ColumnElement[datetime]) -> bool:
    old = sa.select(runs.c.id).where(runs.c.finished_at < cutoff, ~runs.c.pruned)
    marked = sa.update(runs).where(
        runs.c.id.in_(old.limit(AT_A_TIME).with_for_update(skip_locked=True, key_share=True))
    )
    sent = (outbox.c.created_at < cutoff) & outbox.c.delivered_at.is_not(None)
    received = (inbox.c.received_at < cutoff) & (inbox.c.status != "set_aside")
    async with database.begin() as db:
        run_ids = list(await db.scalars(marked.values(pruned=True).returning(runs.c.id)))
        if run_ids:
            await db.execute(sa.delete(attempts).where(attempts.c.run_id.in_(run_ids)))
            await db.execute(sa.delete(failures).where(failures.c.run_id.in_(run_ids)))
        dropped = len(run_ids)
        for table, is_old in ((outbox, sent), (inbox, received)):
            some = sa.select(table.c.id).where(is_old).limit(AT_A_TIME).with_for_update(skip_locked=True)
            dropped += (await db.execute(sa.delete(table).where(table.c.id.in_(some)))).rowcount
    return dropped > 0
