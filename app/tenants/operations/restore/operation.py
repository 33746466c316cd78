"""Restoring a backup: in place, for a deleted tenant, or into another cell when the tenant's own is lost."""

import asyncio
import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import sqlalchemy as sa

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.orchestration.scope import RESULT
from app.saga.errors import Invalid, Refused, StepError
from app.saga.run import TITLE, Json
from app.saga.running.engine import Engine, Tx
from app.tenants import lifecycle, records
from app.tenants.backups.records import DATABASE, REALM, Kind
from app.tenants.backups.stored import StoredBackup
from app.tenants.operation import Field, Input, Operation, Preview
from app.tenants.operations.restore import preview, target
from app.tenants.operations.restore.former_copy import SERVERS, parts_apart
from app.tenants.operations.restore.realm import FEDERATED
from app.tenants.operations.restore.saga import restore_tenant
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.tenants.spec import AS_BUILT, CLIENTS_ROTATION, IN_SERVICE, DatabaseSource, Spec, Stage
from app.wording import capitalised

_PROBE_SECONDS = 3
_CHOICES = {
    DATABASE: "Only the database",
    f"{DATABASE},{REALM}": "The database and the realm",
    REALM: "Only the realm: users, passwords and settings",
}


def _fields(blueprint: Blueprint, spec: Spec) -> list[Field]:
    choices = _CHOICES if spec.database.is_managed else {REALM: _CHOICES[REALM]}
    parts = Field("parts", "What to restore", next(iter(choices)), required=True, choices=choices)
    return [
        Field("backup", "Backup", required=True, input=Input.HIDDEN),
        *([] if spec.stage is Stage.DELETED else [parts]),
        *target.cell_field(blueprint, "Its own", "Another only if its own cell is lost."),
    ]


def _parse_parts(value: object) -> list[str]:
    listed = re.split(r"[\s,]+", value.strip()) if isinstance(value, str) else value
    if value is not None and not (isinstance(listed, list) and listed and all(e in (DATABASE, REALM) for e in listed)):
        raise ValueError(f"Must be a list of “{DATABASE}”, “{REALM}” or both.")
    return sorted(set(listed)) if isinstance(listed, list) else []


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    parsers: dict[str, Callable[[Any], Any]] = {"backup": target.parse_backup_id, "parts": _parse_parts}
    parsers |= {"cell": partial(target.parse_cell, blueprint=engine.services.blueprint)}
    values, errors = parsing.fields(parsers, lambda name, value: parsers[name](value), given, "a restore")
    if errors:
        raise Invalid(errors)
    backup, cell = await target.open_backup(engine, tenant, values["backup"]), values["cell"] or str(tenant.cell)
    if tenant.released_at:
        prepared = await _bringing_back(engine, tenant, backup, cell)
    elif cell != tenant.cell:
        prepared = await _into_another_cell(engine, tenant, backup, cell)
    else:
        prepared = await _in_place(engine, tenant, backup, values["parts"] or [DATABASE])
    restores, record = prepared.inputs["restores"], backup.record
    if lacking := [part for part in restores if part not in record.parts]:
        raise Invalid({"backup": f"This backup has no {lacking[0]}."})
    summary, obstacles = list(prepared.summary), list(prepared.obstacles)
    if record.kind == Kind.BEFORE_RESTORE:
        summary.insert(1, "That backup holds what an earlier restore replaced, so this undoes that restore.")
    if REALM in restores:
        summary += _about_the_realm(tenant, backup)
        obstacles += [FEDERATED] * (await backup.realm()).has_user_federation
    inputs = {"backup": str(record.id), "has_credentials": record.has_credentials, TITLE: f"Restore {record.name}"}
    return replace(prepared, summary=summary, obstacles=obstacles, inputs=prepared.inputs | inputs)


async def _in_place(engine: Engine, tenant: TenantRecord, backup: StoredBackup, parts: list[str]) -> Preview:
    old = new = tenant.spec
    if DATABASE in parts and not old.database.is_managed:
        raise Invalid(
            {"parts": f"Tenantry does not manage this tenant’s database, so it can restore only the {REALM}."}
        )
    if DATABASE in parts and old.database.source is DatabaseSource.ADOPTED:
        found = await (await ExistingTenant.load(engine, old)).database.look()
        new = old if found["role_name"] else target.with_own_database(old)  # The server has lost its roles too.
    summary = [
        f"The {' and the '.join(parts)} go{'' if parts[1:] else 'es'} back to {backup.record.name}.",
        *(f"The {part} stays as it is." for part in target.parts_of(old) if part not in parts),
        "The tenant stays suspended." if old.is_suspended else "The tenant is suspended for the time of the switch.",
        "Its present state is backed up first, so you can undo this by restoring that backup.",
        *target.about_the_database(old, new),
    ]
    if REALM in parts and not engine.services.keycloak_database_url(tenant.cell):
        summary.append("That backup will lack the present passwords, because Tenantry cannot read Keycloak’s database.")
    return Preview(summary, inputs=target.inputs_for(old, new, parts, parts, [DATABASE] * (new != old)))


