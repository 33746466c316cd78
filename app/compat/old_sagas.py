"""The earlier versions of built-in sagas, on which unfinished runs end."""

from dataclasses import replace
from typing import Any

from app.saga.definition import Phase, Saga
from app.tenants.operations.change.saga import change_tenant, migrate_database
from app.tenants.operations.offboard.saga import back_up, note_what_is_enabled, offboard_tenant
from app.tenants.operations.repair.saga import repair_tenant, send_password_link
from app.tenants.operations.suspension.catching_up import skippable
from app.tenants.operations.suspension.resume import resume_tenant
from app.tenants.planning import applier, desired
from app.tenants.planning.applier import Approval
from app.tenants.planning.desired import TenantStep
from app.tenants.planning.plan import Plan
from app.tenants.provision.existing import ExistingTenant


def _by_description(t: ExistingTenant, step: TenantStep) -> Approval:
    """Reads a plan that names its resources by their descriptions, and puts their keys in the place of those."""
    approval = Approval.of(t)
    is_listed = any(each.step == step.name for each in approval.plan.changes)
    keys = {each.describe(): each.stable_key for each in step.resources(t)} if is_listed else {}
    changes = [replace(each, resource=keys.get(each.resource, each.resource)) for each in approval.plan.changes]
    return replace(approval, plan=Plan(changes))


def _without(saga: Saga[Any], version: int, *steps: Any) -> Saga[Any]:
    names = {each.name for each in steps}
    return replace(saga.with_only([name for name in saga.steps if name not in names]), version=version)


_applying = [
    Phase(phase.title, *(step for step in phase.steps if step.name != desired.apply_overlays.name))
    for phase in applier.phases(_by_description)
]

repair_tenant_2 = replace(repair_tenant, version=2, phases=[*_applying, Phase("Done", send_password_link)])
repair_tenant_1 = _without(
    repair_tenant_2,
    1,
    desired.apply_realm_file,
    *desired.PHASES["Migrated"],
    *desired.PHASES["Blueprint"],
    send_password_link,
)
resume_tenant_1 = replace(
    resume_tenant, version=1, phases=[resume_tenant.phases[0], *skippable(_applying), resume_tenant.phases[-1]]
)
offboard_tenant_2 = _without(offboard_tenant, 2, back_up)
offboard_tenant_1 = _without(offboard_tenant_2, 1, note_what_is_enabled)
change_tenant_1 = _without(change_tenant, 1, migrate_database)

OLD_VERSIONS: tuple[Saga[Any], ...] = (
    repair_tenant_1,
    repair_tenant_2,
    resume_tenant_1,
    offboard_tenant_1,
    offboard_tenant_2,
    change_tenant_1,
)
