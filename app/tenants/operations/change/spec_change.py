"""What the operations share that take a tenant from one spec to another: their steps, and their preview's plan."""

from collections.abc import Sequence
from dataclasses import replace

from app.saga.authority import Rule
from app.saga.definition import OnFailure, Phase, Saga
from app.saga.errors import Refused
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.saga.status import Action
from app.tenants import features
from app.tenants.operation import Preview
from app.tenants.operations.change import updates
from app.tenants.operations.change.saga import change_tenant, record_change, update_realm
from app.tenants.operations.change.state import ChangeState
from app.tenants.planning.applier import Approval
from app.tenants.planning.plan import ChangeAction, Plan
from app.tenants.records import TenantRecord
from app.tenants.spec import Spec

_ACTIONS = {
    Action.COMPENSATE: Rule(
        "admin", "The change is called off, and the realm gets its former values back.", "The change was called off."
    ),
    Action.ABANDON: Rule(
        "admin",
        "The change stops where it is, and is not recorded. To take back what it has done, compensate instead.",
        "The change may be half made. Check the tenant for drift.",
    ),
}


def saga_named(name: str, title: str, *before: Phase[ChangeState]) -> Saga[ChangeState]:
    """Returns a saga that puts the difference between two specs into the realm, and then records the new spec.

    If Keycloak refuses a value, no retry can help, so the run undoes itself and leaves the tenant free.
    """
    phases = [*before, Phase("Change", update_realm, record_change)]
    return replace(
        change_tenant, name=name, title=title, version=1, phases=phases, actions=_ACTIONS, on_failure=OnFailure.UNDO
    )


def inputs_for(tenant: TenantRecord, new: Spec) -> Json:
    """Returns the values of the new spec that differ, with their former ones."""
    if not tenant.has_inventory:
        raise Refused("An earlier release created this tenant. Choose “Check for drift” once before you change it.")
    before = tenant.spec.as_state()
    changed = {name: value for name, value in new.as_state().items() if value != before[name]}
    return changed | {"former": {name: before[name] for name in changed}}


def state_for(engine: Engine, tenant: TenantRecord, inputs: Json) -> ChangeState:
    return ChangeState(None, engine, tenant.spec.as_state() | inputs)


def feature_lines(t: ChangeState) -> Sequence[str]:
    old, new = t.before.features, t.features
    return [features.sentence_for(name, old, new) for name in features.differing(old, new)]


async def add_plan(engine: Engine, tenant: TenantRecord, prepared: Preview) -> Preview:
    """Adds what would change in the realm. A removal that would cost members or holders is left to a repair."""
    t = await ChangeState.load(engine, tenant.spec, prepared.inputs)
    found = await updates.plan_for(t)
    left = [
        each for each in found.changes if each.action is ChangeAction.DELETE and not (each.is_safe or t.may_lose_data)
    ]
    plan = Plan([each for each in found.changes if each not in left])
    return replace(
        prepared,
        summary=[*prepared.summary, *(f"{each.what} stays until a person removes it. {each.caution}" for each in left)],
        plan=plan,
        obstacles=[f"{each.sentence} {each.caution}" for each in plan.blockers],
        inputs=prepared.inputs | Approval(plan).as_state(),
    )
