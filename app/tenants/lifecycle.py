"""A tenant's stages, and the runs that take it through them. Only one run changes a tenant at a time."""

from collections.abc import Collection
from dataclasses import fields, replace
from uuid import UUID, uuid4

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.commit import Commit
from app.saga.errors import Refused
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.run import NOTE, TITLE, Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.status import FINAL, NEEDS_A_PERSON, Action, RunStatus
from app.saga.storage import audit, run_store
from app.tenants import records
from app.tenants.announcing import announce
from app.tenants.records import TenantRecord
from app.tenants.spec import Spec, Stage
from app.tenants.tables import tenants

_WRONG_STAGE = {
    Stage.ACTIVE: "This tenant is not suspended.",
    Stage.SUSPENDED: "This tenant is suspended.",
    Stage.PROVISIONING: "This tenant was never finished.",
    Stage.OFFBOARDING: "This tenant is being offboarded. An admin can finish that, or undo it.",
}


class Busy(Refused):
    """Another run of the tenant has not ended."""

    def __init__(self, reason: str, run_id: UUID) -> None:
        super().__init__(reason)
        self.run_id = run_id  # the one in the way


def why_busy(tenant: TenantRecord, latest: Run) -> str | None:
    """Says why no run can start for the tenant, whatever it is for."""
    if tenant.released_at:
        return _no_longer_exists(tenant)
    if latest.status not in FINAL:
        if latest.status in NEEDS_A_PERSON:
            told = "has failed. Open that run to retry it, compensate it or abandon it."
        elif latest.status is RunStatus.PAUSED:
            told = "is paused. Open that run to let it go on, or to end it."
        else:
            told = "has not ended yet. Wait for it, or open that run to end it."
        return f"Only one run changes a tenant at a time, and {_name_of(latest)} {told}"
    return None


def why_wrong_stage(tenant: TenantRecord, stages: Collection[str]) -> str | None:
    return None if tenant.stage in stages else _WRONG_STAGE.get(tenant.stage, _no_longer_exists(tenant))


def why_not_free(
    tenant: TenantRecord, latest: Run, stages: Collection[str], interrupts: Collection[str] = ()
) -> str | None:
    """Says why a run that needs one of these stages cannot start. It may abandon a run of a saga in `interrupts`."""
    if tenant.stage is Stage.OFFBOARDING and tenant.stage not in stages:  # its run may wait for weeks
        return why_wrong_stage(tenant, stages)
    if tenant.released_at and tenant.stage in stages:
        return None
    busy = None if can_interrupt(latest, interrupts) else why_busy(tenant, latest)
    return busy or why_wrong_stage(tenant, stages)


def can_interrupt(latest: Run, interrupts: Collection[str]) -> bool:
    """True if the run may be abandoned for another. Only a repair, which can take hours, is stopped while it works."""
    is_working = latest.status in (RunStatus.PENDING, RunStatus.RUNNING) and latest.saga != records.REPAIR_TENANT
    return latest.saga in interrupts and latest.status not in {*FINAL, RunStatus.COMPENSATING} and not is_working


def abandonment_notice(engine: Engine, latest: Run) -> str:
    """Says, for a preview, what becomes of the unfinished run that an operation interrupts."""
    means = actions.rule_for(engine, latest, Action.ABANDON).afterwards
    return f"To make way for this, {_name_of(latest)} is abandoned. {means}".strip()


async def require_free(
    db: AsyncConnection, tenant: TenantRecord, stages: Collection[str], interrupts: Collection[str] = ()
) -> Run:
    """Raises what `why_not_free` says, and otherwise returns the tenant's latest run."""
    latest = await run_store.load(db, tenant.run_id)
    if reason := why_not_free(tenant, latest, stages, interrupts):
        raise Refused(reason) if latest.status in FINAL else Busy(reason, latest.id)
    return latest


async def lock(db: AsyncConnection, tenant_id: UUID) -> TenantRecord:
    """Locks the tenant's record, so that no run starts for it until this transaction ends."""
    return await records.by_id(db, tenant_id, lock=True)


async def enter(tx: Commit, tenant_id: UUID, stage: Stage, event: str | None = None) -> None:
    """Moves the tenant to a stage, and publishes the event `tenant.<event>` if one is named.

    The new stage may allow what its trial or its subscription calls for, so those are looked at again.
    """
    again = sa.case((tenants.c.billing_due_at.is_not(None), sa.func.now()))
    await records.update(tx.db, tenant_id, stage=stage, billing_due_at=again)
    if event:
        await announce(tx, tenant_id, event, stage)


