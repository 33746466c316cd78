"""provision-erp: a tenant's database, from nothing to ready for its first entry."""

import json
from datetime import datetime, timedelta
from typing import Self

from app.blueprint.parts import Part
from app.cells import MAIN
from app.erp.adopted import AdoptedDatabase
from app.erp.database import TenantDatabase
from app.erp.extensions import Extensions
from app.erp.migrating.own_schema import OwnSchema
from app.erp.migrating.tool import Target
from app.erp.schema import Schema
from app.erp.seed import Rows, Table, seed_rows
from app.erp.server import Login
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, step
from app.saga.resource import Resource
from app.saga.run import Json, Run
from app.saga.state import Value
from app.saga.status import RunStatus, StepStatus
from app.tenants.erp_events import Published, SeedingCompleted
from app.tenants.inventory import InventoryState
from app.tenants.provision.state import TenantState
from app.tenants.records import PROVISION_ERP

ERP_OWNER = "database/owner"  # in the inventory: the id by which Tenantry last had the ERP know the owner
STARTED_AT = "erp_started_at"  # a fact of the spec: when Tenantry began to create the database


class ErpState(InventoryState):
    """The state of provision-erp. Its values are those of the event that starts that saga."""

    has_temporary_login = False

    sub_domain_name = Value[str]()
    id = Value[str]()
    name_en = Value[str]()
    name_ar = Value[str | None]()
    branch_id = Value[str]()
    branch_name_en = Value[str]()
    branch_name_ar = Value[str | None]()
    identity_id = Value[str]()
    owner_name = Value[str]()
    owner_email = Value[str]()
    phone = Value[str | None]()

    @classmethod
    def of(cls, t: TenantState, *, temporary_login: bool = False) -> Self | None:
        """Returns the state for an existing tenant's database, or None if Tenantry does not look after that."""
        if not t.database_spec.is_managed:
            return None
        as_in_the_event = {"sub_domain_name": t.subdomain, "id": t.company_id, "identity_id": t.get("erp_user_id")}
        as_in_the_event |= {"name_en": t.company_name_en, "name_ar": t.company_name_ar, "branch_name_en": t.branch_name}
        state = cls(None, t.engine, t.all_values | as_in_the_event)
        state.inventory, state.has_temporary_login = t.inventory, temporary_login
        return state

    @property
    def login(self) -> Login:
        return self.services.erp_login(self.sub_domain_name, self.tenant_id, *self._login_options)

    @property
    def database(self) -> TenantDatabase | AdoptedDatabase:
        return self.services.database_of(self.sub_domain_name, self.tenant_id, self.inventory, *self._login_options)

    @property
    def _login_options(self) -> tuple[str | None, bool, str, str | None]:
        return (
            self.database_spec.adopted_name,
            self.has_temporary_login,
            self.database_spec.prefix,
            self.database_rotation,
        )

    @property
    def started_at(self) -> datetime:
        return datetime.fromisoformat(known) if (known := self.all_values.get(STARTED_AT)) else self.run.created_at

    @property
    def by_owner(self) -> Json:
        return dict.fromkeys(("created_by", "updated_by"), self.inventory.id_of(ERP_OWNER) or self.identity_id)

    def schema(self, name: str) -> Resource:
        erp, tools = self.services.blueprint.erp, self.services.blueprint.migration_tools
        if name not in tools:
            return Schema(self.login, name, erp.histories[name], self.inventory)
        limit = timedelta(minutes=erp.migration_minutes)
        fields = {each.name: self.own_fields.get(each.name, "") for each in self.services.blueprint.fields}
        fields |= {
            "package": self.get("package") or "",
            "cell": self.get("cell") or MAIN,
            "company_name_en": self.name_en,
        }
        target = Target(self.login, name, self.tenant_id, self.sub_domain_name, limit, self.services.secrets, fields)
        return OwnSchema(tools[name], target, self.inventory)

    def row(self, label: str, table: str, **columns: object) -> Rows:
        return Rows(self.login, label, [Table(table=table, key="id", rows=[columns | self.by_owner])])


