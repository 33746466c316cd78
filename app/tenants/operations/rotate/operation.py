"""Rotating a tenant's secrets."""

import re
from dataclasses import replace
from uuid import uuid4

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.keycloak import client_secrets
from app.saga.errors import Invalid
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants.connection import confidential_clients
from app.tenants.operation import Field, Operation, Option, Preview
from app.tenants.operations.rotate.saga import CLIENTS, DATABASE, KINDS, rotate_secrets
from app.tenants.operations.suspension.operation import SUSPEND
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.tenants.spec import CLIENTS_ROTATION, DATABASE_ROTATION, IN_SERVICE, DatabaseSource, Spec
from app.wording import some_of

OVERLAP = Option("overlap", "Overlap, because nothing has leaked")
_CHOICES = {
    f"{DATABASE},{CLIENTS}": "Database and clients",
    DATABASE: "Only the database password",
    CLIENTS: "Only the client secrets",
}
_NO_POLICY = (
    "The client secrets cannot overlap, because the realm has no client policy that rotates secrets. "
    "Rotate them without an overlap, or rotate only the database password."
)


def _fields(blueprint: Blueprint, spec: Spec) -> list[Field]:
    choices = _CHOICES if spec.database.is_managed else {CLIENTS: _CHOICES[CLIENTS]}
    return [Field("secrets", "What to rotate", next(iter(choices)), required=True, choices=choices)]


def _parse_secrets(value: object) -> list[str]:
    listed = re.split(r"[\s,]+", value.strip()) if isinstance(value, str) else value
    if value is not None and not (isinstance(listed, list) and listed and all(each in KINDS for each in listed)):
        raise ValueError(f"Must be a list of “{DATABASE}”, “{CLIENTS}” or both.")
    return [each for each in KINDS if each in listed] if isinstance(listed, list) else []


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    typed, spec = {name: value for name, value in given.items() if name != OVERLAP.name}, tenant.spec
    values, errors = parsing.fields(["secrets"], lambda _, value: _parse_secrets(value), typed, "a rotation")
    if errors:
        raise Invalid(errors)
    rotates = values["secrets"] or (list(KINDS) if spec.database.is_managed else [CLIENTS])
    if DATABASE in rotates and not spec.database.is_managed:
        raise Invalid({"secrets": "Tenantry has no login to this tenant’s database, so it can rotate only clients."})
    overlap, obstacles = bool(given.get(OVERLAP.name)), []
    if overlap and CLIENTS in rotates:
        t = await ExistingTenant.load(engine, spec)
        if await confidential_clients(t, t.realm_name) and not await client_secrets.has_rotation_policy(t.realm):
            obstacles.append(_NO_POLICY)
    rotations = {{DATABASE: DATABASE_ROTATION, CLIENTS: CLIENTS_ROTATION}[each]: uuid4().hex for each in rotates}
    return Preview(
        [
            *(_about_the_database(spec, overlap) if DATABASE in rotates else []),
            "The application gets the event tenant.rotated, and must then ask the catalog again.",
        ],
        obstacles=obstacles,
        inputs={"rotates": rotates, "overlap": overlap} | rotations,
    )


def _about_the_database(spec: Spec, overlap: bool) -> list[str]:
    connections = "Open connections keep working." if overlap else "Its open connections are closed."
    lines = [f"The database login gets a new password, and the old one stops working at once. {connections}"]
    if spec.database.source is DatabaseSource.ADOPTED:
        lines.append("The roles that the database had before its adoption keep their passwords. Change those yourself.")
    return lines


async def _add_clients(engine: Engine, tenant: TenantRecord, prepared: Preview) -> Preview:
    if CLIENTS not in prepared.inputs["rotates"]:
        return prepared
    t = await ExistingTenant.load(engine, tenant.spec)
    names = sorted(each["clientId"] for each in await confidential_clients(t, t.realm_name))
    when = "when the realm’s policy says so" if prepared.inputs["overlap"] else "at once"
    lines = [f"These clients get new secrets, and the old ones stop working {when}: {some_of(names, 20)}."] * bool(
        names
    )
    if t.has(Part.SHARED_OWNERS):
        lines.append("The secret between the realm and the owners’ realm is replaced.")
    lines = lines or ["The blueprint gives this tenant no client with a secret."]
    lines.append(
        "Clients that the customer has added keep their secrets, and issued tokens stay valid until they expire."
    )
    return replace(prepared, summary=[*prepared.summary[:-1], *lines, prepared.summary[-1]])


ROTATE = Operation(
    name="rotate",
    saga=rotate_secrets,
    permission=Permission.ADMINISTER,
    stages=IN_SERVICE,
    interrupts=SUSPEND.interrupts,  # A leak is as urgent as a suspension.
    fields=_fields,
    options=[OVERLAP],
    prepare=_prepare,
    add_details=_add_clients,
    label="Rotate secrets",
    icon="rotate-cw",
    title="Rotate the secrets of {}",
    description="The tenant gets a new database password and new client secrets. The old ones never come back.",
    confirm_label="Rotate",
    has_button=False,
)
OPERATIONS = [ROTATE]
