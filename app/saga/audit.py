"""Who did what, when and why. An entry is written in the transaction of the action itself."""

from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Json, Run
from app.saga.tables import audit


@dataclass(frozen=True)
class Entry:
    id: int
    at: datetime
    actor: str
    action: str
    subject: str
    run_id: UUID | None
    reason: str
    detail: Json


async def record(
    db: AsyncConnection, actor: str, action: str, on: Run | str, reason: str = "", detail: Json | None = None
) -> None:
    target = {"subject": on.subject, "run_id": on.id} if isinstance(on, Run) else {"subject": on}
    await db.execute(sa.insert(audit).values(actor=actor, action=action, reason=reason, detail=detail or {}, **target))


async def of_runs(db: AsyncConnection, *run_ids: UUID, limit: int = 200) -> list[Entry]:
    """Newest first."""
    query = sa.select(audit).where(audit.c.run_id.in_(run_ids)).order_by(audit.c.id.desc()).limit(limit)
    return [Entry(**row._asdict()) for row in await db.execute(query)]
