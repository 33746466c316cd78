"""The steps that a restore, a move and a sandbox have in common."""

from dataclasses import dataclass, field
from datetime import timedelta

from app.blueprint.parts import Part
from app.erp.database import LoginDisabled
from app.erp.server import ERP_SERVER
from app.keycloak.realms import RealmDisabled, RealmEnabled, SessionsEnded
from app.saga.definition import Phase, Retry, Skip, step
from app.saga.resource import Resource
from app.saga.run import Json
from app.tenants.backups.records import DATABASE, REALM
from app.tenants.operations.restore.database import StagedDatabase, StagedMigrations, SwitchedDatabase
from app.tenants.operations.restore.realm import ImportedRealm
from app.tenants.operations.restore.sign_in import OwnerLink
from app.tenants.operations.restore.state import InSource, RestoreState
from app.tenants.operations.restore.switch import CaughtUpRealm, ManualLocks, Suspension, SwitchRecord, VerifiedBackup
from app.tenants.planning import desired
from app.tenants.provision import brokering

# A long step meets more restarts of its worker than a short one, and giving up can leave a tenant locked.
PERSISTENT = Retry(attempts=15, longest_delay=timedelta(seconds=15))

Wanted = list[Resource] | Skip


def for_part(t: RestoreState, part: str, resource: Resource) -> Wanted:
    return [resource] if part in t.restores else Skip(f"This run does not replace the {part}.")


@step("VerifyBackup", "Verify the backup")
def verify_backup(t: RestoreState) -> Wanted:
    return [VerifiedBackup(t)]


@step("RestoreDatabase", "Restore and verify a staging database", retry=PERSISTENT)
def restore_database(t: RestoreState) -> Wanted:
    return for_part(t, DATABASE, StagedDatabase(t))


@step("MigrateDatabase", "Migrate the staging database", optional=True)
def migrate_database(t: RestoreState) -> Wanted:
    return for_part(t, DATABASE, StagedMigrations(t))


@step("NoteWhatIsEnabled", "Record what is enabled")
def note_what_is_enabled(t: RestoreState) -> Wanted:
    return [InSource(ManualLocks(t))] if t.closes else Skip("There is nothing to lock.")


@step("Suspend", "Tell the application that the tenant is suspended")
def suspend(t: RestoreState) -> Wanted:
    return Skip("It is not being served.") if t.is_suspended or t.was_deleted else [Suspension(t)]


@step("DisableRealm", "Disable the realm")
def disable_realm(t: RestoreState) -> Wanted:
    if REALM not in t.closes:
        return Skip("This run does not lock the realm.")
    disabled = RealmDisabled(t.source.realm, t.tenant_id, was_enabled=not t.stays_locked(REALM))
    return [InSource(disabled), *([InSource(SessionsEnded(t.source.own_realm))] if REALM in t.restores else [])]


@step("DisableDatabaseLogin", "Disable the database login")
def disable_database_login(t: RestoreState) -> Wanted:
    if DATABASE not in t.closes:
        return Skip("This run does not lock the database.")
    return [InSource(LoginDisabled(t.source.database, was_allowed=not t.stays_locked(DATABASE)))]


@step("SwitchDatabase", "Switch to the restored database", retry=PERSISTENT)
def switch_database(t: RestoreState) -> Wanted:
    return for_part(t, DATABASE, SwitchedDatabase(t))


@step("ImportRealm", "Import the realm and its users", retry=PERSISTENT, undo_retry=PERSISTENT)
def import_realm(t: RestoreState) -> Wanted:
    return for_part(t, REALM, ImportedRealm(t))


@step("RecordSwitch", "Record the switch", no_return=True, retry=PERSISTENT)
def record_switch(t: RestoreState) -> Wanted:
    return [SwitchRecord(t)]


@step("ConnectToOwners", "Connect to the owners’ realm", part=Part.SHARED_OWNERS, optional=True)
def connect_to_owners(t: RestoreState) -> Wanted:
    if REALM not in t.creates:
        return Skip("The realm has the same place as before.")
    account = desired.shared_account.resources(t) if t.was_deleted or t.is_sandbox_run else []
    steps = (brokering.configure_identity_brokering, brokering.configure_tenant_client_scope)
    return [*account, *(each for one in steps for each in one.resources(t)), *([OwnerLink(t)] if account else [])]


@step("UpdateRealm", "Bring the realm up to date", optional=True)
def update_realm(t: RestoreState) -> Wanted:
    return [CaughtUpRealm(t)] if REALM in t.restores or t.changes_cell else Skip("The realm has not changed.")


@dataclass(frozen=True)
class LoginEnabled(Resource):
    """Lets the application into the tenant's database."""

    needs = (ERP_SERVER,)

    t: RestoreState = field(repr=False)

    def describe(self) -> str:
        return f"The application’s login to database {self.t.database.name}"

    async def ensure(self) -> Json:
        await self.t.database.set_login(True)
        return {}


def _opening(t: RestoreState, part: str, resource: Resource) -> Wanted:
    if part not in (*t.closes, *t.restores):
        return Skip(f"This run did not lock the {part}.")
    return Skip(f"The {part} was locked before this run.") if t.stays_locked(part) else [resource]


@step("EnableDatabaseLogin", "Enable the database login")
def enable_database_login(t: RestoreState) -> Wanted:
    return _opening(t, DATABASE, LoginEnabled(t))


@step("EnableRealm", "Enable the realm")
def enable_realm(t: RestoreState) -> Wanted:
    return _opening(t, REALM, RealmEnabled(t.own_realm))


LOCK = Phase("Lock", note_what_is_enabled, suspend, (disable_realm, disable_database_login))
OPEN = Phase("Open", connect_to_owners, update_realm, enable_database_login, enable_realm)