async def _into_another_cell(engine: Engine, tenant: TenantRecord, backup: StoredBackup, cell: str) -> Preview:
    old = tenant.spec
    parts = [part for part in parts_apart(engine.services, tenant.cell, cell) if part in target.parts_of(old)]
    servers = engine.services.in_cell(tenant.cell).servers
    if all(await asyncio.gather(*(_answers(engine, servers[SERVERS[part]]) for part in parts))):
        raise Invalid({"cell": f"The cell {tenant.cell} answers. To change the cell without losing data, use “Move”."})
    new = replace(target.with_own_database(old) if DATABASE in parts else old, order=replace(old.order, cell=cell))
    issuer, reply = await preview.about_the_issuer(engine, tenant, cell)
    summary = [
        f"The {' and the '.join(parts)} of {backup.record.name} {'are' if parts[1:] else 'is'} restored in {cell}.",
        f"What has changed since is lost, because {tenant.cell} does not answer and cannot be backed up.",
        f"If {tenant.cell} comes back, Tenantry locks the copy there as soon as it can, and deletes it "
        f"{engine.services.blueprint.backups.former_copy_days:g} days later.",
        *issuer,
        *target.about_the_database(old, new),
    ]
    async with engine.db.connect() as db:
        why_not = await target.why_not_into(db, engine, tenant.id, cell)
    return Preview(
        summary,
        obstacles=[why_not] if why_not else [],
        inputs=target.inputs_for(old, new, parts, [], parts),
        before_start=partial(target.require_room, tenant.id, cell),
        reply=reply,
    )


async def _bringing_back(engine: Engine, tenant: TenantRecord, backup: StoredBackup, cell: str) -> Preview:
    old, parts = tenant.spec, target.parts_of(tenant.spec)
    async with engine.db.connect() as db:
        taken = [host for host in old.domains if await records.with_domain(db, host)]
        why_not = await target.why_not_into(db, engine, tenant.id, cell)
    # Its offboarding undid the blueprint's own steps, so it is due to get them as an adopted tenant would.
    new = replace(target.with_own_database(old), order=replace(old.order, cell=cell), provision_version=None)
    new = replace(new, domains=[host for host in old.domains if host not in taken])
    summary = [
        f"The deleted tenant comes back in {cell}, with the same id, from {backup.record.name}.",
        *(["It was suspended before its deletion, and comes back suspended."] if old.is_suspended else []),
        *(f"It does not get {host} back, which belongs to another tenant now." for host in taken),
        *(
            ["The blueprint’s own steps run again with the next roll-out or repair."]
            * bool(engine.services.blueprint.steps)
        ),
        *target.about_the_database(old, new),
    ]
    inputs = target.inputs_for(old, new, parts, [], parts) | {"was_deleted": True}
    return Preview(summary, obstacles=[why_not] if why_not else [], inputs=inputs, before_start=partial(_reopen, new))


async def _reopen(spec: Spec, tx: Tx) -> None:
    """Takes the subdomain back for a deleted tenant, which counts as suspended until its run ends."""
    await target.require_room(spec.tenant_id, str(spec.order.cell), tx)
    facts = {name: value for name, value in spec.facts.items() if not name.startswith((RESULT, AS_BUILT))}
    values: Json = {"released_at": None, "suspended_at": sa.func.now(), "expires_at": None, "facts": facts}
    values |= {"provision_version": None, "domains": list(spec.domains)}
    try:
        async with tx.db.begin_nested():
            await records.update(tx.db, spec.tenant_id, **values)
    except sa.exc.IntegrityError:
        raise Refused("Another tenant has taken this one’s subdomain or database, so it cannot come back.") from None
    await lifecycle.enter(tx, spec.tenant_id, Stage.SUSPENDED)


def _about_the_realm(tenant: TenantRecord, backup: StoredBackup) -> list[str]:
    lines = ["Users, their roles and their passwords are as they were then, and everybody has to sign in again."]
    if not backup.record.has_credentials:
        lines = [
            f"{capitalised(backup.record.name)} has no passwords. Each user who had one is mailed a link to set a new "
            "one, and sets up any one-time code again. The realm gets new signing keys."
        ]
    if backup.spec.get(CLIENTS_ROTATION) != tenant.spec.facts.get(CLIENTS_ROTATION):
        lines.append(
            "Client secrets that were rotated since do not come back. If the realm is gone, they are made anew."
        )
    if (owner := backup.spec["owner_email"]) != tenant.order.owner_email:
        lines.append(f"{owner} was the owner then, and gets an owner’s rights back. Check for drift afterwards.")
    return lines


async def _answers(engine: Engine, server: str) -> bool:
    try:
        await asyncio.wait_for(engine.dependencies[server].probe(), _PROBE_SECONDS)
    except (StepError, TimeoutError):
        return False
    return True


RESTORE = Operation(
    name="restore",
    saga=restore_tenant,
    permission=Permission.ADMINISTER,
    stages=[*IN_SERVICE, Stage.DELETED],
    fields=_fields,
    prepare=_prepare,
    add_details=preview.add_details,
    is_destructive=True,
    label="Restore",
    icon="undo-2",
    title="Restore {}",
    description="The tenant gets its data back from a backup. Nothing is replaced until that has been verified.",
    confirm_label="Restore",
    has_button=False,
)
OPERATIONS = [RESTORE]
