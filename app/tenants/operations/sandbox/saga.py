"""copy-tenant builds a sandbox from a backup. It only reads the original, and can be undone until it has completed."""

from dataclasses import replace
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from app.blueprint.parts import Part
from app.saga.authority import Rule, never
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, step
from app.saga.run import Run
from app.saga.status import Action, RunStatus
from app.tenants import lifecycle, next_check, records
from app.tenants.backups.records import DATABASE, Kind
from app.tenants.backups.taking import NewBackup
from app.tenants.operations.restore import steps
from app.tenants.operations.restore.state import InSource, RestoreState
from app.tenants.operations.restore.steps import PERSISTENT, Wanted
from app.tenants.operations.sandbox.resources import SandboxRealm, SandboxRecord, SandboxUserIds
from app.tenants.provision.saga import release
from app.tenants.records import OnRecord
from app.tenants.spec import Stage


@step("BackUp", "Back up the original", retry=PERSISTENT)
def back_up(t: RestoreState) -> Wanted:
    if t.get("backup_was_chosen"):
        return Skip("An earlier backup was chosen.")
    return [InSource(NewBackup(t.engine, t.run, UUID(t.sandbox_of), Kind.FOR_SANDBOX, DATABASE in t.restores))]


@step("RewriteUserIds", "Give the database the users’ new ids")
def rewrite_user_ids(t: RestoreState) -> Wanted:
    if not (t.blueprint.backups.user_id_columns or t.has(Part.COMPANY_ROWS)):
        return Skip("The blueprint names no column that holds user ids.")
    return steps.for_part(t, DATABASE, SandboxUserIds(t))


@step("Completed", "Activate the sandbox")
def completed(t: RestoreState) -> Wanted:
    clients = {column: client.client_id for column, client in t.clients.items()}
    return [OnRecord(t.id, "The sandbox is active", clients | {"activated_at": sa.func.now()})]


async def _follow_status(tx: Commit, run: Run) -> None:
    tenant_id = UUID(run.state["tenant_id"])
    if run.status is RunStatus.COMPLETED:
        await next_check.schedule(tx.db, tenant_id)
        await lifecycle.enter(tx, tenant_id, Stage.ACTIVE, "activated")
    if run.status is RunStatus.COMPENSATED:
        await release(tx, tenant_id)


copy_tenant: Saga[RestoreState] = Saga(
    records.COPY_TENANT,
    "Copy a tenant to a sandbox",
    version=1,
    state=RestoreState,
    timeout=timedelta(days=2),
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.COMPENSATE: Rule(
            means="The sandbox is removed. The original is not affected.", afterwards="The sandbox was removed."
        ),
        Action.ABANDON: never("Compensate this run instead, so that no copy of the customer’s data is left behind."),
    },
    phases=[
        Phase("Backup", back_up, steps.verify_backup),
        Phase("Database", steps.restore_database, steps.migrate_database, rewrite_user_ids, steps.switch_database),
        Phase(
            "Realm",
            replace(steps.import_realm, wants=lambda t: [SandboxRealm(t)]),
            replace(
                steps.record_switch, title="Record the sandbox", wants=lambda t: [SandboxRecord(t)], no_return=False
            ),
        ),
        Phase("Open", *(replace(each, optional=False) for each in steps.OPEN.steps), completed),
    ],
)
