"""Backing up a tenant. Its run changes nothing, so it is in no other run's way."""

from datetime import timedelta

from app.access.roles import Permission
from app.saga.authority import Rule
from app.saga.definition import Phase, Saga, step
from app.saga.resource import Resource
from app.saga.run import TITLE, Json
from app.saga.running.engine import Engine
from app.saga.status import Action
from app.tenants import records
from app.tenants.backups import stored, taking
from app.tenants.backups.records import Kind
from app.tenants.backups.taking import NewBackup
from app.tenants.operation import Operation, Preview
from app.tenants.provision.state import TenantState
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE, DatabaseSource


@step("BackUp", "Take the backup, and read it back")
def back_up(t: TenantState) -> list[Resource]:
    return [NewBackup(t.engine, t.run, t.id, Kind(t.get("kind")), t.database_spec.is_managed)]


back_up_tenant: Saga[TenantState] = Saga(
    "back-up-tenant",
    "Back up a tenant",
    version=1,
    state=TenantState,
    timeout=timedelta(days=2),
    searchable=records.SEARCHABLE,
    actions={
        Action.COMPENSATE: Rule(means="The run ends without a backup.", afterwards="The backup was called off."),
        Action.ABANDON: Rule(means="The run ends without a backup.", afterwards="No backup was taken."),
    },
    phases=[Phase("Back up", back_up)],
)
SCHEDULED = Preview(inputs={"kind": Kind.SCHEDULED, TITLE: "Scheduled backup"})


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    stored.archives_of(engine.services)
    summary = [BACK_UP.description, f"It is kept for {engine.services.blueprint.backups.keep_days:g} days."]
    if not engine.services.keycloak_database_url(tenant.cell):
        summary.append(taking.NO_PASSWORDS)
    if tenant.spec.database.source in (DatabaseSource.EXTERNAL, DatabaseSource.LEGACY):
        summary.append(taking.NOT_OURS)
    return Preview(summary, inputs={"kind": Kind.REQUESTED, TITLE: "Back up"})


BACK_UP = Operation(
    name="back-up",
    route=("POST", "backups"),
    saga=back_up_tenant,
    permission=Permission.REPAIR,
    stages=IN_SERVICE,
    only_reads=True,
    prepare=_prepare,
    label="Back up now",
    icon="database",
    title="Back up {}",
    description="Tenantry copies the tenant to the backup store, and reads the copy back. The tenant keeps running.",
    confirm_label="Back up",
    has_button=False,
)
OPERATIONS = [BACK_UP]
