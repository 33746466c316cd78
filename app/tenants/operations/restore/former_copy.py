"""delete-former-copy keeps what a tenant has left in another cell locked, and deletes it after a grace period."""

from dataclasses import asdict, dataclass, field
from datetime import timedelta

from app.erp.database import LoginDisabled
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import RealmDisabled
from app.saga.authority import Rule, never
from app.saga.definition import Phase, Saga, Skip, Wait, step
from app.saga.inventory import Entry
from app.saga.operating.actions import Request
from app.saga.resource import Resource, Wrapper
from app.saga.run import NOTE, TITLE, Json
from app.saga.running.engine import Tx
from app.saga.state import Value
from app.saga.status import Action
from app.tenants import lifecycle, records
from app.tenants.backups.records import DATABASE, REALM
from app.tenants.operations.offboard.resources import Deleted
from app.tenants.operations.offboard.saga import DELETE_NOW
from app.tenants.provision.state import TenantState
from app.tenants.records import TenantRecord
from app.tenants.services import Services

SERVERS = {REALM: KEYCLOAK, DATABASE: ERP_SERVER}


class FormerCopyState(TenantState):
    """Its values are the spec that the tenant had in that cell. The tenant's own inventory is about another by now."""

    deletes = Value[list[str]]()
    grace_days = Value[float]()

    async def load_memory(self, step: str = "") -> None:
        self.inventory.entries |= {each["key"]: Entry(**each) for each in self.all_values["former_entries"]}

    def about(self, part: str, resource: Resource) -> list[Resource] | Skip:
        return [UnlessLive(resource, self, part)] if part in self.deletes else Skip(f"The {part} did not move.")


@dataclass(frozen=True)
class UnlessLive(Wrapper):
    """A change to the former copy, which is left out if the tenant is on that server again."""

    t: FormerCopyState = field(repr=False)
    part: str

    async def ensure(self) -> Json:
        async with self.t.engine.db.connect() as db:
            tenant = await records.by_id(db, self.t.id)
        if tenant.released_at or self.part in parts_apart(self.t.services, tenant.cell, self.t.get("cell")):
            return await self.inner.ensure()
        return {NOTE + self.part: f"The {self.part} was left alone, because the tenant is on that server again."}


def parts_apart(services: Services, one: str | None, other: str | None) -> list[str]:
    """Returns the parts of a tenant for which two cells have different servers."""
    first, second = services.in_cell(one).servers, services.in_cell(other).servers
    return sorted(part for part, kind in SERVERS.items() if first[kind] != second[kind])


@step("DisableRealm", "Keep the former realm disabled")
def disable_realm(t: FormerCopyState) -> list[Resource] | Skip:
    return t.about(REALM, RealmDisabled(t.realm, t.tenant_id))


@step("DisableDatabaseLogin", "Keep the former database locked")
def disable_database_login(t: FormerCopyState) -> list[Resource] | Skip:
    return t.about(DATABASE, LoginDisabled(t.database))


GRACE = Wait[FormerCopyState](
    DELETE_NOW, "the end of the grace period", lambda t: timedelta(days=t.grace_days), for_a_person=True, is_timer=True
)


@step("WaitOutGracePeriod", "Wait for the grace period to end", wait=GRACE)
def wait_out_grace_period(t: FormerCopyState) -> list[Resource]:
    return []


@step("DeleteRealm", "Delete the former realm", timeout=timedelta(minutes=30), no_return=True)
def delete_realm(t: FormerCopyState) -> list[Resource] | Skip:
    return t.about(REALM, Deleted(t.own_realm))


@step("DropDatabase", "Drop the former database", no_return=True)
def drop_database(t: FormerCopyState) -> list[Resource] | Skip:
    return t.about(DATABASE, Deleted(t.database))


delete_former_copy: Saga[FormerCopyState] = Saga(
    records.DELETE_FORMER_COPY,
    "Delete a former copy",
    version=1,
    state=FormerCopyState,
    timeout=timedelta(hours=2),
    searchable=records.SEARCHABLE,
    actions={
        Action.COMPENSATE: never("The former copy can never be opened again. To go back, move the tenant."),
        Action.ABANDON: Rule(
            "admin",
            "Tenantry forgets the former copy, and will never lock or delete it. This is for a cell that is gone.",
            "If that cell still exists, delete the tenant’s former realm and database there yourself.",
        ),
    },
    signals={DELETE_NOW: Rule("admin", "The former copy is deleted for good. The tenant itself is not affected.")},
    phases=[
        Phase("Lock", (disable_realm, disable_database_login), wait_out_grace_period),
        Phase("Delete", (delete_realm, drop_database)),
    ],
)


async def start(tx: Tx, tenant: TenantRecord, parts: list[str], entries: list[Entry]) -> None:
    """Starts the deletion of these parts in the cell that the tenant's record still names."""
    inputs: Json = {"deletes": parts, "former_entries": [asdict(each) for each in entries]}
    inputs |= {"grace_days": tx.engine.services.blueprint.backups.former_copy_days}
    inputs |= {TITLE: f"Delete the former copy in {tenant.cell}"}
    await lifecycle.start_waiting_run(tx, tenant, delete_former_copy.name, inputs, Request("Tenantry"))
