"""The stored result of each tenant's latest check for drift, and when the next is due."""

from collections import Counter
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga import store
from app.saga.engine import Tx
from app.saga.resource import Kind
from app.saga.run import Json, Run
from app.saga.status import FINAL, RunStatus
from app.tenants.tables import drift_checks as checks
from app.tenants.tables import tenants

FIRST_AFTER = timedelta(minutes=10)
RETRY_AFTER = timedelta(minutes=5)
STATES = ("behind", "for_a_person", "unreadable", "unchecked", "current")


async def schedule(db: AsyncConnection, tenant_id: UUID | str, after: timedelta = timedelta()) -> None:
    due = {"due_at": sa.func.now() + after}
    await db.execute(
        insert(checks).values(tenant_id=tenant_id, **due).on_conflict_do_update("drift_checks_pkey", set_=due)
    )


async def again_when_finished(tx: Tx, run: Run) -> None:
    if run.status in FINAL:
        known = checks.c.tenant_id == run.state["tenant_id"]
        await tx.db.execute(sa.update(checks).where(known).values(due_at=sa.func.now(), state="unchecked"))


async def first_when_completed(tx: Tx, run: Run) -> None:
    if run.status is RunStatus.COMPLETED:
        await schedule(tx.db, run.state["tenant_id"], FIRST_AFTER)


async def forget(db: AsyncConnection, tenant_id: UUID | str) -> None:
    await db.execute(sa.delete(checks).where(checks.c.tenant_id == tenant_id))


async def make_due(db: AsyncConnection, unless_blueprint: str | None = None) -> None:
    """All of them, or those that were last checked against another `Services.digest`."""
    stale = checks.c.blueprint.is_distinct_from(unless_blueprint) if unless_blueprint else sa.true()
    await db.execute(sa.update(checks).where(stale).values(due_at=sa.func.now(), state="unchecked"))
    await store.announce(db)


async def take_due(db: AsyncConnection) -> UUID | None:
    due = sa.select(checks.c.tenant_id).where(checks.c.due_at <= sa.func.now()).order_by(checks.c.due_at)
    taken = sa.update(checks).where(
        checks.c.tenant_id == due.limit(1).with_for_update(skip_locked=True).scalar_subquery()
    )
    tenant_id: UUID | None = await db.scalar(
        taken.values(due_at=sa.func.now() + RETRY_AFTER).returning(checks.c.tenant_id)
    )
    return tenant_id


def routine(differences: list[Json]) -> list[Json]:
    """Those that a roll-out may mend, with nobody looking."""
    if any(each.get("kind") == Kind.CLASH for each in differences):
        return []
    held = {each["resource"] for each in differences if each.get("caution") or each.get("kind") == Kind.ACCESS}
    return [each for each in differences if each["resource"] not in held]


async def save(db: AsyncConnection, tenant_id: UUID, differences: list[Json], blueprint: str, again: timedelta) -> None:
    state = "behind" if routine(differences) else "for_a_person" if differences else "current"
    result = {"state": state, "differences": differences, "error": None}
    await _update(db, tenant_id, **result, blueprint=blueprint, checked_at=sa.func.now(), due_at=sa.func.now() + again)


async def save_error(db: AsyncConnection, tenant_id: UUID, error: str) -> None:
    await _update(db, tenant_id, state="unreadable", error=error, checked_at=sa.func.now())


async def _update(db: AsyncConnection, tenant_id: UUID, **values: Any) -> None:
    await db.execute(sa.update(checks).where(checks.c.tenant_id == tenant_id).values(values))
    await store.announce(db, tenant_id)


async def counts(db: AsyncConnection) -> Counter[str]:
    """Without those that are current, of which there may be very many."""
    query = sa.select(checks.c.state, sa.func.count()).where(checks.c.state.in_(STATES[:-1]))
    return Counter(dict((await db.execute(query.group_by(checks.c.state))).all()))


async def tenants_with(db: AsyncConnection, difference: Json) -> list[str]:
    """The subdomains of those whose latest check listed a difference with these values."""
    having = checks.c.state.in_(STATES[:-1]) & checks.c.differences.contains([difference])
    return list(
        await db.scalars(sa.select(tenants.c.subdomain).join(checks).where(having).order_by(tenants.c.subdomain))
    )


async def listed(db: AsyncConnection, state: str, after: str, size: int = 50) -> Page:
    query = (
        sa.select(checks, tenants.c.subdomain, tenants.c.company_name_en).join(tenants).where(checks.c.state == state)
    )
    return await page_of(db, query, checks.c.created_at, checks.c.tenant_id, after, size)