@step("DatabaseMigration", "Create the database")
def database_migration(e: ErpState) -> list[Resource]:
    erp = e.services.blueprint.erp
    return [
        e.database,
        *([Extensions(e.services.erp.existing(e.login.database), erp.extensions)] if erp.extensions else []),
        *([e.schema("core")] if erp.core else []),
        *(e.schema(each.name) for each in e.overlays if each.tool),
    ]


@step("ZatcaMigration", "Add the e-invoicing tables", part=Part.ZATCA)
def zatca_migration(e: ErpState) -> list[Resource]:
    return [e.schema("zatca")]


@step("ImportMigration", "Add the import tables", part=Part.IMPORTS)
def import_migration(e: ErpState) -> list[Resource]:
    return [e.schema("import")]


@step("SeedCompany", "Add the company", part=Part.COMPANY_ROWS)
def seed_company(e: ErpState) -> list[Resource]:
    return [e.row(f"Company {e.name_en}", "companies", id=e.id, name_en=e.name_en, name_ar=e.name_ar)]


@step("SeedBranch", "Add the branch", part=Part.COMPANY_ROWS)
def seed_branch(e: ErpState) -> list[Resource]:
    names = {"name_en": e.branch_name_en, "name_ar": e.branch_name_ar}
    return [e.row(f"Branch {e.branch_name_en}", "branches", id=e.branch_id, company_id=e.id, **names)]


@step("SeedUser", "Add the owner", part=Part.COMPANY_ROWS)
def seed_user(e: ErpState) -> list[Resource]:
    person = {"name": e.owner_name, "email": e.owner_email, "phone": e.phone, "is_admin": True}
    unit_ids = {"company_id": e.id, "branch_id": e.branch_id}
    return [e.row(f"User {e.owner_email}", "users", id=e.identity_id, identity_id=e.identity_id, **person, **unit_ids)]


@step("SeedBusinessData", "Add the seed rows", part=Part.SEED)
def seed_business_data(e: ErpState) -> list[Resource]:
    values = {"company_id": e.id, "branch_id": e.branch_id, "year": str(e.started_at.year)}
    values |= {"tenant_id": e.tenant_id, "subdomain": e.sub_domain_name, "company_name_en": e.name_en}
    values |= {"owner_id": e.identity_id, "owner_name": e.owner_name, "owner_email": e.owner_email}
    values |= {each.name: e.own_fields.get(each.name, "") for each in e.services.blueprint.fields}
    tables = [table.filled(values, **e.by_owner) for table in e.services.blueprint.erp.seed_tables]
    return seed_rows(e.login, tables, e.inventory)


@step("Completed", "Report the result")
def completed(e: ErpState) -> list[Resource]:
    return [Published(e.run.id, outcome_of(e.run, success=True))]


def outcome_of(run: Run, success: bool) -> SeedingCompleted:
    problem = None if success else run.problem
    details = [
        {"stepName": name, "success": success or each.status is StepStatus.SUCCEEDED}
        | ({"errorMessage": each.error.cause, "remedy": each.error.remedy} if each.error and not success else {})
        for name, each in run.steps.items()
        if each.status is not StepStatus.PENDING
    ]
    return SeedingCompleted(
        subdomain_id=run.state["subdomain_id"],
        sub_domain_name=run.state["sub_domain_name"],
        success=success,
        error_message=problem.cause if problem else None,
        completed_at=run.as_of,
        total_steps_attempted=len(details),
        failed_at_step=None if success else run.step,
        step_details_json=json.dumps(details),
    )


async def report_failure(tx: Commit, run: Run) -> None:
    """Publishes the failure event if the run has failed.

    It uses Tenantry's own outbox, so that it works when the tenant's database is what is broken.
    """
    if run.status is RunStatus.FAILED:
        await Published(run.id, outcome_of(run, success=False)).record(tx)


provision_erp = Saga(
    PROVISION_ERP,
    "Set up the database",
    version=1,
    state=ErpState,
    part=Part.ERP,
    timeout=timedelta(hours=12),  # the blueprint limits the migrations
    on_status=report_failure,
    phases=[
        Phase("Schema", database_migration, zatca_migration, import_migration),
        Phase("Data", seed_company, seed_branch, seed_user, seed_business_data),
        Phase("Done", completed),
    ],
)
