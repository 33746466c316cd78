"""The adopt-tenant saga. It adds an ownership mark, a login and a migration history, which nobody notices."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import cast
from uuid import UUID

import asyncpg

from app.blueprint.parts import Part
from app.erp.adopted import AdoptedDatabase
from app.erp.migrating.tool import Tool
from app.erp.server import ERP_SERVER
from app.keycloak.addresses import has_proven_address, unproven
from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import MARK, attribute
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, step
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json, Run
from app.saga.state import Value
from app.saga.status import Action, RunStatus
from app.tenants import next_check, records
from app.tenants.planning import desired, planner
from app.tenants.planning.plan import Plan
from app.tenants.provision import handover
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.saga import follow_status, release


class AdoptionState(ExistingTenant):
    """The state of adopt-tenant. Whatever has a name that the blueprint wants becomes Tenantry's."""

    is_handed_over = False

    realm_id = Value[str]()  # of the one that the dry run saw
    migrated_to = Value[str]()

    @property
    def database(self) -> AdoptedDatabase:
        return cast(AdoptedDatabase, super().database)

    async def import_realm(self) -> Plan:
        """Enters the realm's resources in this state's inventory, and returns the plan that a roll-out would apply."""
        found = await self.realm.find() or {}
        if found.get("id") != self.realm_id or attribute(found, MARK) not in (None, self.tenant_id):
            raise Permanent(
                f"Realm {self.realm_name} is no longer the one that was to be adopted.", "Compensate this run."
            )
        self.inventory.note("realm", self.own_realm.describe(), self.realm_id, {})
        if self.owner_email:
            if (account := await self.owner_account.by_address()) is None:
                raise Permanent(f"Realm {self.realm_name} has no account at {self.owner_email}.")
            if not await has_proven_address(self.realm, account):
                raise unproven(self.realm, account, self.owner_email)
            self.inventory.note(
                "realm/owner", self.owner_account.describe(), account["id"], {"email": self.owner_email}
            )
        # Tenantry has no login to the database yet, and an added step finds no run of its own.
        steps = [each for each in desired.STEPS if each not in (*desired.DATABASE_STEPS, desired.apply_added_steps)]
        comparison = await planner.plan(self, steps)
        self.inventory.merge(comparison.inventory)
        return Plan([each for each in comparison.plan.changes if each.key != f"attributes.{MARK}"])


@dataclass(frozen=True)
class ImportedInventory(Resource):
    """The tenant's inventory, imported from the existing realm."""

    needs = (KEYCLOAK,)

    t: AdoptionState = field(repr=False)

    def describe(self) -> str:
        return f"An inventory of what realm {self.t.realm_name} has of the blueprint"

    async def ensure(self) -> Json:
        await self.t.import_realm()
        return {"user_id": self.t.inventory.id_of("realm/owner")}

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.KEPT, f"Realm {self.t.realm_name}", "Tenantry only stops managing it.")]


@dataclass(frozen=True)
class OwnershipMark(Resource):
    """The attribute that marks the realm as this tenant's."""

    needs = (KEYCLOAK,)
    needs_undo = True

    t: AdoptionState = field(repr=False)

    def describe(self) -> str:
        return f"The attribute {MARK} of realm {self.t.realm_name}"

    async def ensure(self) -> Json:
        found = await self.t.own_realm.existing()
        await self._write(found, {MARK: self.t.tenant_id})
        return {}

    async def remove(self) -> None:
        if (found := await self.t.own_realm.ours()) and attribute(found, MARK) == self.t.tenant_id:
            await self._write(found, {})

    async def _write(self, found: Json, mark: Json) -> None:
        others = {name: value for name, value in found["attributes"].items() if name != MARK}
        await self.t.realm.put(body={"attributes": others | mark})


