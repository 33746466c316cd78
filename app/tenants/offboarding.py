"""offboard-tenant: shut out at once, deleted after a grace period during which an undo restores everything."""

from dataclasses import dataclass
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from app.erp.database import LoginDisabled, TenantDatabase
from app.keycloak.realms import RealmDisabled
from app.saga.actions import Request
from app.saga.definition import Phase, Saga, Skip, Wait, step
from app.saga.engine import Engine, Tx
from app.saga.errors import Transient
from app.saga.resource import Consequence, Fate, Resource, Wrapper
from app.saga.run import Json, Run
from app.saga.state import Value
from app.tenants import billing, checks, lifecycle, records
from app.tenants.provision import groups, realm
from app.tenants.provision.handover import OUT_OF_REACH
from app.tenants.provision.state import Provisioning
from app.tenants.records import Tenant

DELETE_NOW = "delete-now"


class Offboarding(Provisioning):
    grace_days = Value[float]()
    legacy_database = Value[str | None]()

    @property
    def database(self) -> TenantDatabase:
        return self.services.tenant_database(self.subdomain, self.tenant_id)

    @property
    def in_shared_realm(self) -> list[Resource]:
        tie = [] if self.legacy_database else groups.sync_user_to_business_owner_realm.resources(self)
        return [self.broker_client, *tie]

    @property
    def everything(self) -> list[Resource]:
        return [
            *self.in_shared_realm,
            *realm.create_realm.resources(self),
            *([] if self.legacy_database else [self.database]),
        ]


class Gone(Wrapper):
    """Removed as an undo would remove it, so only if it is this tenant's; then looked for again."""

    def describe(self) -> str:
        return f"Gone: {self.inner.describe()}"

    async def ensure(self) -> Json:
        await self.inner.remove()
        if left := [line.what for line in await self.inner.preview_undo() if line.fate is Fate.REMOVED]:
            raise Transient(f"{left[0]} is still there after it was deleted.", "Look in that server’s log, then retry.")
        return {}


@dataclass(frozen=True)
class Closed(Resource):
    tenant_id: UUID

    def describe(self) -> str:
        return "The tenant is deleted, and its subdomain is free"

    async def record(self, tx: Tx) -> Json:
        await billing.cancel_subscription(tx.db, self.tenant_id)
        await checks.forget(tx.db, self.tenant_id)
        await records.update(tx.db, self.tenant_id, released_at=sa.func.now())
        return {}


GRACE = Wait[Offboarding](
    DELETE_NOW, "the end of the grace period", lambda t: timedelta(days=t.grace_days), for_a_person=True, is_timer=True
)
_NOT_OURS = Skip("The database was there before Tenantry, and stays.")


@step("DisableRealm", "Disable the realm")
def disable_realm(t: Offboarding) -> list[Resource]:
    return [RealmDisabled(t.realm, t.tenant_id)]


@step("DisableDatabaseLogin", "Disable the database login")
def disable_database_login(t: Offboarding) -> list[Resource] | Skip:
    return _NOT_OURS if t.legacy_database else [LoginDisabled(t.database)]


@step("WaitOutGracePeriod", "Wait out the grace period", wait=GRACE)
def wait_out_grace_period(t: Offboarding) -> list[Resource]:
    return []


@step("DeleteFromSharedRealm", "Delete the broker client and the owner’s tie", no_return=True)
def delete_from_shared_realm(t: Offboarding) -> list[Resource]:
    return [Gone(each) for each in t.in_shared_realm]


@step("DeleteRealm", "Delete the realm", timeout=timedelta(minutes=3))
def delete_realm(t: Offboarding) -> list[Resource]:
    return [Gone(each) for each in realm.create_realm.resources(t)]


@step("DropDatabase", "Drop the database and its role")
def drop_database(t: Offboarding) -> list[Resource] | Skip:
    return _NOT_OURS if t.legacy_database else [Gone(t.database)]


@step("Completed", "Confirm that all is gone")
def completed(t: Offboarding) -> list[Resource]:
    return [*map(Gone, t.everything), Closed(t.id)]


offboard_tenant = Saga(
    records.OFFBOARD_TENANT,
    "Offboard a tenant",
    version=1,
    state=Offboarding,
    searchable=records.SEARCHABLE,
    on_status=checks.again_when_finished,
    phases=[
        Phase("Disable", disable_realm, disable_database_login, wait_out_grace_period),
        Phase("Delete", delete_from_shared_realm, delete_realm, drop_database, completed),
    ],
)


async def preview(engine: Engine, tenant: Tenant) -> list[Consequence]:
    async with engine.db.connect() as db:
        await lifecycle.require_idle(db, tenant)
        t = Offboarding(await records.first_run(db, tenant), engine)
    lines = [line for resource in t.everything for line in await resource.preview_undo()]
    if t.legacy_database:
        lines.append(Consequence(Fate.KEPT, f"Database {t.legacy_database}", _NOT_OURS.reason))
    elif t.services.erp_is_outside:
        lines.append(OUT_OF_REACH)
    if t.invoice_number:
        lines.append(Consequence(Fate.KEPT, f"Invoice {t.invoice_number}", "Invoices and history always stay."))
    return [
        *lines,
        Consequence(
            Fate.IRREVERSIBLE, "The deletion", "Until the grace period ends, compensating restores everything."
        ),
    ]


async def start(engine: Engine, tenant: Tenant, request: Request) -> Run:
    async with engine.transaction() as tx:
        extra = {"grace_days": engine.services.blueprint.offboarding_grace_days}
        return await lifecycle.start(tx, tenant.id, offboard_tenant.name, extra, request)
