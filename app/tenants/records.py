"""Reading and changing tenants' records."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.erp.server import database_name
from app.saga import store
from app.saga.engine import Tx
from app.saga.errors import NotFound
from app.saga.resource import Resource
from app.saga.run import Json, Run
from app.tenants.money import Quote
from app.tenants.order import Order
from app.tenants.tables import tenants

PROVISION_TENANT = "provision-tenant"  # its runs are keyed by the tenant's id
PROVISION_ERP = "provision-erp"  # likewise
SEARCHABLE = ("company_name_en", "company_name_ar", "owner_name", "owner_email", "invoice_number", "tenant_id")
TENANT_SAGAS = frozenset({PROVISION_TENANT, PROVISION_ERP})


@dataclass(frozen=True)
class Tenant:
    id: UUID
    order: Order
    run_id: UUID
    checkout_id: UUID
    web_client_id: str | None
    mobile_client_id: str | None
    created_at: datetime
    activated_at: datetime | None
    released_at: datetime | None

    @property
    def subdomain(self) -> str:
        return self.order.subdomain

    @property
    def database(self) -> str:
        return database_name(self.subdomain)


def as_tenant(row: sa.Row[Any]) -> Tenant:
    order = Order(**{each.name: getattr(row, each.name) for each in fields(Order)})
    return Tenant(
        order=order, **{each.name: getattr(row, each.name) for each in fields(Tenant) if each.name != "order"}
    )


async def find(db: AsyncConnection, **having: object) -> Tenant | None:
    """Of several, the live one, or else the newest."""
    query = sa.select(tenants).filter_by(**having)
    row = (await db.execute(query.order_by(tenants.c.released_at.desc().nulls_first()).limit(1))).first()
    return as_tenant(row) if row else None


async def by_subdomain(db: AsyncConnection, subdomain: str) -> Tenant:
    tenant = await find(db, subdomain=subdomain.lower()) if subdomain.isprintable() else None
    if tenant is None:
        raise NotFound(f"There is no tenant {subdomain[:63]!r}.")
    return tenant


async def of_run(db: AsyncConnection, run: Run) -> Tenant | None:
    return await find(db, id=run.state["tenant_id"]) if run.saga in TENANT_SAGAS else None


async def provisioning_run(db: AsyncConnection, tenant_id: UUID | str) -> Run | None:
    return await store.find(db, PROVISION_TENANT, str(tenant_id))


async def erp_run(db: AsyncConnection, tenant_id: UUID | str) -> Run | None:
    return await store.find(db, PROVISION_ERP, str(tenant_id))


def quote_of(run: Run) -> Quote:
    return Quote.model_validate(run.state["price"])


async def is_taken(db: AsyncConnection, subdomain: str) -> bool:
    return await find(db, subdomain=subdomain, released_at=None) is not None


async def update(db: AsyncConnection, tenant_id: UUID, **values: object) -> None:
    await db.execute(sa.update(tenants).where(tenants.c.id == tenant_id).values(values))


@dataclass(frozen=True)
class OnRecord(Resource):
    """Values on the tenant's record, which an undo clears."""

    tenant_id: UUID
    label: str
    values: Json

    def describe(self) -> str:
        return self.label

    async def record(self, tx: Tx) -> Json:
        await update(tx.db, self.tenant_id, **self.values)
        return {}

    async def unrecord(self, tx: Tx) -> None:
        await update(tx.db, self.tenant_id, **dict.fromkeys(self.values))
