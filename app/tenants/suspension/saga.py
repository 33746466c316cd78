"""A suspended tenant is shut, and nothing of it is deleted. It is brought up to date before it opens again."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import cast

import sqlalchemy as sa

from app.blueprint.parts import Part
from app.erp.database import SuspendableDatabase
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import RealmEnabled, SessionsEnded
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import NOTE, Json, Run
from app.saga.status import Action, RunStatus
from app.tenants import next_check, records
from app.tenants.announcing import announce
from app.tenants.erp.saga import Erp
from app.tenants.fleet import check_results, comparing, repair_saga
from app.tenants.fleet.repair_saga import Repairing
from app.tenants.offboard.saga import Offboarding, disable_database_login, disable_realm, note_what_is_enabled
from app.tenants.records import OnRecord
from app.wording import counted

_NO_DATABASE = Skip("Its database is not Tenantry’s to open.")


@step("EndSessions", "End every session")
def end_sessions(t: Offboarding) -> list[Resource]:
    return [SessionsEnded(t.own_realm)]


@step("Completed", "Mark the tenant as suspended")
def suspended(t: Offboarding) -> list[Resource]:
    return [OnRecord(t.id, "The tenant is suspended", {"suspended_at": sa.func.now()})]


class Resuming(Repairing):
    @property
    def open_erp(self) -> Erp | None:
        if erp := self.as_erp:
            erp.run.state = erp.run.state | {"interim": True}
        return erp


@dataclass(frozen=True)
class Ajar(Resource):
    """The database's login works, with a password that only Tenantry knows.

    A password that someone has set by hand is kept, since the one before it may have leaked. Tenantry then stays out.
    """

    needs = (ERP_SERVER,)
    needs_undo = True

    interim: SuspendableDatabase
    usual: SuspendableDatabase

    def describe(self) -> str:
        return f"Tenantry’s way into database {self.usual.name}"

    async def ensure(self) -> Json:
        await self.usual.set_login(True)  # a password cannot be tried before
        if self.usual.is_due_a_new_password or await _takes_its_password(self.usual):
            await self.interim.set_password()
        return {}

    async def remove(self) -> None:
        was_replaced = await _takes_its_password(self.interim)
        await self.usual.set_login(False)
        if was_replaced:
            await self.usual.set_password()

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, f"Logins to database {self.usual.name}")]


@dataclass(frozen=True)
class Open(Resource):
    """The undo of `Ajar` shuts it again."""

    needs = (ERP_SERVER,)

    database: SuspendableDatabase
    interim: SuspendableDatabase | None = None

    def describe(self) -> str:
        return f"The application’s login to database {self.database.name}"

    async def ensure(self) -> Json:
        if self.interim is None or await _takes_its_password(self.interim):
            await self.database.set_password()
        return {}


async def _takes_its_password(database: SuspendableDatabase) -> bool:
    found = await database.look()
    return found["can_log_in"] and found["database_name"] == database.name and await database.takes_password()


@dataclass(frozen=True)
class Compared(Resource):
    """The steps after it set right what a roll-out would."""

    t: Resuming = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:
        return (KEYCLOAK, ERP_SERVER) if self.t.erp else (KEYCLOAK,)

    def describe(self) -> str:
        return "How the tenant differs from the blueprint"

    async def ensure(self) -> Json:
        found = await comparing.differences(self.t)
        if stop := next(filter(_keeps_it_behind, found), None):
            remedy = f"{stop['caution']} Then retry. If that needs a repair, skip this step to open the tenant first."
            raise Permanent(stop["sentence"], remedy)
        routine = check_results.routine(found)
        if left := [each["sentence"] for each in found if each not in routine]:
            note = f"It leaves {counted(len(left), 'difference')} to a person: {' '.join(left[:3])}"
            return {"differences": routine, NOTE + "left": note}
        return {"differences": routine}


def _keeps_it_behind(difference: Json) -> bool:
    """Anything else that needs a person can wait until the tenant is open."""
    return difference["kind"] in check_results.HOLDS_ALL or (difference["key"] == "revision" and difference["caution"])


@step("OpenDatabaseToTenantry", "Let Tenantry into the database", part=Part.ERP)
def open_to_tenantry(t: Resuming) -> list[Resource] | Skip:
    usual, interim = t.as_erp, t.open_erp
    return [Ajar(interim.database, usual.database)] if usual and interim else _NO_DATABASE


@step("CheckForDrift", "Compare with the blueprint", optional=True, timeout=timedelta(minutes=2))
def check_for_drift(t: Resuming) -> list[Resource]:
    return [Compared(t)]


@step("EnableDatabaseLogin", "Enable the database login", part=Part.ERP)
def enable_database_login(t: Resuming) -> list[Resource] | Skip:
    usual, interim = t.as_erp, t.open_erp
    return [Open(usual.database, interim.database)] if usual and interim else _NO_DATABASE


@step("EnableRealm", "Enable the realm")
def enable_realm(t: Resuming) -> list[Resource]:
    return [RealmEnabled(t.own_realm)]


@step("Completed", "Mark the tenant as active")
def resumed(t: Resuming) -> list[Resource]:
    return [OnRecord(t.id, "The tenant is active", {"suspended_at": None})]


async def _follow_status(tx: Commit, run: Run) -> None:
    await next_check.again_when_finished(tx, run)
    if run.status is RunStatus.COMPLETED:
        event, stage = ("suspended", "suspended") if run.saga == records.SUSPEND_TENANT else ("resumed", "active")
        await announce(tx, run.state["tenant_id"], event, stage)


suspend_tenant: Saga[Offboarding] = Saga(
    records.SUSPEND_TENANT,
    "Suspend a tenant",
    version=1,
    state=Offboarding,
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.COMPENSATE: Rule(
            means="The suspension is called off, and what it has shut is opened again.",
            afterwards="The suspension was called off.",
        ),
        Action.ABANDON: Rule(
            means="The tenant counts as active, and what has been shut stays shut. To open that, compensate instead.",
            afterwards="The tenant is not suspended, but may be partly shut. A check says what is.",
        ),
    },
    phases=[
        Phase("Shut", note_what_is_enabled, (disable_realm, disable_database_login), end_sessions),
        Phase("Done", replace(suspended, no_return=True)),
    ],
)

resume_tenant: Saga[Resuming] = Saga(
    records.RESUME_TENANT,
    "Resume a tenant",
    version=1,
    state=Resuming,
    timeout=timedelta(hours=12),  # the blueprint limits the migrations
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.COMPENSATE: Rule(
            means="The tenant is shut again, and stays suspended. What has been brought up to date stays so.",
            afterwards="The tenant is still suspended.",
        ),
        Action.ABANDON: Rule(
            means="The tenant counts as suspended, and what has been opened stays open. To shut that, compensate.",
            afterwards="The tenant is still suspended, but may be partly open. A check says what is.",
        ),
    },
    phases=[
        Phase("Check", open_to_tenantry, check_for_drift),
        *cast(list[Phase[Resuming]], repair_saga.PHASES),
        Phase("Open", enable_database_login, enable_realm, replace(resumed, no_return=True)),
    ],
)
