"""Takes an order: one tenant and one run for each subdomain, however many requests race."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from uuid import UUID, uuid4

from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint.model import Blueprint
from app.blueprint.parts import Part
from app.saga.errors import Invalid, Refused
from app.saga.run import Json
from app.saga.running.engine import Tx
from app.saga.storage import audit
from app.tenants import lifecycle, placement, records, trial
from app.tenants.order import Order
from app.tenants.price import quote
from app.tenants.records import TenantRecord
from app.tenants.services import Services
from app.tenants.spec import TRIAL, DatabaseSource, DatabaseSpec, Origin, Spec


class Taken(Refused):
    """A live tenant has the subdomain. `differing` has the labels of the fields in which its order differs."""

    def __init__(self, subdomain: str, differing: Sequence[str] = ()) -> None:
        details = f" These fields differ: {', '.join(differing)}." if differing else ""
        super().__init__(f"The subdomain “{subdomain}” belongs to a tenant with other details.{details}")
        self.errors = {"subdomain": f"“{subdomain}” is taken by another order.{details}"}


def customer_of(values: Mapping[str, Any]) -> tuple[str, str]:
    """Returns what two orders share if they are for the same company and owner, and so may be one order twice."""
    return " ".join(values["company_name_en"].casefold().split()), values["owner_email"]


async def subdomains_by_customer(db: AsyncConnection, emails: list[str]) -> dict[tuple[str, str], str]:
    """Returns the subdomain of a live tenant for each company that these owners have."""
    return {customer_of(each.order.flat()): each.subdomain for each in await records.live_of_owners(db, emails)}


async def check(db: AsyncConnection, services: Services, order: Order, wish: trial.Wish) -> TenantRecord | None:
    """Raises what `submit` would, and changes nothing. Returns the tenant, if this order has been taken before."""
    if tenant := await records.find(db, subdomain=order.subdomain, released_at=None):
        _require_repeat(services.blueprint, tenant, order, wish)
    elif errors := placement.why_closed(services.cells, order.cell):
        raise Invalid(errors)
    return tenant


async def submit(
    tx: Tx, order: Order, actor: str, wish: trial.Wish = trial.NO_TRIAL, tenant_id: UUID | None = None
) -> tuple[TenantRecord, bool]:
    """Returns the tenant, and whether it is new. The same order again finds the first."""
    engine, checkout_id = tx.engine, uuid4()
    blueprint, cell = engine.services.blueprint, await placement.choose(tx, order.cell)
    source = DatabaseSource.CREATED if blueprint.has(Part.ERP) else DatabaseSource.NONE
    spec = Spec(
        tenant_id or uuid4(),
        replace(order, cell=cell or order.cell),
        Origin.ORDERED,
        DatabaseSpec(source, prefix=blueprint.erp.prefix),
        blueprint.parts,
        provision_version=engine.newest[records.PROVISION_TENANT],
        trial_ends_at=wish.end_for(order, blueprint),
    )
    inputs: Json = {"checkout_id": str(checkout_id), "company_id": str(uuid4()), "branch_id": str(uuid4())}
    inputs |= {"awaits_room": cell is None, "blueprint_version": blueprint.version}
    if spec.trial_ends_at:
        inputs[TRIAL] = spec.trial_ends_at.isoformat()
    if blueprint.has(Part.BILLING):
        inputs["price"] = quote(blueprint, order.package).model_dump(mode="json")
    if run := await lifecycle.create(tx, spec, records.PROVISION_TENANT, inputs, checkout_id):
        if errors := placement.why_closed(engine.services.cells, order.cell):
            raise Invalid(errors)
        await audit.record(tx.db, actor, "submit", run)
        if cell is None:
            await placement.alert(tx, run, order.cell)
    tenant = await records.by_subdomain(tx.db, order.subdomain)
    _require_repeat(blueprint, tenant, order, wish)
    return tenant, run is not None


def _require_repeat(blueprint: Blueprint, tenant: TenantRecord, order: Order, wish: trial.Wish) -> None:
    differing = tenant.order.with_defaults(blueprint).differences_from(order.with_defaults(blueprint))
    labels = [blueprint.labels.get(name, name) for name in differing]
    if wish.named_end and wish.named_end != tenant.spec.trial_ends_at and wish.text != tenant.spec.facts.get(TRIAL):
        labels.append(trial.LABEL)
    if labels:
        raise Taken(order.subdomain, labels)
