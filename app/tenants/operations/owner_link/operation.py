"""Sending an owner their link again, and correcting the address to which it goes."""

from app import parsing
from app.access.roles import Permission
from app.blueprint.model import Blueprint
from app.saga.errors import Invalid, Permanent
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants.operation import Field, Operation, Preview
from app.tenants.operations.owner_link.saga import correct_owner_address, send_owner_link
from app.tenants.order import parse_field
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.owner_address import require_correctable
from app.tenants.records import TenantRecord
from app.tenants.spec import NO_MAIL, Origin, Spec, Stage


def _unless_it_has_an_owner(spec: Spec) -> str | None:
    if spec.is_sandbox:
        return NO_MAIL
    return None if spec.order.owner_email and spec.origin is not Origin.MIGRATED else "This tenant has no owner."


def _unless_ordered(spec: Spec) -> str | None:
    if spec.origin is Origin.ORDERED and not spec.is_sandbox:
        return None
    return _unless_it_has_an_owner(spec) or "This tenant was adopted. To give it another owner, choose “Change”."


def _address_field(blueprint: Blueprint, spec: Spec) -> list[Field]:
    return [Field("owner_email", blueprint.labels["owner_email"], spec.order.owner_email, required=True)]


async def _prepare_correction(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    blueprint, mistyped = engine.services.blueprint, tenant.order.owner_email
    values, errors = parsing.fields(
        ["owner_email"], lambda name, value: parse_field(name, value, blueprint), given, "a correction"
    )
    if errors or values["owner_email"] == mistyped:
        raise Invalid(errors or {"owner_email": "This is the address that the owner has already."})
    try:
        await require_correctable(await ExistingTenant.load(engine, tenant.spec, values))
    except Permanent as error:
        return Preview(obstacles=[f"{error.problem.cause} {error.problem.remedy}"])
    summary = [
        f"{values['owner_email']} becomes the owner’s address.",
        "It gets the welcome mail, and a link to set a password unless its account has one.",
        f"{mistyped} keeps no access to this tenant, even through a link that was mailed there.",
    ]
    return Preview(summary, inputs=values)


SEND_LINK = Operation(
    name="send-owner-link",
    saga=send_owner_link,
    permission=Permission.REPAIR,
    stages=[Stage.ACTIVE],
    unless=_unless_it_has_an_owner,
    label="Send the link",
    icon="mail",
    title="Send the owner of {} a link",
    description="The owner gets the welcome mail, and a new link to set a password unless they have a password.",
    confirm_label="Send the link",
    is_about_owner=True,
)
CORRECT_ADDRESS = Operation(
    name="correct-owner-address",
    saga=correct_owner_address,
    permission=Permission.ADMINISTER,
    stages=[Stage.ACTIVE],
    unless=_unless_ordered,
    fields=_address_field,
    prepare=_prepare_correction,
    label="Correct the address",
    icon="pencil",
    title="Correct the owner’s address for {}",
    description="A mistyped address can be corrected until the owner has set a password. "
    "To hand the tenant to another person, choose “Change” instead.",
    confirm_label="Correct and send the link",
    is_about_owner=True,
)
OPERATIONS = [SEND_LINK, CORRECT_ADDRESS]