@dataclass(frozen=True)
class AdoptedDatabaseLogin(Resource):
    """Tenantry's own login to the adopted database."""

    needs = (ERP_SERVER,)
    needs_undo = True

    database: AdoptedDatabase

    def describe(self) -> str:
        return f"A login for Tenantry to database {self.database.name}"

    async def ensure(self) -> Json:
        return await self.database.ensure()

    async def remove(self) -> None:
        await self.database.forget()

    async def preview_undo(self) -> list[Consequence]:
        kept = Consequence(Fate.KEPT, self.database.describe(), "Tenantry only stops managing it.")
        return [Consequence(Fate.REMOVED, self.describe()), kept]


@dataclass(frozen=True)
class MigrationBaseline(Resource):
    """The record of the migrations that the adopted database already has."""

    needs = (ERP_SERVER,)
    needs_undo = True

    database: AdoptedDatabase
    tool: Tool
    version: str

    def describe(self) -> str:
        return f"The record of the migrations that database {self.database.name} has"

    async def ensure(self) -> Json:
        async with self.database.login.raw() as db, db.transaction():
            await take_as_applied(db, self.tool, self.version)
        return {}

    async def remove(self) -> None:
        """Drops Tenantry's migration history. Alembic's version table stays, since what it says is true."""
        if (await self.database.look())["database_name"]:
            async with self.database.login.raw() as db:
                await db.execute("DROP TABLE IF EXISTS tenantry.migrations; DROP SCHEMA IF EXISTS tenantry")


async def take_as_applied(db: asyncpg.Connection, tool: Tool, version: str) -> None:
    try:
        await tool.take_as_applied(db, "core", version)
    except ValueError as error:
        raise Permanent(f"Tenantry cannot tell which migrations the database has. {error}", clean=True) from None


@step("TakeStock", "Record what the realm has", timeout=timedelta(minutes=2))
def take_stock(t: AdoptionState) -> list[Resource]:
    return [ImportedInventory(t)]


@step("AddDatabaseLogin", "Add a login for Tenantry", part=Part.ERP)
def add_database_login(t: AdoptionState) -> list[Resource]:
    return [AdoptedDatabaseLogin(t.database)]


@step("TakeMigrationsAsApplied", "Record the migrations already applied", part=Part.ERP)
def take_migrations_as_applied(t: AdoptionState) -> list[Resource]:
    tool = t.blueprint.erp.core_tool
    return [MigrationBaseline(t.database, tool, t.migrated_to)] if tool else []


@step("MarkRealm", "Mark the realm as this tenant’s")
def mark_realm(t: AdoptionState) -> list[Resource]:
    return [OwnershipMark(t)]


async def _follow_status(tx: Commit, run: Run) -> None:
    await follow_status(tx, run)
    if run.status is RunStatus.COMPLETED:
        await next_check.schedule(tx.db, run.state["tenant_id"])
    if run.status is RunStatus.ABANDONED:  # or an offboarding could delete what was never adopted
        await release(tx, UUID(run.state["tenant_id"]))


adopt_tenant: Saga[AdoptionState] = Saga(
    records.ADOPT_TENANT,
    "Adopt a tenant",
    version=1,
    state=AdoptionState,
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.COMPENSATE: Rule(
            means=(
                "Tenantry stops managing the tenant, and removes the realm attribute and the database login that it "
                "added. Nothing is deleted."
            ),
            afterwards="Tenantry no longer manages the realm or the database. Both are as they were.",
        ),
        Action.ABANDON: Rule(
            "admin",
            (
                "Tenantry stops managing the tenant, but leaves the realm attribute and the database login that it "
                "added. To remove those, compensate instead."
            ),
            (
                "Tenantry no longer manages this tenant. "
                f"Remove the realm’s attribute {MARK} and Tenantry’s database login yourself."
            ),
        ),
    },
    phases=[
        Phase("Adopt", take_stock, add_database_login, take_migrations_as_applied, mark_realm),
        Phase("Done", handover.completed),
    ],
)
