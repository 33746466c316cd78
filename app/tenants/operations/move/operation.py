"""Moving a tenant to another cell. The source is locked before the target exists, and is never opened again."""

from dataclasses import replace
from functools import partial

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.keycloak.copying.contents import USER_FEDERATION
from app.saga.definition import Phase, step
from app.saga.errors import Invalid
from app.saga.run import TITLE, Json
from app.saga.running.engine import Engine
from app.tenants import records
from app.tenants.backups import stored
from app.tenants.backups.records import DATABASE, REALM, Kind
from app.tenants.backups.taking import NewBackup
from app.tenants.operation import Field, Operation, Preview
from app.tenants.operations.restore import preview, steps, target
from app.tenants.operations.restore.former_copy import parts_apart
from app.tenants.operations.restore.realm import FEDERATED
from app.tenants.operations.restore.saga import Announcement, restore_tenant
from app.tenants.operations.restore.state import InSource, RestoreState
from app.tenants.operations.restore.steps import PERSISTENT, Wanted
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE, DatabaseSource, Spec


@step("BackUp", "Back up the tenant", retry=PERSISTENT)
def back_up(t: RestoreState) -> Wanted:
    return [InSource(NewBackup(t.engine, t.run, t.id, Kind.FOR_MOVE, t.source.database_spec.is_managed))]


@step("Completed", "Tell the application")
def moved(t: RestoreState) -> Wanted:
    return [Announcement(t, "moved")]


move_tenant = replace(
    restore_tenant,
    name=records.MOVE_TENANT,
    title="Move a tenant",
    phases=[
        steps.LOCK,
        Phase("Copy", back_up, steps.restore_database, steps.switch_database, steps.import_realm, steps.record_switch),
        steps.OPEN,
        Phase("Done", moved),
    ],
)


def _fields(blueprint: Blueprint, spec: Spec) -> list[Field]:
    others = {name: name for name in blueprint.cells if name != spec.order.cell}
    return [Field("cell", "To the cell", next(iter(others), None), required=True, choices=others)]


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    services, old, cell = engine.services, tenant.spec, _cell_in(given, engine.services.blueprint, tenant)
    stored.archives_of(services)
    apart = parts_apart(services, tenant.cell, cell)
    parts = [part for part in apart if part in target.parts_of(old)]
    new = replace(target.with_own_database(old) if DATABASE in parts else old, order=replace(old.order, cell=cell))
    issuer, reply = await preview.about_the_issuer(engine, tenant, cell)
    summary = [
        "The tenant stays suspended." if old.is_suspended else "The tenant is suspended until the move has ended.",
        *(f"Its {part} is copied to {cell}, and verified." for part in parts),
        *(
            f"Its {part} stays, since both cells use one server for it."
            for part in target.parts_of(old)
            if part not in parts
        ),
        *(["Users keep their ids and passwords, and have to sign in again."] if REALM in parts else []),
        *issuer,
        *target.about_the_database(old, new),
    ]
    if parts:
        days = services.blueprint.backups.former_copy_days
        summary.append(f"What is left in {tenant.cell} stays locked, and is deleted after {days:g} days.")
    async with engine.db.connect() as db:
        obstacles = [await target.why_not_into(db, engine, tenant.id, cell)]
    if DATABASE in apart and old.database.source is DatabaseSource.LEGACY:
        obstacles.append("Tenantry does not manage this tenant’s database, so it cannot take it to another server.")
    if REALM in parts:
        obstacles.append(await _why_not_the_realm(engine, tenant))
    return Preview(
        summary,
        obstacles=[each for each in obstacles if each],
        inputs=target.inputs_for(old, new, parts, target.parts_of(old), parts) | {TITLE: f"Move to {cell}"},
        before_start=partial(target.require_room, tenant.id, cell),
        reply=reply,
    )


def _cell_in(given: Json, blueprint: Blueprint, tenant: TenantRecord) -> str:
    def parse(name: str, value: object) -> str:
        if (cell := parsing.required(target.parse_cell(value, blueprint) or "")) == tenant.cell:
            raise ValueError(f"The tenant is in {cell} already.")
        return cell

    values, errors = parsing.fields(["cell"], parse, given, "a move")
    if errors:
        raise Invalid(errors)
    return values["cell"]


async def _why_not_the_realm(engine: Engine, tenant: TenantRecord) -> str | None:
    if not engine.services.keycloak_database_url(tenant.cell):
        return (
            f"Users would lose their passwords, because Tenantry cannot read Keycloak’s database in {tenant.cell}. "
            "Set TENANTRY_KEYCLOAK_DATABASE_URL, or the cell’s keycloak_database_url."
        )
    t = await ExistingTenant.load(engine, tenant.spec)
    if not await t.own_realm.ours():
        return "Its realm is gone. Restore it from a backup first."
    return FEDERATED if await t.realm.get("components", type=USER_FEDERATION) else None


MOVE = Operation(
    name="move",
    saga=move_tenant,
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    fields=_fields,
    prepare=_prepare,
    label="Move",
    icon="arrow-right",
    title="Move {}",
    description="The tenant is suspended, copied to another cell, verified and opened there.",
    confirm_label="Move",
    has_button=False,
)
OPERATIONS = [MOVE]
