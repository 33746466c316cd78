"""Previews a change, and starts it."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any
from uuid import uuid4

from sqlalchemy.ext.asyncio import AsyncConnection

from app import parsing
from app.blueprint.fields import PART_OF
from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.saga.errors import Invalid, Refused
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.tenants import lifecycle, records
from app.tenants.change.following import differing
from app.tenants.change.state import Changing
from app.tenants.fleet import drift
from app.tenants.order import parse_field
from app.tenants.price import money, quote
from app.tenants.records import Tenant
from app.wording import shown, some_of

_OF_THE_OWNER = ("owner_name", "owner_email", "phone")


def changeable(blueprint: Blueprint, tenant: Tenant, run: Run) -> list[str]:
    """`run` is any of the tenant's."""
    never = ("subdomain", "payment", "cell", *((*_OF_THE_OWNER, "package") if tenant.legacy_database else ()))
    parts = {"", *records.parts_of(run)}
    return [name for name in blueprint.labels if name not in never and PART_OF.get(name, "") in parts]


async def preview(engine: Engine, tenant: Tenant, given: Mapping[str, Any]) -> list[str]:
    """A sentence for each thing that would happen."""
    async with engine.snapshot() as db:
        await lifecycle.require_free_for(records.CHANGE_TENANT, db, tenant)
        first = await records.first_run(db, tenant)
        state = records.known_of(tenant, first) | await _new_state(engine, db, tenant, given)
    t, labels = Changing(replace(first, state=state), engine), engine.services.blueprint.labels
    old, new = (each.run.state | each.run.state["own_fields"] for each in (t.before, t))
    lines = [
        f"{labels[n]}: from {shown(old.get(n))} to {shown(new.get(n))}." for n in labels if old.get(n) != new.get(n)
    ]
    if things := [each.what for each in differing(t, t.before)]:
        lines.append(f"In the realm, these follow: {some_of(things)}.")
    if t.changes("owner_email"):
        lines.append(f"{t.owner_email} gets an account, an owner’s rights and the welcome mail.")
    elif t.changes("owner_name"):
        lines.append("The same account stays the owner’s. Only another address hands the tenant over.")
    if former := t.former.get("owner_email"):
        lines.append(f"{former} loses admin rights and sessions, and keeps the account and any other tenants.")
    if t.former.get("package"):
        lines.append("The present subscription ends. Nothing is refunded.")
    if t.changes("package") and t.package:
        lines.append(f"An invoice for {money(t.quote.total, t.quote.currency)} is issued.")
    return lines


async def start(engine: Engine, tenant: Tenant, given: Mapping[str, Any], request: Request) -> Run:
    async with engine.transaction() as tx:
        tenant = await lifecycle.hold(tx.db, tenant.id)
        await lifecycle.require_free_for(records.CHANGE_TENANT, tx.db, tenant)
        extra = await _new_state(engine, tx.db, tenant, given) | await drift.more_state(tx.db, tenant)
        return await lifecycle.start(tx, tenant.id, records.CHANGE_TENANT, extra, request)


async def _new_state(engine: Engine, db: AsyncConnection, tenant: Tenant, given: Mapping[str, Any]) -> Json:
    blueprint, first, old = engine.services.blueprint, await records.first_run(db, tenant), asdict(tenant.order)
    if not tenant.has_inventory:
        raise Refused("This tenant is from before the inventory. Check it for drift first.")
    values = _parsed(blueprint, tenant, changeable(blueprint, tenant, first), given)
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
        price = quote(blueprint, changed["package"]).model_copy(update={"setup": None})
        state |= {"price": price.model_dump(mode="json"), "checkout_id": str(uuid4())}
    return state


def _parsed(blueprint: Blueprint, tenant: Tenant, names: list[str], given: Mapping[str, Any]) -> Json:
    """What is as it was is let be, also where the blueprint would no longer take it."""
    now = tenant.order.flat()
    other = {
        name: value for name, value in given.items() if name not in names or (value or None) != (now.get(name) or None)
    }
    values, errors = parsing.fields(
        [name for name in names if name in other],
        lambda name, value: parse_field(name, value, blueprint),
        other,
        "a change",
    )
    if errors:
        raise Invalid(errors)
    return values
