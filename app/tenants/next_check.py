"""When each tenant is next checked for drift."""

from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.commit import Commit
from app.saga.run import Run
from app.saga.status import FINAL, RunStatus
from app.saga.storage import run_store
from app.tenants.tables import drift_checks as checks
from app.tenants.tables import tenants

FIRST_AFTER = timedelta(minutes=10)
RETRY_AFTER = timedelta(minutes=5)

_DUE = {"due_at": sa.func.now(), "state": "unchecked", "error": None}


async def schedule(
    db: AsyncConnection, tenant_id: UUID | str, after: timedelta = timedelta(), version: str | None = None
) -> None:
    due = {"due_at": sa.func.now() + after, "version": version}
    await db.execute(
        insert(checks).values(tenant_id=tenant_id, **due).on_conflict_do_update("drift_checks_pkey", set_=due)
    )


async def again_when_finished(tx: Commit, run: Run) -> None:
    if run.status in FINAL:
        known = checks.c.tenant_id == run.state["tenant_id"]
        await tx.db.execute(sa.update(checks).where(known).values(_DUE))


async def first_when_completed(tx: Commit, run: Run) -> None:
    if run.status is RunStatus.COMPLETED:
        await schedule(tx.db, run.state["tenant_id"], FIRST_AFTER, run.state.get("blueprint_version"))


async def forget(db: AsyncConnection, tenant_id: UUID | str) -> None:
    await db.execute(sa.delete(checks).where(checks.c.tenant_id == tenant_id))


async def make_due(db: AsyncConnection, unless_blueprint: str | None = None) -> None:
    """Makes every tenant's check due, or only those that were last made against another `Services.digest`."""
    stale = checks.c.blueprint.is_distinct_from(unless_blueprint) if unless_blueprint else sa.true()
    await db.execute(sa.update(checks).where(stale).values(_DUE))
    await run_store.announce(db)


async def renew_outdated(db: AsyncConnection, blueprint: str, version: str) -> None:
    """Makes due the tenants that were checked against another `Services.digest`, or built from another `version`."""
    built_from_another = checks.c.checked_at.is_(None) & checks.c.version.is_distinct_from(version)
    is_outdated = (checks.c.blueprint != blueprint) | built_from_another
    is_far_off = checks.c.due_at > sa.func.now() + RETRY_AFTER  # so it is not under way, or waiting to be tried again
    if (await db.execute(sa.update(checks).where(is_outdated, is_far_off).values(_DUE))).rowcount:
        await run_store.announce(db)


async def take_due(db: AsyncConnection, cell: str | None = None) -> UUID | None:
    due = sa.select(checks.c.tenant_id).where(checks.c.due_at <= sa.func.now()).order_by(checks.c.due_at)
    if cell:
        due = due.where(sa.exists().where(tenants.c.id == checks.c.tenant_id, tenants.c.cell == cell))
    taken = sa.update(checks).where(
        checks.c.tenant_id == due.limit(1).with_for_update(skip_locked=True).scalar_subquery()
    )
    tenant_id: UUID | None = await db.scalar(
        taken.values(due_at=sa.func.now() + RETRY_AFTER).returning(checks.c.tenant_id)
    )
    return tenant_id
