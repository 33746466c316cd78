"""Changing a tenant's names, package, own fields or owner."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any
from uuid import uuid4

from app import parsing
from app.access.roles import Permission
from app.blueprint.fields import PART_OF
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.saga.errors import Invalid, Refused
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants.operation import Field, Operation, Preview
from app.tenants.operations.change import spec_change, updates
from app.tenants.operations.change.saga import change_tenant
from app.tenants.operations.change.state import REPLACES_INVOICE, ChangeState
from app.tenants.order import parse_field, required_in
from app.tenants.price import money, quote
from app.tenants.realm_variables import too_long
from app.tenants.records import TenantRecord
from app.tenants.spec import Origin, Spec, Stage
from app.tenants.subscription import provider
from app.wording import shown, some_of

_FIXED = ("subdomain", "payment", "cell")
_OF_THE_BUYER = ("owner_name", "owner_email", "phone", "package")
_AT_THE_PROVIDER = (
    "Its subscription at the payment provider goes on at the old price. Change it there and void the new invoice, "
    "or cancel it once the new invoice has been paid."
)
_BELONGS_TO = {"owner_name": "owner_email", "phone": "owner_email"}


def changeable_fields(blueprint: Blueprint, spec: Spec) -> list[Field]:
    has_no_buyer = spec.origin is Origin.MIGRATED or spec.is_sandbox  # who could be mailed or invoiced
    fixed = (*_FIXED, *(_OF_THE_BUYER if has_no_buyer else ()))
    names = [name for name in blueprint.labels if name not in fixed and PART_OF.get(name, "") in {"", *spec.parts}]
    choices = {each.name: {choice: choice for choice in each.choices} for each in blueprint.fields if each.choices}
    choices["package"] = {key: each.title for key, each in blueprint.packages.items()}
    choices["language"] = {"": "The default"} | blueprint.mail.language_names
    now, required = spec.order.with_defaults(blueprint).flat(), (*required_in(blueprint), *blueprint.defaults)
    return [
        Field(
            name, blueprint.labels[name], now.get(name), name in required, choices.get(name), _BELONGS_TO.get(name, "")
        )
        for name in names
    ]


async def _prepare(engine: Engine, tenant: TenantRecord, given: Json) -> Preview:
    inputs = _inputs(engine.services.blueprint, tenant, given)
    t = spec_change.state_for(engine, tenant, inputs)
    if t.overrides and (faults := t.new_faults):
        raise Refused(f"An override needs something that this change would take away. Drop it first. {faults[0]}")
    async with engine.db.connect() as db:
        is_subscribed = t.changes("package") and await provider.of_tenant(db, tenant.id)
    return Preview([*_summary(t), *([_AT_THE_PROVIDER] if is_subscribed else [])], inputs=inputs)


def _summary(t: ChangeState) -> list[str]:
    """Returns a sentence for each thing that would happen."""
    labels = t.blueprint.labels
    old, new = (each.all_values | each.own_fields for each in (t.before, t))
    lines = [
        f"{labels[n]}: from {shown(old.get(n))} to {shown(new.get(n))}." for n in labels if old.get(n) != new.get(n)
    ]
    lines += [*_overlay_lines(t), *spec_change.feature_lines(t)]
    if t.overlays == t.before.overlays and (resources := list(updates.scope_of(t).descriptions.values())):
        lines.append(f"These are updated in the realm: {some_of(resources)}.")
    if t.changes("owner_email"):
        lines.append(f"{t.owner_email} gets an account, an owner’s rights and the welcome mail.")
    elif t.changes("owner_name"):
        lines.append(
            "The same account stays the owner’s, and gets this name unless its holder has chosen another. "
            "Only another address hands the tenant over."
        )
    if former := t.former.get("owner_email"):
        lines.append(f"{former} loses admin rights and sessions, and keeps the account and any other tenants.")
    if t.former.get("package"):
        lines.append("The present subscription ends. Nothing is refunded.")
    if t.changes("package") and t.package:
        lines.append(f"An invoice for {money(t.quote.total, t.quote.currency)} is issued.")
    if t.all_values.get(REPLACES_INVOICE):
        lines.append("The trial goes on. The new invoice replaces the unpaid one, and is not mailed.")
    return lines


def _overlay_lines(t: ChangeState) -> Iterator[str]:
    for overlay in (each for each in t.blueprint.overlays if (each in t.overlays) != (each in t.before.overlays)):
        has_tables = overlay.tool and t.database_spec.is_managed
        if overlay in t.overlays:
            yield f"It gets the overlay {overlay.name}" + (
                ", whose migrations run in its database." if has_tables else "."
            )
        else:
            stays = " The tables that its migrations made stay, with their data, and get no further migrations."
            yield f"It loses the overlay {overlay.name}.{stays if has_tables else ''}"
    if t.overlays != t.before.overlays:
        yield from (f"This override stays: {each.sentence}" for each in t.overrides[:10])


def _inputs(blueprint: Blueprint, tenant: TenantRecord, given: Json) -> Json:
    """Returns the values that change, with their former ones, and the price of a new package."""
    old = asdict(tenant.order)
    if not tenant.has_inventory:
        raise Refused("An earlier release created this tenant. Choose “Check for drift” once before you change it.")
    values = _parsed(blueprint, tenant, [each.name for each in changeable_fields(blueprint, tenant.spec)], given)
    if errors := too_long(blueprint, tenant.order.flat() | values, among=values):
        raise Invalid(errors)
    own = old["own_fields"] | {each.name: values.pop(each.name) for each in blueprint.fields if each.name in values}
    values["own_fields"] = {name: value for name, value in own.items() if value}
    if values.get("owner_email", old["owner_email"]) != old["owner_email"]:
        if not (given.get("owner_name") and values.get("owner_name", old["owner_name"])):
            raise Invalid({"owner_name": "Is required with a new owner."})
        values.setdefault("phone", old["phone"] if "phone" in given else None)
    changed = {name: value for name, value in values.items() if value != old[name]}
    if not changed:
        raise Refused("No value was changed.")
    state = changed | {"former": {name: old[name] for name in changed}, "invoice_number": None}
    if changed.get("package") and blueprint.has(Part.BILLING):
        price = quote(blueprint, changed["package"])
        if tenant.spec.trial_ends_at:  # Nothing has been paid, so the new invoice takes the place of the order's.
            state[REPLACES_INVOICE] = True
        else:
            price = price.model_copy(update={"setup": None})
        state |= {"price": price.model_dump(mode="json"), "checkout_id": str(uuid4())}
    return state


def _parsed(blueprint: Blueprint, tenant: TenantRecord, names: list[str], given: Mapping[str, Any]) -> Json:
    """Validates the values that differ. One that stays is accepted, even if the blueprint would no longer take it."""
    now = tenant.order.with_defaults(blueprint).flat()
    other = {
        name: value for name, value in given.items() if name not in names or (value or None) != (now.get(name) or None)
    }
    values, errors = parsing.fields(
        [name for name in names if name in other],
        lambda name, value: parse_field(name, value, blueprint),
        other,
        "a change",
    )
    if values.get("owner_email") and "owner_name" in errors and not given["owner_name"]:
        errors["owner_name"] = "Another address means a new owner. Enter their name" + (
            ", and their phone number if you have it." if "phone" in names else "."
        )
    if errors:
        raise Invalid(errors)
    return values


CHANGE = Operation(
    name="change",
    saga=change_tenant,
    permission=Permission.ADMINISTER,
    stages=[Stage.ACTIVE],
    fields=changeable_fields,
    prepare=_prepare,
    add_details=spec_change.add_plan,
    label="Change",
    icon="pencil",
    title="Change {}",
    description="Any of the order’s fields can be changed, except the subdomain, the way of payment and the cell. "
    "Another e-mail address hands the tenant to a new owner.",
    confirm_label="Make the change",
)
OPERATIONS = [CHANGE]
