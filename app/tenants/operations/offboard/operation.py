"""Offboarding a tenant."""

from dataclasses import replace
from typing import Any

from app.access.roles import Permission
from app.saga.definition import Saga
from app.saga.resource import Consequence, Fate
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.saga.status import StepStatus
from app.tenants import lifecycle
from app.tenants.operation import Operation, Preview
from app.tenants.operations.offboard.saga import (
    NOT_OURS,
    OffboardingState,
    disable_realm,
    for_tenants_of,
    offboard_tenant,
)
from app.tenants.provision import added_steps, invoice
from app.tenants.provision.handover import OUT_OF_REACH
from app.tenants.provision.run_once import undo_preview_of
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE, DatabaseSource, Stage


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    days, is_begun = engine.services.blueprint.offboarding_grace_days, tenant.stage is Stage.OFFBOARDING
    inputs: Json = {"grace_days": days}
    if is_begun:
        abandoned = await engine.load(tenant.run_id)
        inputs |= _taken_over_from(engine.saga_of(abandoned), abandoned)
    built_with = tenant.spec.provision_version or 1
    await added_steps.learn_versions(engine, built_with)
    when = f"after {days:g} days" if inputs["grace_days"] else "without a grace period"
    inputs["backs_up"], about_backup = _backup_plan(engine, tenant, bool(inputs.get("partly_deleted")))
    return Preview(
        [
            f"The tenant is locked out at once. What Tenantry has made or adopted for it is deleted {when}.",
            about_backup,
        ],
        inputs=inputs,
        version=for_tenants_of(added_steps.provisioning_saga(engine, built_with)).version,
        before_start=lambda tx: lifecycle.enter(tx, tenant.id, Stage.OFFBOARDING, None if is_begun else "offboarding"),
    )


def _backup_plan(engine: Engine, tenant: TenantRecord, is_partly_deleted: bool) -> tuple[bool, str]:
    """Returns whether the tenant is backed up before its deletion, and the sentence that says so."""
    why_not = {
        "backups are not set up": engine.services.archives is None,
        "this is a sandbox": tenant.spec.is_sandbox,
        "the tenant was never finished": not tenant.activated_at,
        "part of the tenant has been deleted already": is_partly_deleted,
    }
    if why := next((why for why, holds in why_not.items() if holds), None):
        return False, f"There will be no backup, because {why}."
    days = engine.services.blueprint.backups.keep_days
    return True, f"Just before that, it is backed up. From that backup it can be brought back for {days:g} days."


def _taken_over_from(saga: Saga[Any], abandoned: Run) -> Json:
    """Returns what an abandoned offboarding has found out or done, which the next one must know."""
    begun = [saga.steps[name] for name, each in abandoned.steps.items() if each.status is not StepStatus.PENDING]
    if abandoned.state.get("partly_deleted") or any(each.no_return for each in begun):
        return {"partly_deleted": True, "grace_days": 0}
    if disable_realm.name not in [each.name for each in begun] and "realm_was_enabled" not in abandoned.state:
        return {}
    return {name: abandoned.state.get(name, True) for name in ("realm_was_enabled", "login_was_allowed")}


async def _add_consequences(engine: Engine, tenant: TenantRecord, prepared: Preview) -> Preview:
    t, database = await OffboardingState.load(engine, tenant.spec), tenant.spec.database
    added = [each for made in reversed(t.added_steps.resources_to_undo().values()) for each in made]
    lines = [line for resource in added for line in await undo_preview_of(resource)]
    lines += [line for resource in t.everything for line in await resource.preview_undo()]
    if database.source is DatabaseSource.LEGACY:
        lines.append(Consequence(Fate.KEPT, f"Database {tenant.database}", NOT_OURS.reason))
    elif database.source is DatabaseSource.EXTERNAL:
        lines.append(OUT_OF_REACH)
    if t.invoice_number and tenant.activated_at:
        why = "It is voided, since the trial was free." if tenant.spec.trial_ends_at else ""
        lines.append(Consequence(Fate.KEPT, f"Invoice {t.invoice_number}", why or "Invoices and history always stay."))
    elif t.invoice_number:
        lines += await invoice.create_invoice.preview_undo(t)
    until_then = "Until the grace period ends, compensating restores everything."
    return replace(prepared, consequences=[*lines, Consequence(Fate.IRREVERSIBLE, "The deletion", until_then)])


OFFBOARD = Operation(
    name="offboard",
    saga=offboard_tenant,
    permission=Permission.ADMINISTER,
    stages=[Stage.PROVISIONING, *IN_SERVICE, Stage.OFFBOARDING],
    prepare=_prepare,
    add_details=_add_consequences,
    is_destructive=True,
    label="Offboard",
    icon="trash",
    title="Offboard {}",
    description="The tenant is locked out now, and deleted after its grace period.",
    confirm_label="Offboard",
)
OPERATIONS = [OFFBOARD]
