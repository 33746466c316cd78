"""The steps that bring a suspended tenant up to date. An operator can skip one, so that none keeps a customer out."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from app.saga.definition import Phase, Skip
from app.saga.errors import Permanent
from app.saga.resource import Resource, Wrapper
from app.saga.run import NOTE, Json
from app.saga.status import StepStatus
from app.tenants.planning import desired
from app.tenants.planning.applier import Approval
from app.tenants.planning.desired import TenantStep
from app.tenants.planning.plan import Change
from app.tenants.provision.existing import ExistingTenant

_IN_DATABASE = frozenset(step.name for step in desired.DATABASE_STEPS)
_OPEN_AS_IT_IS = "To open the tenant as it is, choose “Skip step”."
_DATABASE_REMEDY = (
    f"{_OPEN_AS_IT_IS} Its database login works again after that, so you can fix the cause and then repair the tenant. "
    "If the fault is in a migration file, you can instead fix the file, restart Tenantry and retry."
)


def skippable(phases: Sequence[Phase[ExistingTenant]]) -> list[Phase[ExistingTenant]]:
    """Returns the phases that apply a plan, with every step optional."""
    return [
        Phase(phase.title, *(replace(step, optional=True, wants=partial(_wants, step)) for step in phase.steps))
        for phase in phases
    ]


def skipped_changes(t: ExistingTenant) -> list[Change]:
    """Returns the changes of the run's plan whose steps were skipped."""
    skipped = {name for name, step in t.run.steps.items() if step.status is StepStatus.SKIPPED}
    return [each for each in Approval.of(t).plan.changes if each.step in skipped]


def _wants(step: TenantStep, t: ExistingTenant) -> Sequence[Resource] | Skip:
    wanted, is_in_database = step.wants(t), step.name in _IN_DATABASE
    if isinstance(wanted, Skip):
        return wanted
    if is_in_database and any(each.step in _IN_DATABASE for each in skipped_changes(t)):
        return Skip("An earlier change to the database was skipped, and this one may depend on it.")
    return [CatchUp(each, is_in_database) for each in wanted]


@dataclass(frozen=True)
class CatchUp(Wrapper):
    """A change that the tenant has missed. If it fails, the remedy is one that works while the tenant is suspended."""

    is_in_database: bool

    async def ensure(self) -> Json:
        try:
            return await self.inner.ensure()
        except Permanent as error:
            problem = error.problem
            if self.is_in_database:  # The usual remedy needs a login to the database, so it is advice for later.
                error.problem = replace(
                    problem, remedy=_DATABASE_REMEDY, detail=f"{problem.detail}\n\n{problem.remedy}".strip()
                )
            else:
                error.problem = replace(problem, remedy=f"{problem.remedy} {_OPEN_AS_IT_IS}".strip())
            raise


@dataclass(frozen=True)
class SkippedChangesNote(Resource):
    """The run's note of what the tenant was opened without."""

    changes: Sequence[Change] = field(repr=False)

    def describe(self) -> str:
        return "A note of the changes that were skipped"

    async def ensure(self) -> Json:
        found = " ".join(each.sentence for each in self.changes[:5])
        return {NOTE + "skipped": f"A step was skipped, so the tenant was opened as it was. At that time: {found}"}
