"""The released names of `app.tenants.records`, from before a tenant had a stored spec."""

from collections.abc import Collection
from datetime import datetime
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint import parts
from app.saga.run import Json, Run
from app.tenants import records
from app.tenants.order import Order
from app.tenants.records import TenantRecord
from app.tenants.spec import DatabaseSpec, Origin, Spec, Stage, parts_in

OFFBOARD_TENANT, INVITE_USERS = "offboard-tenant", "invite-users"
SUSPEND_TENANT, RESUME_TENANT, CHANGE_TENANT = "suspend-tenant", "resume-tenant", "change-tenant"
TENANT_SAGAS = frozenset(
    {records.PROVISION_TENANT, records.PROVISION_ERP, records.MIGRATE_TENANT, records.ADOPT_TENANT}
    | {records.REPAIR_TENANT, OFFBOARD_TENANT, INVITE_USERS, SUSPEND_TENANT, RESUME_TENANT, CHANGE_TENANT}
)


class _AnyRecord(type):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, TenantRecord)


class Tenant(TenantRecord, metaclass=_AnyRecord):
    """A `TenantRecord` with the released constructor. `app/moved.py` gives every record the properties below."""

    def __init__(
        self,
        id: UUID,
        order: Order,
        run_id: UUID,
        checkout_id: UUID,
        legacy_database: str | None,
        web_client_id: str | None,
        mobile_client_id: str | None,
        created_at: datetime,
        activated_at: datetime | None,
        released_at: datetime | None,
        has_inventory: bool = True,
        suspended_at: datetime | None = None,
        revision: int = 0,
        facts: Json | None = None,
        is_adopted: bool = False,
        adopted_database: str | None = None,
        awaits_room: bool = False,
    ) -> None:
        flags = {"legacy_database": legacy_database, "is_adopted": is_adopted, "adopted_database": adopted_database}
        reached = {Stage.UNDONE: released_at, Stage.SUSPENDED: suspended_at, Stage.ACTIVE: activated_at}
        stage = next((stage for stage, since in reached.items() if since), Stage.PROVISIONING)
        origin, database = Origin.from_state(flags), DatabaseSpec.from_state(flags)
        spec = Spec(id, order, origin, database, parts.DEFAULT, stage, bool(suspended_at), facts=facts or {})
        times = (created_at, activated_at, suspended_at, released_at)
        super().__init__(
            spec, run_id, checkout_id, web_client_id, mobile_client_id, *times, has_inventory, revision, awaits_room
        )

    @property
    def legacy_database(self) -> str | None:
        return self.spec.database.legacy_name

    @property
    def adopted_database(self) -> str | None:
        return self.spec.database.adopted_name

    @property
    def is_adopted(self) -> bool:
        return self.spec.origin is Origin.ADOPTED

    @property
    def facts(self) -> Json:
        return self.spec.facts


async def first_run(db: AsyncConnection, tenant: TenantRecord) -> Run:
    return await records.first_run_of(db, tenant.id)


def known_of(tenant: TenantRecord, first: Run) -> Json:
    return tenant.spec.facts_in(first.state) | tenant.spec.as_state()


def parts_of(run: Run) -> Collection[str]:
    return parts_in(run.state)
