"""Copying a tenant to a sandbox."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any
from uuid import uuid4

import sqlalchemy as sa

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.saga.errors import Invalid, Refused
from app.saga.operating.actions import Request
from app.saga.run import TITLE, Json, Run
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit
from app.tenants import lifecycle, records
from app.tenants.backups import stored
from app.tenants.backups.records import Backup
from app.tenants.operation import Field, Input, Operation, Preview
from app.tenants.operations.restore import target
from app.tenants.operations.restore.realm import FEDERATED
from app.tenants.operations.sandbox.saga import copy_tenant
from app.tenants.order import parse_field
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE, DatabaseSource, DatabaseSpec, Spec, Stage

MOST_DAYS = 3650
# The facts that the copied data depends on. The others are about invoices, or about what only the original has.
_FACTS = ("company_id", "branch_id", "erp_user_id", "erp_started_at", "shared_account_id", "groups")


def _fields(blueprint: Blueprint, spec: Spec) -> list[Field]:
    return [
        Field("backup", "Backup", input=Input.HIDDEN),
        Field("subdomain", "The sandbox’s subdomain", f"{spec.order.subdomain[:55]}-sandbox", required=True),
        Field("expires_in_days", "Days to keep it", hint="Empty is for good."),
        *target.cell_field(blueprint, "The same as the original"),
    ]


def _parse_days(value: object) -> float | None:
    text = str(value) if isinstance(value, int | float) and not isinstance(value, bool) else parsing.line(value)
    try:
        days = float(text) if text else None
    except ValueError:
        days = 0
    if days is not None and not 0 < days <= MOST_DAYS:
        raise ValueError(f"Must be a number of days above 0, and up to {MOST_DAYS:,}.")
    return days


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    blueprint = engine.services.blueprint
    stored.archives_of(engine.services)
    parsers: dict[str, Callable[[Any], Any]] = {
        "subdomain": lambda value: parse_field("subdomain", value, blueprint),
        "backup": lambda value: "backup" in given and target.parse_backup_id(value),
        "cell": partial(target.parse_cell, blueprint=blueprint),
        "expires_in_days": _parse_days,
    }
    values, errors = parsing.fields(parsers, lambda name, value: parsers[name](value), given, "a sandbox")
    if errors:
        raise Invalid(errors)
    spec, days = _spec_for(tenant.spec, values["subdomain"], values["cell"] or tenant.cell), values["expires_in_days"]
    async with engine.db.connect() as db:
        if await records.is_taken(db, spec.order.subdomain):
            raise Invalid({"subdomain": f"“{spec.order.subdomain}” belongs to another tenant."})
        obstacles = [await target.why_not_into(db, engine, spec.tenant_id, str(spec.order.cell))]
    parts, backup = target.parts_of(spec), None
    if values["backup"]:
        backup = await target.open_backup(engine, tenant, values["backup"])
        if lacking := [part for part in parts if part not in backup.record.parts]:
            raise Invalid({"backup": f"This backup has no {lacking[0]}."})
        obstacles += [FEDERATED] * (await backup.realm()).has_user_federation
    inputs = target.inputs_for(spec, spec, parts, [], parts) | {"former": {"cell": tenant.cell}}
    inputs |= {"sandbox_of": str(tenant.id), TITLE: f"Copy {tenant.subdomain} to a sandbox"}
    inputs |= {"backup": str(backup.record.id), "backup_was_chosen": True} if backup else {}
    return Preview(
        _summary(engine, tenant, spec, backup.record if backup else None, days),
        obstacles=[each for each in obstacles if each],
        start=partial(_start, tenant, spec, inputs, days),
        reply={"subdomain": spec.order.subdomain},
    )


def _spec_for(original: Spec, subdomain: str, cell: str | None) -> Spec:
    is_managed, spec = original.database.is_managed, target.with_own_database(original)
    return Spec(
        uuid4(),
        replace(spec.order, subdomain=subdomain, cell=cell, payment="offline"),
        spec.origin,
        spec.database if is_managed else DatabaseSpec(DatabaseSource.NONE),
        spec.parts - {Part.BILLING} - (set() if is_managed else {Part.ERP}),
        Stage.PROVISIONING,
        facts={name: value for name, value in spec.facts.items() if name in _FACTS},
        overrides=spec.overrides,
        is_sandbox=True,
    )


def _summary(engine: Engine, tenant: TenantRecord, spec: Spec, backup: Backup | None, days: float | None) -> list[str]:
    blueprint, name = engine.services.blueprint, spec.order.subdomain
    lines = [
        f"The sandbox {name} is made from {backup.name if backup else 'a new backup'} of {tenant.subdomain}.",
        "It has its own keys, client secrets and database login, and no invoice.",
        "Its realm sends no mail. The customer’s own identity providers and domains do not lead to it.",
    ]
    columns = [*blueprint.backups.user_id_columns]
    if {Part.ERP, Part.COMPANY} <= spec.parts:
        columns += ["users.identity_id", "every created_by and updated_by"]
    if columns and spec.database.is_managed:
        lines.append(f"Every user gets a new id, which is also written to {', '.join(columns)}.")
    else:
        lines.append("Every user gets a new id. The blueprint names no user_id_columns, so no data gets the new ids.")
    has_passwords = backup.has_credentials if backup else engine.services.keycloak_database_url(tenant.cell)
    lines.append("Users keep their passwords." if has_passwords else "Users have no passwords in it.")
    if tenant.spec.database.source in (DatabaseSource.EXTERNAL, DatabaseSource.LEGACY):
        lines.append("It has no database, because Tenantry does not manage the original’s.")
    if blueprint.steps:
        lines.append("The blueprint’s own steps run for it with the next roll-out or repair.")
    return [*lines, f"It is deleted after {days:g} days." if days else "It stays until someone offboards it."]


async def _start(original: TenantRecord, spec: Spec, inputs: Json, days: float | None, tx: Tx, request: Request) -> Run:
    await target.require_room(spec.tenant_id, str(spec.order.cell), tx)
    if (run := await lifecycle.create(tx, spec, copy_tenant.name, inputs)) is None:
        raise Refused(f"Another tenant has just taken the subdomain {spec.order.subdomain}.")
    expires_at = sa.func.now() + timedelta(days=days) if days else None
    await records.update(tx.db, spec.tenant_id, sandbox_of=original.id, expires_at=expires_at)
    await audit.record(tx.db, request.actor, copy_tenant.name, run, request.reason)
    detail = {"sandbox": spec.order.subdomain, "title": f"Copy to the sandbox {spec.order.subdomain}"}
    await audit.record(tx.db, request.actor, copy_tenant.name, original.subdomain, request.reason, detail, original.id)
    return run


COPY = Operation(
    name="copy",
    saga=copy_tenant,
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    only_reads=True,
    fields=_fields,
    prepare=_prepare,
    label="Copy to a sandbox",
    icon="blocks",
    title="Copy {} to a sandbox",
    description="A sandbox is a tenant of its own that begins with this one’s data, for trying things out.",
    confirm_label="Make the sandbox",
    has_button=False,
)
OPERATIONS = [COPY]
