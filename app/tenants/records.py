"""Reading and changing tenants' records."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint import parts
from app.erp.server import database_name
from app.saga.commit import Commit
from app.saga.errors import NotFound
from app.saga.resource import Resource
from app.saga.run import NOTE, Json, Run
from app.saga.storage import run_store
from app.saga.storage.tables import runs
from app.tenants.order import Order
from app.tenants.price import Quote
from app.tenants.tables import tenants

# The runs of these four are keyed by the tenant's id.
PROVISION_TENANT, PROVISION_ERP, MIGRATE_TENANT = "provision-tenant", "provision-erp", "migrate-tenant"
ADOPT_TENANT = "adopt-tenant"
REPAIR_TENANT, OFFBOARD_TENANT, INVITE_USERS = "repair-tenant", "offboard-tenant", "invite-users"
SUSPEND_TENANT, RESUME_TENANT, CHANGE_TENANT = "suspend-tenant", "resume-tenant", "change-tenant"
SEARCHABLE = (
    "subdomain",
    "company_name_en",
    "company_name_ar",
    "owner_name",
    "owner_email",
    "invoice_number",
    "tenant_id",
    "own_fields",
)
TENANT_SAGAS = frozenset(
    {PROVISION_TENANT, PROVISION_ERP, MIGRATE_TENANT, REPAIR_TENANT, OFFBOARD_TENANT, INVITE_USERS}
    | {ADOPT_TENANT, SUSPEND_TENANT, RESUME_TENANT, CHANGE_TENANT}
)

_BY_ID = sa.select(tenants).where(tenants.c.id == sa.bindparam("tenant_id"))
_LOCK = _BY_ID.with_for_update(key_share=True)
_begins_one = sa.or_(*(runs.c.saga == saga for saga in (PROVISION_TENANT, MIGRATE_TENANT, ADOPT_TENANT)))
_FIRST_RUN = run_store.select_runs.where(_begins_one, runs.c.key == sa.bindparam("key"))


@dataclass(frozen=True)
class Tenant:
    id: UUID
    order: Order
    run_id: UUID
    checkout_id: UUID
    legacy_database: str | None
    web_client_id: str | None
    mobile_client_id: str | None
    created_at: datetime
    activated_at: datetime | None
    released_at: datetime | None
    has_inventory: bool = True
    suspended_at: datetime | None = None
    revision: int = 0
    facts: Json = field(default_factory=dict, hash=False)
    is_adopted: bool = False
    adopted_database: str | None = None
    awaits_room: bool = False

    @property
    def subdomain(self) -> str:
        return self.order.subdomain

    @property
    def cell(self) -> str | None:
        """None until there is room for it."""
        return None if self.awaits_room else self.order.cell

    @property
    def database(self) -> str:
        return self.legacy_database or self.adopted_database or database_name(self.subdomain)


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
        raise NotFound(f"There is no tenant “{subdomain[:63]}”.")
    return tenant


async def by_id(db: AsyncConnection, tenant_id: UUID, *, lock: bool = False) -> Tenant:
    return as_tenant((await db.execute(_LOCK if lock else _BY_ID, {"tenant_id": tenant_id})).one())


async def live_among(db: AsyncConnection, subdomains: list[str]) -> dict[str, Tenant]:
    among = tenants.c.subdomain == sa.any_(sa.cast(subdomains, sa.ARRAY(sa.Text)))
    rows = await db.execute(sa.select(tenants).where(among, tenants.c.released_at.is_(None)))
    return {row.subdomain: as_tenant(row) for row in rows}


async def first_run(db: AsyncConnection, tenant: Tenant) -> Run:
    return await first_run_of(db, tenant.id)


async def first_run_of(db: AsyncConnection, tenant_id: UUID) -> Run:
    """There is one, since it is created in the tenant's own transaction."""
    return run_store.as_run((await db.execute(_FIRST_RUN, {"key": str(tenant_id)})).one())


def known_of(tenant: Tenant, first: Run) -> Json:
    """The state with which a later run begins: all that the first came to know, as it stands now."""
    known = {key: value for key, value in first.state.items() if not key.startswith(NOTE)}
    return known | asdict(tenant.order) | tenant.facts | {"suspended": tenant.suspended_at is not None}


async def of_run(db: AsyncConnection, run: Run) -> Tenant | None:
    return await find(db, id=run.state["tenant_id"]) if run.saga in TENANT_SAGAS else None


async def latest_run_after(db: AsyncConnection, run: Run) -> UUID | None:
    tenant = await of_run(db, run)
    return tenant.run_id if tenant else None


async def provisioning_run(db: AsyncConnection, tenant_id: UUID | str) -> Run | None:
    return await run_store.find(db, PROVISION_TENANT, str(tenant_id))


async def erp_run(db: AsyncConnection, tenant_id: UUID | str) -> Run | None:
    return await run_store.find(db, PROVISION_ERP, str(tenant_id))


def parts_of(run: Run) -> Collection[str]:
    """Those with which the tenant was built."""
    built_with: Collection[str] = run.state.get("parts", parts.DEFAULT)
    return built_with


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

    async def record(self, tx: Commit) -> Json:
        await update(tx.db, self.tenant_id, **self.values)
        return {}

    async def unrecord(self, tx: Commit) -> None:
        await update(tx.db, self.tenant_id, **dict.fromkeys(self.values))
