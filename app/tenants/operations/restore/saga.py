"""restore-tenant prepares beside the live tenant, locks it, backs it up, and only then switches."""

from dataclasses import dataclass, field
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from app.blueprint.parts import Part
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.resource import Resource
from app.saga.run import NOTE, Json, Run
from app.saga.status import FINAL, Action, RunStatus, StepStatus
from app.tenants import inventory, lifecycle, next_check, records
from app.tenants.announcing import announce
from app.tenants.backups.records import REALM, Kind
from app.tenants.backups.taking import NewBackup
from app.tenants.invoicing import subscriptions
from app.tenants.operations.restore import steps
from app.tenants.operations.restore.realm import TriedRealm
from app.tenants.operations.restore.sign_in import PasswordLinks
from app.tenants.operations.restore.state import InSource, RestoreState
from app.tenants.operations.restore.steps import PERSISTENT, Wanted
from app.tenants.operations.restore.switch import end_suspension
from app.tenants.planning import desired
from app.tenants.provision.owner_mail import password_link
from app.tenants.spec import NO_MAIL, Stage


@step("TryRealm", "Try the realm under another name", retry=PERSISTENT)
def try_realm(t: RestoreState) -> Wanted:
    return [TriedRealm(t)] if REALM in t.closes else Skip("No realm is deleted for this run.")


@step("BackUp", "Back up the present state", optional=True, retry=PERSISTENT)
def back_up(t: RestoreState) -> Wanted:
    if not t.closes:
        return Skip("This run replaces nothing.")
    has_database = t.source.database_spec.is_managed
    return [InSource(NewBackup(t.engine, t.run, t.id, Kind.BEFORE_RESTORE, has_database, "safety_backup"))]


@step("SendPasswordLinks", "Mail links to those without a password", optional=True)
def send_password_links(t: RestoreState) -> Wanted:
    if REALM not in t.restores or t.is_sandbox:
        return Skip("No password was replaced." if REALM not in t.restores else NO_MAIL)
    has_new_account = t.was_deleted and desired.shared_account.resources(t) and not t.is_suspended
    owner = [password_link(t, occasion=str(t.run.id))] if has_new_account else []
    return [*owner, *([] if t.get("has_credentials") else [PasswordLinks(t)])] or Skip("The backup has the passwords.")


@dataclass(frozen=True)
class Announcement(Resource):
    """The end of the run's suspension, and the event that tells the application what has happened."""

    t: RestoreState = field(repr=False)
    event: str

    def describe(self) -> str:
        return f"The event tenant.{self.event}"

    async def record(self, tx: Commit) -> Json:
        t = self.t
        if not t.is_suspended:
            await end_suspension(tx, t, "activated" if t.was_deleted else "resumed")
        if t.was_deleted and t.package and t.has(Part.BILLING):
            await subscriptions.subscribe(tx.db, t.id, t.package)
        for event in dict.fromkeys([self.event, *(["moved"] if t.changes_cell else [])]):
            await announce(tx, t.id, event, Stage.SUSPENDED if t.is_suspended else Stage.ACTIVE)
        undo = "To undo this restore, restore the backup that it took first, which is listed as “Before a restore”."
        return {NOTE + "undo": undo} if t.safety_backup else {}


@step("Completed", "Tell the application")
def restored(t: RestoreState) -> Wanted:
    return [Announcement(t, "restored")]


async def _follow_status(tx: Commit, run: Run) -> None:
    tenant_id = UUID(run.state["tenant_id"])
    if run.state.get("was_deleted") and run.status is RunStatus.COMPENSATED:
        suspended_at = sa.func.now() if run.state["suspended"] else None
        await records.update(tx.db, tenant_id, released_at=sa.func.now(), suspended_at=suspended_at)
        await lifecycle.enter(tx, tenant_id, Stage.DELETED, "deleted")
        await inventory.clear(tx.db, tenant_id)
    elif run.status in FINAL:
        await next_check.schedule(tx.db, tenant_id)
        await next_check.again_when_finished(tx, run)


def _why_not_abandon(t: RestoreState) -> str | None:
    is_past_undoing = t.run.steps[steps.record_switch.name].status is not StepStatus.PENDING
    if is_past_undoing or t.run.status is RunStatus.COMPENSATION_FAILED:
        return None
    return "Compensate this run instead, which removes what it has made and puts the tenant back as it was."


ACTIONS = {
    Action.PAUSE: Rule("admin", "The run stops where it is. A tenant that it has locked stays locked."),
    Action.RESUME: Rule("admin"),
    Action.SKIP: Rule(
        "admin",
        "The run goes on without this step. If the step is the backup of the present state, what the restore replaces "
        "is lost for good. If it is the migration, the application may find an older schema than it expects.",
    ),
    Action.COMPENSATE: Rule(
        "admin",
        "The run is called off. What it has made is removed, and the tenant is as it was before.",
        "The run was called off, which left the tenant as it was before.",
    ),
    Action.ABANDON: Rule(
        "admin",
        "The run ends where it is, and the tenant stays suspended if the run had suspended it.",
        "Check the tenant for drift to see what it has. Then end its suspension, or restore a backup.",
        _why_not_abandon,
    ),
}

restore_tenant: Saga[RestoreState] = Saga(
    records.RESTORE_TENANT,
    "Restore a tenant",
    version=1,
    state=RestoreState,
    timeout=timedelta(days=2),
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions=ACTIONS,
    phases=[
        Phase("Prepare", steps.verify_backup, try_realm, steps.restore_database, steps.migrate_database),
        steps.LOCK,
        Phase("Switch", back_up, steps.switch_database, steps.import_realm, steps.record_switch),
        steps.OPEN,
        Phase("Done", send_password_links, restored),
    ],
)
