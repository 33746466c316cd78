"""Runs that change a tenant which exists. Only one does at a time."""

from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga import audit, store
from app.saga.actions import Request
from app.saga.engine import Tx
from app.saga.errors import Refused
from app.saga.run import Json, Run
from app.saga.status import FINAL, RunStatus
from app.tenants import records
from app.tenants.records import Tenant
from app.tenants.tables import tenants


def why_busy(tenant: Tenant, latest: Run) -> str | None:
    if tenant.released_at:
        return f"The tenant {tenant.subdomain} no longer exists."
    if latest.status not in FINAL:
        return (
            f"Only one run changes a tenant at a time, and its {latest.saga} run is {latest.status.replace('_', ' ')}."
        )
    return None


async def require_idle(db: AsyncConnection, tenant: Tenant) -> None:
    if reason := why_busy(tenant, await store.load(db, tenant.run_id)):
        raise Refused(reason)


async def start(tx: Tx, tenant_id: UUID, saga: str, extra: Json, request: Request) -> Run:
    """The new run knows all that the tenant's first run came to know."""
    await tx.db.execute(sa.select(tenants.c.id).where(tenants.c.id == tenant_id).with_for_update(key_share=True))
    tenant = await records.by_id(tx.db, tenant_id)
    await require_idle(tx.db, tenant)
    state = (await records.first_run(tx.db, tenant)).state | extra
    run, _ = await tx.start(saga, f"{tenant.id} after {tenant.run_id}", state, subject=tenant.subdomain)
    await records.update(tx.db, tenant.id, run_id=run.id)
    await audit.record(tx.db, request.actor, saga, run, request.reason)
    return run


def stage_of(tenant: Tenant, latest: Run) -> str:
    """Where the tenant is in its life, which its latest run's status alone does not say."""
    offboarding = latest.saga == records.OFFBOARD_TENANT and latest.status is not RunStatus.COMPENSATED
    if tenant.released_at:
        return "deleted" if offboarding else "undone"
    if offboarding:
        return "offboarding"
    return "active" if tenant.activated_at else "provisioning"
