"""The stored result of each tenant's latest check for drift."""

from collections import Counter
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.run import Json
from app.saga.status import NEEDS_A_PERSON
from app.saga.storage import run_store
from app.saga.storage.tables import runs
from app.tenants.backups import records as backups
from app.tenants.planning.plan import Plan
from app.tenants.spec import IN_SERVICE
from app.tenants.tables import drift_checks as checks
from app.tenants.tables import inventory, tenants

STATES = ("behind", "failed", "for_a_person", "unreadable", "deferred", "diverged", "unchecked", "current")

_unresolved = checks.c.withdrawn.op("-", return_type=JSONB)(checks.c.resolved)
_has_unresolved = sa.func.jsonb_array_length(_unresolved) > 0
# The stored state says only whether there is a change to make. These two states are for tenants that have none.
_found = sa.case(
    (checks.c.state != "current", checks.c.state),
    (sa.func.jsonb_array_length(checks.c.deferred) > 0, "deferred"),
    (_has_unresolved, "diverged"),
    else_=checks.c.state,
)
# A failed run keeps checks and roll-outs away from its tenant, so it outweighs whatever was found before it.
_in_service = tenants.c.stage.in_(IN_SERVICE)
_failed = sa.select(tenants.c.id).join(runs, runs.c.id == tenants.c.run_id)
_has_failed = checks.c.tenant_id.in_(_failed.where(_in_service, runs.c.status.in_(NEEDS_A_PERSON)).correlate(None))
_state = sa.case((_has_failed, "failed"), else_=_found)
_columns = [*(each for each in checks.c if each is not checks.c.state), _unresolved.label("unresolved")]

# The tenants that a roll-out's preview names, because it cannot bring them to the blueprint.
NAMED = {
    "failed": _has_failed,
    "busy": (checks.c.state == "unchecked") & checks.c.error.is_not(None) & _in_service & ~_has_failed,
    "deferred": (sa.func.jsonb_array_length(checks.c.deferred) > 0) & tenants.c.suspended_at.is_not(None) & _in_service,
    "diverged": _has_unresolved,
    "shielded": (sa.func.jsonb_array_length(checks.c.shielded) > 0) & _in_service,
}
OVERRIDDEN = "overridden"  # not a state, but a list of the tenants that have overrides
_is_overridden = sa.func.jsonb_array_length(tenants.c.overrides) > 0


async def save_plan(
    db: AsyncConnection, tenant_id: UUID, plan: Plan, blueprint: str, again: timedelta, version: str = ""
) -> None:
    """Stores a check's plan. `blueprint` is the `Services.digest` that it used, and `version` that blueprint's own."""
    result: Json = {"state": state_of(plan), "differences": plan.as_json(), "error": None}
    result |= {"deferred": list(plan.deferred), "withdrawn": list(plan.withdrawn), "shielded": list(plan.shielded)}
    if version and not plan.deferred and not any(each.is_from_blueprint for each in plan.changes):
        result["version"] = version
    await _update(db, tenant_id, **result, blueprint=blueprint, checked_at=sa.func.now(), due_at=sa.func.now() + again)


def state_of(plan: Plan) -> str:
    return "behind" if plan.safe.changes else "for_a_person" if plan.changes else "current"


async def save_error(db: AsyncConnection, tenant_id: UUID, error: str) -> None:
    await _update(db, tenant_id, state="unreadable", error=error, checked_at=sa.func.now())


async def put_off(db: AsyncConnection, tenant_id: UUID, why: str) -> None:
    await _update(db, tenant_id, state="unchecked", error=why)


async def note_warning(db: AsyncConnection, tenant_id: UUID, warning: str) -> bool:
    """Stores a warning, and returns True unless it is the one that was stored last."""
    is_new = (checks.c.tenant_id == tenant_id) & checks.c.warning.is_distinct_from(warning)
    return bool((await db.execute(sa.update(checks).where(is_new).values(warning=warning))).rowcount)


async def _update(db: AsyncConnection, tenant_id: UUID, **values: Any) -> None:
    await db.execute(sa.update(checks).where(checks.c.tenant_id == tenant_id).values(values))
    await run_store.announce(db, tenant_id)


