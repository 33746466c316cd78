"""The stored result of each tenant's latest check for drift."""

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.run import Json
from app.saga.storage import run_store
from app.tenants.planning.plan import Plan
from app.tenants.tables import drift_checks as checks
from app.tenants.tables import inventory, tenants

STATES = ("behind", "for_a_person", "unreadable", "unchecked", "current")


async def save_plan(
    db: AsyncConnection, tenant_id: UUID, plan: Plan, blueprint: str, again: timedelta, version: str = ""
) -> None:
    """Stores a check's plan. `blueprint` is the `Services.digest` that it used, and `version` that blueprint's own."""
    result = {"state": state_of(plan), "differences": plan.as_json(), "error": None}
    if version and not any(each.is_from_blueprint for each in plan.changes):
        result["version"] = version
    await _update(db, tenant_id, **result, blueprint=blueprint, checked_at=sa.func.now(), due_at=sa.func.now() + again)


def state_of(plan: Plan) -> str:
    return "behind" if plan.safe.changes else "for_a_person" if plan.changes else "current"


async def save_error(db: AsyncConnection, tenant_id: UUID, error: str) -> None:
    await _update(db, tenant_id, state="unreadable", error=error, checked_at=sa.func.now())


async def put_off(db: AsyncConnection, tenant_id: UUID, why: str) -> None:
    await _update(db, tenant_id, state="unchecked", error=why)


async def _update(db: AsyncConnection, tenant_id: UUID, **values: Any) -> None:
    await db.execute(sa.update(checks).where(checks.c.tenant_id == tenant_id).values(values))
    await run_store.announce(db, tenant_id)


async def latest(db: AsyncConnection, tenant_id: UUID) -> sa.Row[Any] | None:
    return (await db.execute(sa.select(checks).where(checks.c.tenant_id == tenant_id))).first()


async def counts(db: AsyncConnection) -> Counter[str]:
    """Counts the checks in each state. Current ones are left out, because there may be very many."""
    query = sa.select(checks.c.state, sa.func.count()).where(checks.c.state.in_(STATES[:-1]))
    return Counter(dict((await db.execute(query.group_by(checks.c.state))).all()))


async def tenants_with(db: AsyncConnection, difference: Json) -> list[str]:
    """Returns the subdomains of the tenants whose latest check listed a difference with these values."""
    having = checks.c.state.in_(STATES[:-1]) & checks.c.differences.contains([difference])
    return list(
        await db.scalars(sa.select(tenants.c.subdomain).join(checks).where(having).order_by(tenants.c.subdomain))
    )


async def count_awaited(db: AsyncConnection, blueprint: str, version: str) -> int:
    """Counts the tenants that the workers have yet to compare with this blueprint."""
    just_built = checks.c.checked_at.is_(None) & checks.c.version.is_not_distinct_from(version)
    is_due = (checks.c.state == "unchecked") | checks.c.blueprint.is_distinct_from(blueprint)
    return await db.scalar(sa.select(sa.func.count()).where(is_due, checks.c.error.is_(None), ~just_built)) or 0


async def behind(db: AsyncConnection, blueprint: str, most: int) -> Sequence[sa.Row[Any]]:
    """Returns the record of each tenant that is behind this blueprint, with the differences that were found.

    The newest come first, and the suspended last: as canaries they would try no migration.
    """
    found = (checks.c.state == "behind") & (checks.c.blueprint == blueprint)
    query = sa.select(tenants, checks.c.differences).join(checks).where(found)
    order = tenants.c.suspended_at.is_not(None), checks.c.created_at.desc(), tenants.c.id
    return (await db.execute(query.order_by(*order).limit(most))).all()


async def listed(db: AsyncConnection, state: str, after: str, size: int = 50) -> Page:
    core = (inventory.c.tenant_id == checks.c.tenant_id) & (inventory.c.key == "database/schema:core")
    schema = sa.select(inventory.c.applied["revision"].astext).where(core).scalar_subquery().label("schema")
    query = sa.select(checks, *tenants.c["subdomain", "company_name_en", "cell"], schema).join(tenants)
    query = query.where(checks.c.state == state)
    return await page_of(db, query, checks.c.created_at, checks.c.tenant_id, after, size)
