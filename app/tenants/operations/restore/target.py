"""Works out where a run builds the tenant, and whether it can."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app import parsing
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.database.connect import advisory_lock
from app.saga.errors import Invalid, NotFound, Permanent, Refused
from app.saga.run import TITLE, Json
from app.saga.running.engine import Engine, Tx
from app.tenants import placement, records
from app.tenants.backups.records import DATABASE, REALM
from app.tenants.backups.stored import StoredBackup
from app.tenants.operation import Field
from app.tenants.operations.restore import former_copy
from app.tenants.records import TenantRecord
from app.tenants.spec import DatabaseSource, Spec


def cell_field(blueprint: Blueprint, otherwise: str, hint: str = "") -> list[Field]:
    choices = {"": otherwise} | {name: name for name in blueprint.cells}
    return [Field("cell", "Cell", choices=choices, hint=hint)] if blueprint.cells[1:] else []


def parse_cell(value: object, blueprint: Blueprint) -> str | None:
    if (name := parsing.code(parsing.line(value))) and name not in blueprint.cells:
        raise ValueError(f"Must be one of: {', '.join(blueprint.cells)}.")
    return name or None


def parse_backup_id(value: object) -> UUID:
    text = parsing.required(parsing.line(value))
    with suppress(ValueError):
        return UUID(text)
    raise ValueError("Must be the id of one of the tenant’s backups.")


async def open_backup(engine: Engine, tenant: TenantRecord, backup_id: UUID) -> StoredBackup:
    """Opens the backup that a request names, or refuses the request."""
    try:
        return await StoredBackup.open(engine.services, tenant.id, backup_id)
    except NotFound as error:
        raise Invalid({"backup": str(error)}) from None
    except Permanent as error:
        raise Refused(f"{error.problem.cause} {error.problem.remedy}") from None


def parts_of(spec: Spec) -> list[str]:
    return [DATABASE, REALM] if spec.database.is_managed else [REALM]


def with_own_database(spec: Spec) -> Spec:
    """Returns the spec with a database and a role of Tenantry's making, in the place of adopted ones."""
    if spec.database.source is not DatabaseSource.ADOPTED:
        return spec
    database = replace(spec.database, source=DatabaseSource.CREATED, existing_name=None)
    return replace(spec, database=database, parts=spec.parts - {Part.SEED})


def inputs_for(old: Spec, new: Spec, restores: Sequence[str], closes: Sequence[str], creates: Sequence[str]) -> Json:
    """Returns the inputs of a `RestoreState`."""
    before = old.as_state()
    changed = {name: value for name, value in new.as_state().items() if value != before[name]}
    parts = {"restores": sorted(restores), "closes": sorted(closes), "creates": sorted(creates)}
    return changed | parts | {"former": {name: before[name] for name in changed}}


def about_the_database(old: Spec, new: Spec) -> list[str]:
    if old.database == new.database:
        return []
    name = new.database.name_for(new.order.subdomain)
    return [f"The adopted database becomes {name}, with a new login. The application must take it from the catalog."]


async def why_not_into(db: AsyncConnection, engine: Engine, tenant_id: UUID, cell: str) -> str | None:
    """Says why a cell cannot take the tenant now."""
    usage = next(each for each in await placement.fills(db, engine.services.cells) if each.cell.name == cell)
    if not usage.takes_one:
        return f"The cell {cell} is {'full' if usage.cell.settings.open else 'closed to new tenants'}."
    for run in await records.unfinished_runs(db, tenant_id, records.DELETE_FORMER_COPY):
        if set(run.state["deletes"]) - set(former_copy.parts_apart(engine.services, run.state["cell"], cell)):
            return (
                f"A former copy of this tenant is still on the servers of {cell}. "
                f"Open the run “{run.state[TITLE]}” ({run.id}) in its history, and choose “Delete now” first."
            )
    return None


async def require_room(tenant_id: UUID, cell: str, tx: Tx) -> None:
    await advisory_lock(tx.db, "tenantry.placement")
    if why := await why_not_into(tx.db, tx.engine, tenant_id, cell):
        raise Refused(why)