async def create(tx: Tx, spec: Spec, saga: str, inputs: Json, checkout_id: UUID | None = None) -> Run | None:
    """Stores a new tenant, and starts the run that builds it. Returns None if its subdomain or database is taken."""
    if not await records.create(tx.db, spec, checkout_id or uuid4(), inputs.get("awaits_room", False)):
        return None
    state, subject = spec.as_state() | inputs, spec.order.subdomain
    run, _ = await tx.start(saga, str(spec.tenant_id), state, subject=subject, tenant_id=spec.tenant_id)
    await records.update(tx.db, spec.tenant_id, run_id=run.id)
    return run


async def start_run(
    tx: Tx,
    tenant: TenantRecord,
    saga: str,
    inputs: Json,
    request: Request,
    version: int | None = None,
    only: Collection[str] | None = None,
) -> Run:
    """Starts the next run of a tenant that the caller has locked and found free. It begins with a copy of the spec."""
    latest = await run_store.load(tx.db, tenant.run_id)
    title = tx.engine.sagas[saga, version or tx.engine.newest[saga]].title
    detail = _audit_detail(tenant, inputs)
    inputs = {TITLE: title} | inputs
    if latest.status not in FINAL:
        await _abandon(tx, latest.id, Request(request.actor, f"It was in the way of the run “{title}”."))
        left = actions.rule_for(tx.engine, latest, Action.ABANDON).afterwards
        inputs[NOTE + "abandoned"] = f"To make way for this, {_name_of(latest)} was abandoned. {left}".strip()
    if (erp := await records.erp_run(tx.db, tenant.id)) and erp.parent_id and erp.status not in FINAL:
        await actions.abandon_children(tx, erp.parent_id)  # its parent has ended and left it behind
    key, state = f"{tenant.id} after {tenant.run_id}", tenant.spec.as_state() | inputs
    run, _ = await tx.start(saga, key, state, subject=tenant.subdomain, version=version, only=only, tenant_id=tenant.id)
    await records.update(tx.db, tenant.id, run_id=run.id)
    await audit.record(tx.db, request.actor, saga, run, request.reason, detail)
    await run_store.announce(tx.db, tenant.id)
    return run


async def start_waiting_run(tx: Tx, tenant: TenantRecord, saga: str, inputs: Json, request: Request) -> Run:
    """Starts a run that is in no other run's way. It must not change the tenant, except after `hand_to`."""
    state = tenant.spec.as_state() | inputs
    run, _ = await tx.start(saga, str(uuid4()), state, subject=tenant.subdomain, tenant_id=tenant.id)
    await audit.record(tx.db, request.actor, saga, run, request.reason, _audit_detail(tenant, inputs))
    await run_store.announce(tx.db, tenant.id)
    return run


async def hand_to(tx: Tx, tenant: TenantRecord, run: Run) -> None:
    """Makes a waiting run the latest of a tenant that the caller has locked and found free."""
    await records.update(tx.db, tenant.id, run_id=run.id)
    await run_store.announce(tx.db, tenant.id)


def _audit_detail(tenant: TenantRecord, inputs: Json) -> Json:
    """Returns the order's values that a run is to change, before and after, and its title if it has one of its own."""
    new = replace(
        tenant.order, **{each.name: inputs[each.name] for each in fields(tenant.order) if each.name in inputs}
    )
    before, after = tenant.order.flat(), new.flat()
    names = [name for name in before | after if before.get(name) != after.get(name)]
    values = {"before": {name: before.get(name) for name in names}, "after": {name: after.get(name) for name in names}}
    return (values if names else {}) | ({"title": inputs[TITLE]} if TITLE in inputs else {})


async def _abandon(tx: Tx, run_id: UUID, request: Request) -> None:
    run = await tx.lock(run_id)
    if actions.obstacle(tx.engine, run, Action.ABANDON):
        run = await actions.command(tx, run, Action.PAUSE, request)
    await actions.command(tx, run, Action.ABANDON, request)


def _no_longer_exists(tenant: TenantRecord) -> str:
    return f"The tenant {tenant.subdomain} no longer exists."


def _name_of(latest: Run) -> str:
    """Names a run by its title. The run that creates a tenant stores none, and nor do those of earlier releases."""
    return f"the run “{latest.state[TITLE]}”" if latest.state.get(TITLE) else "its latest run"
