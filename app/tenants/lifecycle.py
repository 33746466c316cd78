"""Runs that change a tenant which exists. Only one does at a time."""

from collections.abc import Collection
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.errors import Refused
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Tx
from app.saga.status import FINAL, UNDOING, Action, RunStatus
from app.saga.storage import audit, run_store
from app.tenants import records
from app.tenants.records import Tenant

STAGES = ("provisioning", "active", "suspended", "offboarding", "deleted", "undone")
IN_SERVICE = ("active", "suspended")
# The stages in which a saga may start, where that is not only "active".
_STARTS_IN = {records.OFFBOARD_TENANT: STAGES, records.REPAIR_TENANT: IN_SERVICE, records.RESUME_TENANT: ("suspended",)}


class Busy(Refused):
    def __init__(self, reason: str, run_id: UUID) -> None:
        super().__init__(reason)
        self.run_id = run_id  # the one in the way


def why_busy(tenant: Tenant, latest: Run) -> str | None:
    if tenant.released_at:
        return f"The tenant {tenant.subdomain} no longer exists."
    if latest.status not in FINAL:
        status = latest.status.replace("_", " ")
        advice = "Wait for it to end, or end it from its page."
        return f"Only one run changes a tenant at a time, and its {latest.saga} run is {status}. {advice}"
    return None


def why_not_in(stages: Collection[str], tenant: Tenant, latest: Run) -> str | None:
    stage = stage_of(tenant, latest)
    reasons = {
        "active": "This tenant is not suspended.",
        "suspended": "This tenant is suspended.",
        "provisioning": "This tenant was never finished.",
        "offboarding": "This tenant is being offboarded. An admin can finish that, or undo it.",
    }
    return None if stage in stages else reasons.get(stage, f"The tenant {tenant.subdomain} no longer exists.")


def why_not_active(tenant: Tenant, latest: Run) -> str | None:
    return why_not_in(("active",), tenant, latest)


def why_not_start(saga: str, tenant: Tenant, latest: Run) -> str | None:
    busy = None if gives_way(latest, saga) else why_busy(tenant, latest)
    return busy or why_not_in(_STARTS_IN.get(saga, ("active",)), tenant, latest)


def gives_way(latest: Run, saga: str) -> bool:
    """A repair is abandoned for a suspension, which must not wait for a long migration. A resumption catches up."""
    is_unfinished = latest.status not in FINAL | UNDOING
    return saga == records.SUSPEND_TENANT and latest.saga == records.REPAIR_TENANT and is_unfinished


async def require_free_for(saga: str, db: AsyncConnection, tenant: Tenant) -> Run:
    """Returns its latest run."""
    latest = await run_store.load(db, tenant.run_id)
    if reason := why_not_start(saga, tenant, latest):
        raise Refused(reason) if latest.status in FINAL else Busy(reason, latest.id)
    return latest


async def require_idle(db: AsyncConnection, tenant: Tenant, *, active: bool = False) -> Run:
    return await require_free_for(records.CHANGE_TENANT if active else records.OFFBOARD_TENANT, db, tenant)


async def is_active(db: AsyncConnection, tenant: Tenant) -> bool:
    return why_not_active(tenant, await run_store.load(db, tenant.run_id)) is None


async def require_active(db: AsyncConnection, tenant: Tenant) -> None:
    if reason := why_not_active(tenant, await run_store.load(db, tenant.run_id)):
        raise Refused(reason)


async def hold(db: AsyncConnection, tenant_id: UUID) -> Tenant:
    """No run starts for it until this transaction ends."""
    return await records.by_id(db, tenant_id, lock=True)


async def start(
    tx: Tx,
    tenant_id: UUID,
    saga: str,
    extra: Json,
    request: Request,
    version: int | None = None,
    only: Collection[str] | None = None,
) -> Run:
    tenant = await hold(tx.db, tenant_id)
    if gives_way(latest := await require_free_for(saga, tx.db, tenant), saga):
        await _abandon(tx, latest.id, request.actor)
    first = await records.first_run(tx.db, tenant)
    await actions.abandon_children(tx, first.id)  # an ERP's run that its parent has left behind
    state = records.known_of(tenant, first) | extra
    run, _ = await tx.start(
        saga, f"{tenant.id} after {tenant.run_id}", state, subject=tenant.subdomain, version=version, only=only
    )
    await records.update(tx.db, tenant.id, run_id=run.id)
    await audit.record(tx.db, request.actor, saga, run, request.reason)
    await run_store.announce(tx.db, tenant.id)
    return run


async def _abandon(tx: Tx, run_id: UUID, actor: str) -> None:
    run, request = await tx.lock(run_id), Request(actor, "It was in the way of a suspension.")
    if actions.obstacle(tx.engine, run, Action.ABANDON):
        run = await actions.command(tx, run, Action.PAUSE, request)
    await actions.command(tx, run, Action.ABANDON, request)


def stage_of(tenant: Tenant, latest: Run) -> str:
    """Where the tenant is in its life, which its latest run's status alone does not say."""
    offboarding = latest.saga == records.OFFBOARD_TENANT and latest.status is not RunStatus.COMPENSATED
    if tenant.released_at:
        return "deleted" if offboarding else "undone"
    if offboarding:
        return "offboarding"
    if tenant.suspended_at:
        return "suspended"
    return "active" if tenant.activated_at else "provisioning"
