"""The stored result of each tenant's latest check for drift."""

from collections import Counter
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.resource import Kind
from app.saga.run import Json
from app.saga.storage import run_store
from app.tenants.tables import drift_checks as checks
from app.tenants.tables import tenants

STATES = ("behind", "for_a_person", "unreadable", "unchecked", "current")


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
    await run_store.announce(db, tenant_id)


async def latest(db: AsyncConnection, tenant_id: UUID) -> sa.Row[Any] | None:
    return (await db.execute(sa.select(checks).where(checks.c.tenant_id == tenant_id))).first()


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
