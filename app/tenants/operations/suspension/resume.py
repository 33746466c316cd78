"""resume-tenant brings a suspended tenant up to date, and then opens it."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from uuid import UUID

from app.blueprint.parts import Part
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import RealmEnabled
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.errors import Permanent
from app.saga.resource import Resource
from app.saga.run import NOTE, Json, Run
from app.saga.status import Action, RunStatus
from app.tenants import lifecycle, next_check, records
from app.tenants.erp.saga import ErpState
from app.tenants.operations.suspension.catching_up import SkippedChangesNote, skippable, skipped_changes
from app.tenants.operations.suspension.logins import ApplicationDatabaseLogin, TemporaryDatabaseLogin
from app.tenants.planning import applier, planner
from app.tenants.planning.applier import Approval
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import OnRecord
from app.tenants.spec import Stage
from app.wording import counted

_NO_DATABASE = Skip("Tenantry does not manage this tenant’s database.")


class ResumeState(ExistingTenant):
    """The state of resume-tenant, which works in the database before the application can."""

    has_temporary_login = True


@dataclass(frozen=True)
class CatchUpPlan(Resource):
    """The plan that the following steps apply. It holds what a roll-out would bring."""

    t: ExistingTenant = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:
        return (KEYCLOAK, ERP_SERVER) if self.t.database_spec.is_managed else (KEYCLOAK,)

    def describe(self) -> str:
        return "How the tenant differs from the blueprint"

    async def ensure(self) -> Json:
        found = await planner.plan(self.t)
        plan = found.plan
        # The application must not get a schema that is behind. Anything else can wait until the tenant is open.
        schemas = [each for each in plan.changes if each.key == "revision" and not each.is_safe]
        if stop := next(iter(plan.blockers or schemas), None):
            remedy = (
                f"{stop.caution} Then retry. If that needs a repair or the database login, "
                "choose “Skip step” to open the tenant as it is."
            )
            raise Permanent(stop.sentence, remedy)
        self.t.inventory.merge(found.inventory)
        facts = Approval(plan.safe, unattended=True).as_state()
        if left := [each.sentence for each in plan.for_a_person]:
            facts[NOTE + "left"] = (
                f"This run left {counted(len(left), 'difference')} for a person to decide: {' '.join(left[:3])}"
            )
        return facts


@step("OpenDatabaseToTenantry", "Let Tenantry into the database", part=Part.ERP)
def open_to_tenantry(t: ExistingTenant) -> list[Resource] | Skip:
    usual, interim = ErpState.of(t), ErpState.of(t, temporary_login=True)
    return [TemporaryDatabaseLogin(interim.database, usual.database)] if usual and interim else _NO_DATABASE


@step("CheckForDrift", "Compare with the blueprint", optional=True, timeout=timedelta(minutes=2))
def check_for_drift(t: ExistingTenant) -> list[Resource]:
    return [CatchUpPlan(t)]


@step("EnableDatabaseLogin", "Enable the database login", part=Part.ERP)
def enable_database_login(t: ExistingTenant) -> list[Resource] | Skip:
    usual, interim = ErpState.of(t), ErpState.of(t, temporary_login=True)
    return [ApplicationDatabaseLogin(usual.database, interim.database)] if usual and interim else _NO_DATABASE


@step("EnableRealm", "Enable the realm")
def enable_realm(t: ExistingTenant) -> list[Resource]:
    return [RealmEnabled(t.own_realm)]


@step("Completed", "Mark the tenant as active")
def resumed(t: ExistingTenant) -> list[Resource]:
    note = [SkippedChangesNote(skipped)] if (skipped := skipped_changes(t)) else []
    return [*note, OnRecord(t.id, "The tenant is active", {"suspended_at": None})]


async def _follow_status(tx: Commit, run: Run) -> None:
    await next_check.again_when_finished(tx, run)
    if run.status is RunStatus.COMPLETED:
        await lifecycle.enter(tx, UUID(run.state["tenant_id"]), Stage.ACTIVE, "resumed")


resume_tenant: Saga[ExistingTenant] = Saga(
    "resume-tenant",
    "End suspension",
    version=2,
    state=ResumeState,
    timeout=timedelta(hours=12),  # the blueprint limits the migrations
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.SKIP: Rule(
            means="The tenant is opened without what this step would have brought, so the application may find an "
            "older schema than it expects. The tenant’s page lists what is lacking until a repair has applied it."
        ),
        Action.COMPENSATE: Rule(
            means="The tenant is locked again, and stays suspended. It keeps the changes that it has already received.",
            afterwards="The tenant is still suspended.",
        ),
        Action.ABANDON: Rule(
            means="The tenant counts as suspended, and what has been opened stays open. To lock it again, compensate.",
            afterwards="The tenant is still suspended, but may be partly open. Check for drift to see what is open.",
        ),
    },
    phases=[
        Phase("Check", open_to_tenantry, check_for_drift),
        *skippable(applier.phases()),
        Phase("Open", enable_database_login, enable_realm, replace(resumed, no_return=True)),
    ],
)
