"""Reading and changing tenants' records."""

from dataclasses import asdict, dataclass, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB, insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.commit import Commit
from app.saga.errors import NotFound
from app.saga.resource import Resource
from app.saga.run import Json, Run
from app.saga.status import FINAL
from app.saga.storage import run_store
from app.saga.storage.tables import runs
from app.tenants import overrides
from app.tenants.order import Order
from app.tenants.price import Quote
from app.tenants.spec import DatabaseSource, DatabaseSpec, Origin, Spec, Stage, realm_in
from app.tenants.sso import Provider
from app.tenants.tables import tenants

# The runs of these five are keyed by the tenant's id.
PROVISION_TENANT, PROVISION_ERP, MIGRATE_TENANT = "provision-tenant", "provision-erp", "migrate-tenant"
ADOPT_TENANT, COPY_TENANT = "adopt-tenant", "copy-tenant"

REPAIR_TENANT, DELETE_FORMER_COPY, ROTATE_SECRETS = "repair-tenant", "delete-former-copy", "rotate-secrets"
RESTORE_TENANT, MOVE_TENANT = REPLACING = "restore-tenant", "move-tenant"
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

_BY_ID = sa.select(tenants).where(tenants.c.id == sa.bindparam("tenant_id"))
_LOCK = _BY_ID.with_for_update(key_share=True)
_creates_one = sa.or_(*(runs.c.saga == saga for saga in (PROVISION_TENANT, MIGRATE_TENANT, ADOPT_TENANT, COPY_TENANT)))
_FIRST_RUN = run_store.select_runs.where(_creates_one, runs.c.key == sa.bindparam("key"))


@dataclass(frozen=True)
class TenantRecord:
    """A tenant's row: its spec, and what has happened to it."""

    spec: Spec
    run_id: UUID  # of its latest run
    checkout_id: UUID
    web_client_id: str | None
    mobile_client_id: str | None
    created_at: datetime
    activated_at: datetime | None
    suspended_at: datetime | None
    released_at: datetime | None
    has_inventory: bool
    revision: int
    awaits_room: bool
    sandbox_of: UUID | None = None
    expires_at: datetime | None = None

    @property
    def id(self) -> UUID:
        return self.spec.tenant_id

    @property
    def order(self) -> Order:
        return self.spec.order

    @property
    def stage(self) -> Stage:
        return self.spec.stage

    @property
    def subdomain(self) -> str:
        return self.order.subdomain

    @property
    def realm(self) -> str:
        """The name of its realm. Only an adopted one can differ from the subdomain."""
        return realm_in(self.spec.facts, self.subdomain)

    @property
    def cell(self) -> str | None:
        """The name of its cell, or None until there is room for it."""
        return None if self.awaits_room else self.order.cell

    @property
    def database(self) -> str:
        """The name that its database has, or would have."""
        return self.spec.database.name_for(self.subdomain)


def as_tenant(row: sa.Row[Any]) -> TenantRecord:
    spec = Spec(
        tenant_id=row.id,
        order=Order(**{each.name: getattr(row, each.name) for each in fields(Order)}),
        origin=Origin(row.origin),
        database=DatabaseSpec(DatabaseSource(row.database_source), row.existing_database, row.database_prefix),
        parts=frozenset(row.parts),
        stage=Stage(row.stage),
        is_suspended=row.suspended_at is not None,
        provision_version=row.provision_version,
        facts=row.facts,
        overrides=overrides.from_json(row.overrides),
        sso=row.sso and Provider(**row.sso),
        domains=row.domains,
        is_sandbox=row.sandbox_of is not None,
        trial_ends_at=row.trial_ends_at,
        is_suspended_by_billing=row.suspended_at is not None and row.suspended_at == row.billing_suspended_at,
    )
    return TenantRecord(spec, **{each.name: getattr(row, each.name) for each in fields(TenantRecord)[1:]})


async def create(db: AsyncConnection, spec: Spec, checkout_id: UUID, awaits_room: bool = False) -> bool:
    """Stores a new tenant. Returns False if a live one has its subdomain or its database."""
    new = insert(tenants).values(
        id=spec.tenant_id,
        **asdict(spec.order),
        origin=spec.origin,
        database_source=spec.database.source,
        existing_database=spec.database.existing_name,
        database_prefix=spec.database.prefix,
        parts=sorted(spec.parts),
        provision_version=spec.provision_version,
        facts=spec.facts,
        overrides=[each.as_json() for each in spec.overrides],
        checkout_id=checkout_id,
        awaits_room=awaits_room,
        trial_ends_at=spec.trial_ends_at,
        billing_due_at=spec.trial_ends_at and sa.func.now(),
    )
    return (await db.execute(new.on_conflict_do_nothing().returning(tenants.c.id))).first() is not None


