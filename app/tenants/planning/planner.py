"""The planner compares what the tenant should have, what the inventory says was applied, and what is there.

Planning has no side effects. It only reads other systems, and it works on a copy of the inventory.
"""

import asyncio
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

from app.erp.base import Database
from app.erp.server import reusing_connections
from app.keycloak.admin import KEYCLOAK, SHARED_KEYCLOAK
from app.saga.errors import Clash, Permanent, Refused, StepError, Transient
from app.saga.inventory import Inventory, working_at
from app.saga.resource import Difference, Kind, Resource, Risk
from app.tenants.planning import desired, shielding
from app.tenants.planning.desired import TenantStep
from app.tenants.planning.plan import Change, Plan, implied_risk
from app.tenants.planning.scope import Scope
from app.tenants.provision.existing import ExistingTenant
from app.wording import some_of, unexpected

_READABLE = "readable"  # what a difference expects of a resource that cannot be read
_BEFORE_INVENTORY = "before-inventory"  # the entry that lists by name what the first release made for a tenant

# First come the steps that find a renamed realm and rename entries, and last those that look for unwanted entries.
# The phases between them are compared concurrently.
_FIRST, _LAST = desired.PHASES["Realm"][:2], [*desired.PHASES["Migrated"], *desired.PHASES["Blueprint"]]
_ROUNDS = [
    [_FIRST],
    [[step for step in steps if step not in (*_FIRST, *_LAST)] for steps in desired.PHASES.values()],
    [_LAST],
]


@dataclass(frozen=True)
class Comparison:
    """A plan, and the inventory as the planner found things to be. The caller decides whether to store that."""

    plan: Plan
    inventory: Inventory


