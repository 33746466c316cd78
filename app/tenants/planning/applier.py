"""The applier makes the changes of a plan, finds their resources by key, and does nothing else."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from app.keycloak.realms import RealmOwnershipCheck
from app.saga.definition import Phase, Skip
from app.saga.errors import Permanent
from app.saga.resource import Difference, Kind, Resource, Wrapper
from app.saga.run import NOTE, Json
from app.tenants.planning import desired
from app.tenants.planning.desired import TenantStep
from app.tenants.planning.plan import Change, Plan
from app.tenants.planning.planner import change_for
from app.tenants.planning.scope import Scope
from app.tenants.provision import realm
from app.tenants.provision.existing import ExistingTenant

_GIVE_UP = "Compensate this run, which removes nothing. The next check shows what is due."
_RETRY_OR_GIVE_UP = (
    "Retry to apply the present blueprint to this tenant without a preview. To preview it first, compensate this run, "
    "which removes nothing, and start a new roll-out."
)
_RETRIED_UNDER = "retried_under"  # a fact: the `Services.digest` under which a person has retried a roll-out's run
_RETRIED = "This run was retried after the blueprint had changed, so it applied the newer blueprint."


@dataclass(frozen=True)
class Approval:
    """A plan that a run may apply, with the choices that were made about it. It is stored in the run's state."""

    plan: Plan
    unattended: bool = False  # nobody is watching, as in a roll-out or a resumption
    restore_access: bool = False  # an admin has chosen to let people in again
    recreate: bool = False  # an admin has chosen to replace what is lost, empty
    blueprint: str | None = None  # the `Services.digest` under which a roll-out was previewed

    @classmethod
    def of(cls, t: ExistingTenant) -> "Approval":
        choices = {name: bool(t.get(name)) for name in ("unattended", "restore_access", "recreate")}
        return cls(Plan.from_json(t.get("differences")), **choices, blueprint=t.get("previewed"))

    def as_state(self) -> Json:
        choices = {"unattended": self.unattended, "restore_access": self.restore_access, "recreate": self.recreate}
        return choices | {"differences": self.plan.as_json(), "previewed": self.blueprint}

    def listed(self, step: str, resource: str) -> list[Change]:
        return list(self._by_resource.get((step, resource), ()))

    @cached_property
    def _by_resource(self) -> dict[tuple[str, str], list[Change]]:
        changes = defaultdict(list)
        for each in self.plan.changes:
            changes[each.step, each.resource].append(each)
        return changes

    def covers(self, change: Change) -> bool:
        """True if a change that is found just before its resource is applied has been agreed to.

        The plan may be a day old, and an incident may have begun since.
        """
        if change.kind is Kind.DATA_LOST:
            return False
        of_resource = self.listed(change.step, change.resource)
        listed = [each for each in of_resource if each.key in ("", change.key)]
        if change.kind is Kind.ACCESS:  # a new account needs all that the old one had, so unlisted resources count too
            return self.restore_access and bool(listed or not of_resource)
        if change.is_safe:
            return bool(listed) or self.blueprint is None
        if self.unattended:
            return change.kind is Kind.TO_REMOVE  # its resource leaves a costly removal undone, with a note
        was_shown_as_harmless = any(
            each.key == change.key and each.is_safe and each.is_from_blueprint for each in listed
        )
        return bool(listed) and not was_shown_as_harmless


class ApplyOnly(Wrapper):
    """A resource that is applied and never removed, which keeps the undo of a run away from a live tenant."""

    async def ensure(self) -> Json:
        return await self.inner.ensure()


@dataclass(frozen=True)
class ApprovedResource(ApplyOnly):
    """A resource of a plan. Applying it corrects all its differences, so it is compared again first."""

    approval: Approval = field(repr=False)
    step: str
    blueprint: str  # the present `Services.digest`
    is_retried: bool = False  # a person has retried the run, and the blueprint is not the one that was previewed

    async def ensure(self) -> Json:
        approval = self.approval
        if self.is_retried:
            facts = await self.inner.ensure_after(self._review)
            return facts | {_RETRIED_UNDER: self.blueprint, NOTE + "retried": _RETRIED}
        if approval.blueprint not in (None, self.blueprint):
            raise Permanent("The blueprint is no longer the one that was previewed.", _RETRY_OR_GIVE_UP)
        if approval.recreate and any(not each.key for each in approval.listed(self.step, self.stable_key)):
            return await self.inner.ensure()
        return await self.inner.ensure_after(self._review)

    def _review(self, differences: list[Difference]) -> None:
        for each in differences:
            change = change_for(self.step, self.stable_key, each)
            is_part_of_the_fix = self.is_retried and change.is_safe and change.is_from_blueprint
            if not (is_part_of_the_fix or self.approval.covers(change)):
                cause = f"This was not in the preview: {each.sentence}"
                raise Permanent(cause, f"{_GIVE_UP} {each.caution}".strip(), action="compensate")


ApprovalReader = Callable[[ExistingTenant, TenantStep], Approval]


def phases(read_approval: ApprovalReader = lambda t, step: Approval.of(t)) -> list[Phase[ExistingTenant]]:
    """Returns the part of a saga that applies the run's plan. A step at which the plan lists nothing is skipped."""

    def applying(step: TenantStep) -> TenantStep:
        # The steps are named for building a tenant, but here the tenant exists.
        title = re.sub(r"^(Create|Add) ", "Update ", step.title)
        return replace(step, title=title, wants=partial(_approved, step, read_approval))

    return [Phase(title, *map(applying, steps)) for title, steps in desired.PHASES.items()]


def _approved(step: TenantStep, read_approval: ApprovalReader, t: ExistingTenant) -> Sequence[Resource] | Skip:
    approval = read_approval(t, step)
    own = Plan([each for each in approval.plan.changes if each.step == step.name])
    t.read["differences"] = own.as_json()  # Each attempt stores what it has read, and a whole plan can be megabytes.
    keys = {each.resource for each in own.changes}
    if step.name not in desired.ACCESS_STEPS:
        due = [each for each in step.resources(t) if each.stable_key in keys] if keys else []
    elif approval.restore_access:
        due = (
            list(step.resources(t)) if any(each.step in desired.ACCESS_STEPS for each in approval.plan.changes) else []
        )
    else:
        return Skip("Only an admin can restore access." if keys else "No difference was listed.")
    if not due:
        return Skip("No difference was listed.")
    is_in_realm = step not in (realm.create_realm, *desired.DATABASE_STEPS)
    is_retried = approval.blueprint not in (None, t.services.digest) and _is_retried(t)
    approved = [ApprovedResource(each, approval, step.name, t.services.digest, is_retried) for each in due]
    return [*([RealmOwnershipCheck(t.own_realm)] if is_in_realm else []), *approved]


def _is_retried(t: ExistingTenant) -> bool:
    """True if a person has retried the run, as after fixing a migration. Nothing else restarts a step that gave up."""
    return t.get(_RETRIED_UNDER) == t.services.digest or any(step.gave_up for step in t.run.steps.values())


async def apply_now(t: ExistingTenant, scope: Scope) -> Json:
    """Applies what is in a scope within the present step, whose caller has just planned it."""
    facts: Json = {}
    for step in scope.steps:
        for resource in scope.select(step.resources(t)):
            facts |= await resource.ensure()
    return facts
