"""Runs that change a tenant which exists. Only one does at a time."""

from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.errors import Refused
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.run import NOTE, Json, Run
from app.saga.running.engine import Tx
from app.saga.status import FINAL, RunStatus
from app.saga.storage import audit, run_store
from app.tenants import records
from app.tenants.records import Tenant
from app.tenants.tables import tenants

STAGES = ("provisioning", "active", "offboarding", "deleted", "undone")


def why_busy(tenant: Tenant, latest: Run) -> str | None:
    if tenant.released_at:
        return f"The tenant {tenant.subdomain} no longer exists."
    if latest.status not in FINAL:
        return (
            f"Only one run changes a tenant at a time, and its {latest.saga} run is {latest.status.replace('_', ' ')}."
        )
    return None


def why_not_active(tenant: Tenant, latest: Run) -> str | None:
    return {
        "active": None,
        "provisioning": "This tenant was never finished.",
        "offboarding": "This tenant is being offboarded. An admin can finish that, or undo it.",
    }.get(stage_of(tenant, latest), f"The tenant {tenant.subdomain} no longer exists.")


async def require_idle(db: AsyncConnection, tenant: Tenant, *, active: bool = False) -> Run:
    """Returns its latest run."""
    latest = await run_store.load(db, tenant.run_id)
    if reason := why_busy(tenant, latest) or (active and why_not_active(tenant, latest)):
        raise Refused(reason)
    return latest


async def is_active(db: AsyncConnection, tenant: Tenant) -> bool:
    return why_not_active(tenant, await run_store.load(db, tenant.run_id)) is None


async def hold(db: AsyncConnection, tenant_id: UUID) -> Tenant:
    """No run starts for it until this transaction ends."""
    await db.execute(sa.select(tenants.c.id).where(tenants.c.id == tenant_id).with_for_update(key_share=True))
    return await records.by_id(db, tenant_id)


async def start(tx: Tx, tenant_id: UUID, saga: str, extra: Json, request: Request, version: int | None = None) -> Run:
    """The new run knows all that the tenant's first run came to know. Only offboarding takes any stage."""
    tenant = await hold(tx.db, tenant_id)
    await require_idle(tx.db, tenant, active=saga != records.OFFBOARD_TENANT)
    first = await records.first_run(tx.db, tenant)
    await actions.abandon_children(tx, first.id)  # an ERP's run that its parent has left behind
    state = {key: value for key, value in first.state.items() if not key.startswith(NOTE)} | extra
    run, _ = await tx.start(
        saga, f"{tenant.id} after {tenant.run_id}", state, subject=tenant.subdomain, version=version
    )
    await records.update(tx.db, tenant.id, run_id=run.id)
    await audit.record(tx.db, request.actor, saga, run, request.reason)
    await run_store.announce(tx.db, tenant.id)
    return run


def stage_of(tenant: Tenant, latest: Run) -> str:
    """Where the tenant is in its life, which its latest run's status alone does not say."""
    offboarding = latest.saga == records.OFFBOARD_TENANT and latest.status is not RunStatus.COMPENSATED
    if tenant.released_at:
        return "deleted" if offboarding else "undone"
    if offboarding:
        return "offboarding"
    return "active" if tenant.activated_at else "provisioning"
