"""The applier makes the changes of a plan, finds their resources by key, and does nothing else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import Realm
from app.saga.definition import Phase, Skip
from app.saga.errors import Permanent
from app.saga.resource import Difference, Kind, Resource, Wrapper
from app.saga.run import Json
from app.tenants.planning import desired
from app.tenants.planning.desired import TenantStep
from app.tenants.planning.plan import Change, Plan
from app.tenants.planning.planner import change_for
from app.tenants.planning.scope import Scope
from app.tenants.provision import realm
from app.tenants.provision.existing import ExistingTenant

_GIVE_UP = "Compensate this run, which removes nothing. The next check shows what is due."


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
        return [each for each in self.plan.changes if (each.step, each.resource) == (step, resource)]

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

    async def ensure(self) -> Json:
        approval = self.approval
        if approval.blueprint not in (None, self.blueprint):
            raise Permanent("The blueprint is no longer the one that was previewed.", _GIVE_UP, action="compensate")
        if approval.recreate and any(not each.key for each in approval.listed(self.step, self.stable_key)):
            return await self.inner.ensure()
        return await self.inner.ensure_after(self._review)

    def _review(self, differences: list[Difference]) -> None:
        for each in differences:
            if not self.approval.covers(change_for(self.step, self.stable_key, each)):
                cause = f"This was not in the preview: {each.sentence}"
                raise Permanent(cause, f"{_GIVE_UP} {each.caution}".strip(), action="compensate")


@dataclass(frozen=True)
class RealmOwnershipCheck(Resource):
    """Fails unless the realm is still this tenant's. A failed repair can be retried long after its plan was made."""

    needs = (KEYCLOAK,)

    realm: Realm

    def describe(self) -> str:
        return f"{self.realm.describe()} is still this tenant’s"

    async def ensure(self) -> Json:
        await self.realm.existing()
        return {}


ApprovalReader = Callable[[ExistingTenant, TenantStep], Approval]


def phases(read_approval: ApprovalReader = lambda t, step: Approval.of(t)) -> list[Phase[ExistingTenant]]:
    """Returns the part of a saga that applies the run's plan. A step at which the plan lists nothing is skipped."""
    return [
        Phase(title, *(replace(step, wants=partial(_approved, step, read_approval)) for step in steps))
        for title, steps in desired.PHASES.items()
    ]


def _approved(step: TenantStep, read_approval: ApprovalReader, t: ExistingTenant) -> Sequence[Resource] | Skip:
    approval = read_approval(t, step)
    keys = {each.resource for each in approval.plan.changes if each.step == step.name}
    if step.name not in desired.ACCESS_STEPS:
        due = [each for each in step.resources(t) if each.stable_key in keys] if keys else []
    elif approval.restore_access:
        due = (
            list(step.resources(t)) if any(each.step in desired.ACCESS_STEPS for each in approval.plan.changes) else []
        )
    else:
        return Skip("Only an admin restores access." if keys else "No difference was listed.")
    if not due:
        return Skip("No difference was listed.")
    is_in_realm = step not in (realm.create_realm, *desired.DATABASE_STEPS)
    approved = [ApprovedResource(each, approval, step.name, t.services.digest) for each in due]
    return [*([RealmOwnershipCheck(t.own_realm)] if is_in_realm else []), *approved]


async def apply_now(t: ExistingTenant, scope: Scope) -> Json:
    """Applies what is in a scope within the present step, whose caller has just planned it."""
    facts: Json = {}
    for step in scope.steps:
        for resource in scope.select(step.resources(t)):
            facts |= await resource.ensure()
    return facts