async def latest(db: AsyncConnection, tenant_id: UUID) -> Any:
    """Returns the row of a tenant's latest check, or None."""
    query = sa.select(*_columns, _found.label("state")).where(checks.c.tenant_id == tenant_id)
    return (await db.execute(query)).first()


async def counts(db: AsyncConnection) -> Counter[str]:
    """Counts the tenants in each of `STATES`."""
    states = sa.select(_state.label("state")).select_from(checks).subquery()
    return Counter(dict((await db.execute(sa.select(states.c.state, sa.func.count()).group_by(states.c.state))).all()))


async def count_for_a_person(db: AsyncConnection) -> int:
    """Counts one of `STATES`. Unlike `counts`, it reads only the tenants that are in it."""
    found = (
        sa.select(sa.func.count()).select_from(checks).where(checks.c.state == "for_a_person", _state == "for_a_person")
    )
    return await db.scalar(found) or 0


async def count_overridden(db: AsyncConnection) -> int:
    return await db.scalar(sa.select(sa.func.count()).select_from(checks.join(tenants)).where(_is_overridden)) or 0


async def named(db: AsyncConnection, group: str) -> Sequence[Any]:
    """Returns the tenants in one of the groups of `NAMED`."""
    query = sa.select(
        *tenants.c["subdomain", "run_id"], *checks.c["deferred", "shielded"], _unresolved.label("unresolved")
    )
    query = query.select_from(tenants.join(checks)).where(NAMED[group])
    return (await db.execute(query.order_by(tenants.c.subdomain))).all()


async def withdrawn(db: AsyncConnection) -> dict[str, list[str]]:
    """Returns each withdrawn migration that nobody has marked as resolved, with the tenants that have had it."""
    found: dict[str, list[str]] = {}
    for row in await named(db, "diverged"):
        for name in row.unresolved:
            found.setdefault(name, []).append(row.subdomain)
    return dict(sorted(found.items()))


async def resolve(db: AsyncConnection, subdomains: Collection[str], name: str) -> None:
    """Records that a person has dealt with a withdrawn migration in these tenants."""
    among = (tenants.c.id == checks.c.tenant_id) & (
        tenants.c.subdomain == sa.any_(sa.cast(list(subdomains), sa.ARRAY(sa.Text)))
    )
    await db.execute(sa.update(checks).where(among).values(resolved=sa.func.array_append(checks.c.resolved, name)))
    await run_store.announce(db)


async def tenants_with(db: AsyncConnection, difference: Json) -> list[str]:
    """Returns the subdomains of the tenants whose latest check listed a difference with these values."""
    having = checks.c.state.in_(["behind", "for_a_person", "unreadable", "unchecked"]) & checks.c.differences.contains(
        [difference]
    )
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
    found = (checks.c.state == "behind") & (checks.c.blueprint == blueprint) & ~_has_failed
    query = sa.select(tenants, checks.c.differences).join(checks).where(found)
    order = tenants.c.suspended_at.is_not(None), checks.c.created_at.desc(), tenants.c.id
    return (await db.execute(query.order_by(*order).limit(most))).all()


async def listed(
    db: AsyncConnection, state: str, after: str, size: int = 50, among: sa.ColumnElement[bool] | None = None
) -> Page:
    """Returns a page of the tenants in a state, or else of those that meet a condition."""
    core = (inventory.c.tenant_id == checks.c.tenant_id) & (inventory.c.key == "database/schema:core")
    schema = sa.select(inventory.c.applied["revision"].astext).where(core).scalar_subquery().label("schema")
    backed_up_at = backups.last_taken(tenants.c.id).label("backed_up_at")
    of_tenant = tenants.c["subdomain", "company_name_en", "cell", "run_id", "suspended_at", "overrides"]
    query = sa.select(*_columns, _state.label("state"), *of_tenant, schema, backed_up_at).select_from(
        checks.join(tenants)
    )
    in_state = {"failed": _has_failed, OVERRIDDEN: _is_overridden}.get(state, _state == state)
    query = query.where(in_state if among is None else among)
    return await page_of(db, query, checks.c.created_at, checks.c.tenant_id, after, size)
