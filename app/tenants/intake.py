"""Takes an order: one tenant and one run for each subdomain, however many requests race."""

from dataclasses import asdict
from uuid import uuid4

from sqlalchemy.dialects.postgresql import insert

from app.blueprint.parts import Part
from app.saga.errors import Invalid, Refused
from app.saga.running.engine import Tx
from app.saga.storage import audit
from app.tenants import placement, records
from app.tenants.order import Order
from app.tenants.price import quote
from app.tenants.records import Tenant
from app.tenants.tables import tenants


class Taken(Refused):
    def __init__(self, subdomain: str) -> None:
        super().__init__(f"The subdomain “{subdomain}” belongs to a tenant with other details.")
        self.errors = {"subdomain": f"“{subdomain}” is taken."}


async def submit(tx: Tx, order: Order, actor: str) -> tuple[Tenant, bool]:
    """The tenant, and whether it is new. The same order again finds the first."""
    tenant_id, checkout_id, blueprint = uuid4(), uuid4(), tx.engine.services.blueprint
    cell = await placement.choose(tx, order.cell)
    values = asdict(order) | {"cell": cell or order.cell, "awaits_room": cell is None}
    new = insert(tenants).values(id=tenant_id, checkout_id=checkout_id, **values)
    is_new = (await tx.db.execute(new.on_conflict_do_nothing().returning(tenants.c.id))).first() is not None
    if is_new:
        if errors := placement.why_closed(tx.engine.services.cells, order.cell):
            raise Invalid(errors)
        ids = {
            "tenant_id": tenant_id,
            "checkout_id": checkout_id,
            "company_id": uuid4(),
            "branch_id": uuid4(),
        }
        state = values | {name: str(value) for name, value in ids.items()}
        state |= {"parts": sorted(blueprint.parts), "blueprint_version": blueprint.version}
        if blueprint.has(Part.BILLING):
            state["price"] = quote(blueprint, order.package).model_dump(mode="json")
        run, _ = await tx.start(records.PROVISION_TENANT, str(tenant_id), state, subject=order.subdomain)
        await records.update(tx.db, tenant_id, run_id=run.id)
        await audit.record(tx.db, actor, "submit", run)
        if cell is None:
            await placement.alert(tx, run, order.cell)
    tenant = await records.by_subdomain(tx.db, order.subdomain)
    if not tenant.order.is_repeated_by(order):
        raise Taken(order.subdomain)
    return tenant, is_new