async def plan(
    tenant: ExistingTenant, steps: Sequence[TenantStep] = desired.STEPS, scope: Scope | None = None
) -> Comparison:
    """Plans these steps, or only what is in a scope. Raises StepError where a system cannot be read."""
    t = tenant.scratch_copy()
    if t.inventory.adoptable is None and t.is_handed_over:
        await _build_first_inventory(t)
    await t.own_realm.find()  # nothing in a realm means anything unless the realm is ours
    # Where resources are taken as ours by their names, it matters which comes first.
    rounds = _ROUNDS if t.inventory.adoptable == () else [[desired.STEPS]]
    by_step: dict[str, list[Change]] = {}
    for phases in rounds:
        compared = (_plan_steps(t, [step for step in phase if step in steps], scope) for phase in phases)
        for result in await asyncio.gather(*compared, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
            by_step |= result
    if (added := desired.apply_added_steps.name) in by_step:
        new = t.added_steps.record_newer({each.resource for each in by_step[added]})
        by_step[added] = [_as_new(each) if each.resource in new else each for each in by_step[added]]
    found = [change for step in steps for change in by_step[step.name]]
    changes = _without_repeated_clashes(_held_for_the_database(_held_for_a_value(t, shielding.managed(t, found))))
    return Comparison(Plan(changes, shielded=shielding.shielded(t, found)), t.inventory)


def change_for(step: str, key: str, difference: Difference) -> Change:
    """Returns the change that corrects a difference of the resource with this key."""
    if step in desired.ACCESS_STEPS and difference.kind is not Kind.CLASH:
        return Change.of(step, key, replace(difference, kind=Kind.ACCESS), Risk.CHANGES_ACCESS)
    if step == desired.apply_added_steps.name:
        return Change.of(step, key, difference, implied_risk(difference))
    return Change.of(step, key, difference, difference.risk or Risk.MANUAL)


def _as_new(change: Change) -> Change:
    """A plug-in's resource may have no memory, and so report as drift what the tenant has never had."""
    return replace(change, kind=Kind.BEHIND) if change.kind is Kind.DRIFT else change


def _held_for_a_value(t: ExistingTenant, changes: list[Change]) -> list[Change]:
    """An adopted or older tenant may lack a required field. Emptying what the realm has in its place is not safe."""
    lacking = [each.label for each in t.blueprint.fields if each.required and not t.value_of(each.name)]
    caution = f"This tenant has no value for {some_of(lacking)}. Give it one with “Change” first."
    return [
        replace(each, risk=Risk.MANUAL, caution=caution)
        if lacking
        and each.step == desired.apply_realm_file.name
        and each.is_safe
        and each.found
        and each.expected == ""
        else each
        for each in changes
    ]


def _held_for_the_database(changes: list[Change]) -> list[Change]:
    """While the database or its core schema needs a person, nothing inside it is safe to change."""
    own = [each for each in changes if each.step == desired.database.name]
    if not own or (own[0].expected != _READABLE and all(each.is_safe for each in own)):
        return changes
    inside = {step.name for step in desired.DATABASE_STEPS}
    caution = "This waits until a person has repaired the database."
    return [
        replace(each, risk=Risk.MANUAL, caution=caution) if each.step in inside and each.is_safe else each
        for each in changes
    ]


def _without_repeated_clashes(changes: list[Change]) -> list[Change]:
    """Every resource that depends on one with a clash reports that same clash. It is listed once."""
    listed: dict[object, Change] = {}
    for number, each in enumerate(changes):
        listed.setdefault(each.sentence if each.kind is Kind.CLASH else number, each)
    return list(listed.values())


async def _plan_steps(
    t: ExistingTenant, steps: Sequence[TenantStep], scope: Scope | None = None
) -> dict[str, list[Change]]:
    by_step = {}
    async with nullcontext() if desired.apply_added_steps in steps else reusing_connections():
        for step in steps:
            with working_at(step.name):
                resources = scope.select(_resources(t, step)) if scope else _resources(t, step)
                by_step[step.name] = [
                    change_for(step.name, each.stable_key, found)
                    for each in resources
                    for found in await _compare(t, each)
                ]
    return by_step


def _resources(t: ExistingTenant, step: TenantStep) -> Sequence[Resource]:
    try:
        return step.resources(t)
    except (StepError, Refused):
        raise
    except Exception as error:  # a plug-in's step may need a value that this tenant lacks
        raise Transient(unexpected(error, f"The step “{step.title}”")) from error


async def _compare(t: ExistingTenant, resource: Resource) -> list[Difference]:
    what = resource.describe()
    try:
        return await resource.compare()
    except Clash as clash:
        return [
            Difference(what, "", "ours", "someone else’s", Kind.CLASH, str(clash), clash.problem.remedy, Risk.MANUAL)
        ]
    except Permanent as error:
        # An example is a table that a pending migration will create, so that applying the plan makes it readable.
        # Keycloak answers 404 for something that is missing, so its refusals have another cause.
        if resource.needs and {KEYCLOAK, SHARED_KEYCLOAK}.issuperset(resource.needs):
            raise
        problem = error.problem.scrubbed(t.engine.secrets)
        unreadable = Difference(
            what, "", _READABLE, problem.cause, sentence=f"{what} cannot be looked at. {problem.cause}"
        )
        if isinstance(resource, Database):
            return [unreadable.with_risk(Risk.MANUAL, problem.remedy)]
        return [unreadable.with_risk(Risk.SAFE)]
    except StepError:
        raise
    except Exception as error:  # a plug-in's
        raise Transient(unexpected(error, f"The check of “{what}”")) from error


async def _build_first_inventory(t: ExistingTenant) -> None:
    """Prepares the first plan of a tenant from before the inventory. What Tenantry made then is ours, by its name."""
    entry = t.inventory.entries.get(_BEFORE_INVENTORY)
    wanted = {each.describe() for step in desired.STEPS for each in _resources(t, step)}
    t.inventory.adoptable = set(entry.applied["made"]) if entry else wanted
    t.inventory.drop(_BEFORE_INVENTORY)
    await t.own_realm.find()
    # These carry the ERP's ids, so they go first, and a group of the blueprint cannot be taken for one of them.
    await _plan_steps(t, [desired.company_and_branch, desired.migrated_groups])
