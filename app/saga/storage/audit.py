"""The audit log: who did what, when and why. An entry is written in the transaction of the action itself."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database import words
from app.database.paging import Page, page_of
from app.saga.run import Json, Run
from app.saga.storage.tables import audit, runs


@dataclass(frozen=True)
class Entry:
    """One entry of the audit log."""

    id: int
    at: datetime
    actor: str
    action: str
    subject: str
    run_id: UUID | None
    reason: str
    detail: Json
    tenant_id: UUID | None = None
    saga: str | None = None  # of its run


_saga = sa.select(runs.c.saga).where(runs.c.id == audit.c.run_id).scalar_subquery().label("saga")
select_entries = sa.select(*(audit.c[each.name] for each in fields(Entry)[:-1]), _saga)


def as_entry(row: sa.Row[*tuple[Any, ...]]) -> Entry:
    return Entry(*(getattr(row, each.name) for each in fields(Entry)))


async def record(
    db: AsyncConnection,
    actor: str,
    action: str,
    on: Run | str,
    reason: str = "",
    detail: Json | None = None,
    tenant_id: UUID | None = None,
) -> None:
    """Writes an entry about a run, or about something that has only a name. A run knows its own tenant."""
    target: Json = {"subject": on.subject, "run_id": on.id} if isinstance(on, Run) else {"subject": on}
    entry = {"actor": actor, "action": action, "reason": reason} | target
    tenant_id = on.tenant_id if isinstance(on, Run) else tenant_id
    detail = detail or {}
    started = on.saga if isinstance(on, Run) and action == "execute" else None
    searchable = words.indexed(*entry.values(), detail.get("signal"), detail.get("title"), started)
    await db.execute(sa.insert(audit).values(**entry, detail=detail, words=searchable, tenant_id=tenant_id))


async def of_runs(db: AsyncConnection, *run_ids: UUID, limit: int = 200) -> list[Entry]:
    """Returns the audit entries of these runs, newest first."""
    query = select_entries.where(audit.c.run_id.in_(run_ids)).order_by(audit.c.id.desc()).limit(limit)
    return [as_entry(row) for row in await db.execute(query)]


async def newest_of_tenant(db: AsyncConnection, tenant_id: UUID, action: str) -> Entry | None:
    """Returns the newest entry with this action among those about a tenant."""
    query = select_entries.where(audit.c.tenant_id == tenant_id, audit.c.action == action)
    row = (await db.execute(query.order_by(audit.c.id.desc()).limit(1))).first()
    return as_entry(row) if row else None


async def newest_of_each(db: AsyncConnection, run_ids: list[UUID]) -> dict[UUID, int]:
    query = sa.select(audit.c.run_id, sa.func.max(audit.c.id)).where(audit.c.run_id.in_(run_ids))
    return dict((await db.execute(query.group_by(audit.c.run_id))).all())


async def search(db: AsyncConnection, typed: str, after: str) -> Page:
    found = sa.select(audit.c.id).where(words.matches(audit.c.words, typed)) if typed else None
    return await page_of(db, select_entries, audit.c.at, audit.c.id, after, among=found)