async def find(db: AsyncConnection, **having: object) -> TenantRecord | None:
    """Returns the tenant that has these values. Of several, it is the live one, or else the newest."""
    query = sa.select(tenants).filter_by(**having)
    row = (await db.execute(query.order_by(tenants.c.released_at.desc().nulls_first()).limit(1))).first()
    return as_tenant(row) if row else None


async def by_subdomain(db: AsyncConnection, subdomain: str) -> TenantRecord:
    tenant = await find(db, subdomain=subdomain.lower()) if subdomain.isprintable() else None
    if tenant is None:
        raise NotFound(f"There is no tenant “{subdomain[:63]}”.")
    return tenant


async def with_domain(db: AsyncConnection, host: str) -> TenantRecord | None:
    """Returns the live tenant that has this domain of its own."""
    query = sa.select(tenants).where(tenants.c.domains.contains([host]), tenants.c.released_at.is_(None))
    return as_tenant(row) if (row := (await db.execute(query)).first()) else None


async def by_id(db: AsyncConnection, tenant_id: UUID, *, lock: bool = False) -> TenantRecord:
    return as_tenant((await db.execute(_LOCK if lock else _BY_ID, {"tenant_id": tenant_id})).one())


async def live_among(db: AsyncConnection, subdomains: list[str]) -> dict[str, TenantRecord]:
    among = tenants.c.subdomain == sa.any_(sa.cast(subdomains, sa.ARRAY(sa.Text)))
    rows = await db.execute(sa.select(tenants).where(among, tenants.c.released_at.is_(None)))
    return {row.subdomain: as_tenant(row) for row in rows}


async def live_of_owners(db: AsyncConnection, emails: list[str]) -> list[TenantRecord]:
    among = tenants.c.owner_email == sa.any_(sa.cast(emails, sa.ARRAY(sa.Text)))
    query = sa.select(tenants).where(among, tenants.c.released_at.is_(None)).order_by(tenants.c.created_at)
    return [as_tenant(row) for row in await db.execute(query)]


async def first_run_of(db: AsyncConnection, tenant_id: UUID) -> Run:
    """Returns the run that created the tenant. Both are stored in one transaction, so there always is one."""
    return run_store.as_run((await db.execute(_FIRST_RUN, {"key": str(tenant_id)})).one())


async def of_run(db: AsyncConnection, run: Run) -> TenantRecord | None:
    return await find(db, id=run.tenant_id) if run.tenant_id else None


async def latest_run_after(db: AsyncConnection, run: Run) -> UUID | None:
    tenant = await of_run(db, run)
    return tenant.run_id if tenant else None


async def provisioning_run(db: AsyncConnection, tenant_id: UUID | str) -> Run | None:
    return await run_store.find(db, PROVISION_TENANT, str(tenant_id))


async def erp_run(db: AsyncConnection, tenant_id: UUID | str) -> Run | None:
    return await run_store.find(db, PROVISION_ERP, str(tenant_id))


async def unfinished_runs(db: AsyncConnection, tenant_id: UUID, *sagas: str) -> list[Run]:
    ours = (runs.c.tenant_id == tenant_id) & runs.c.saga.in_(sagas) & runs.c.status.not_in(FINAL)
    return [run_store.as_run(row) for row in await db.execute(run_store.select_runs.where(ours))]


def quote_of(run: Run) -> Quote:
    return Quote.model_validate(run.state["price"])


async def is_taken(db: AsyncConnection, subdomain: str) -> bool:
    return await find(db, subdomain=subdomain, released_at=None) is not None


async def is_database_taken(db: AsyncConnection, name: str) -> bool:
    """True if a live tenant has been migrated from this database, or has adopted it."""
    return await find(db, existing_database=name, released_at=None) is not None


async def add_facts(db: AsyncConnection, tenant_id: UUID, facts: Json) -> None:
    await update(db, tenant_id, facts=tenants.c.facts.concat(sa.type_coerce(facts, JSONB)))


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
