"""migrate-tenant builds a realm for an ERP database from before Keycloak."""

from datetime import timedelta
from typing import cast

from app.blueprint.parts import Part
from app.erp.server import Login
from app.keycloak.admin import Api
from app.keycloak.groups import Group
from app.saga.authority import Rule
from app.saga.definition import Phase, Saga, step
from app.saga.resource import Resource
from app.saga.run import Json
from app.saga.state import Value
from app.saga.status import Action
from app.tenants import records
from app.tenants.migration.people import Accounts, IdentityEvents, IdentityRewrite, MigratedUsers, Snapshot
from app.tenants.provision import groups, handover, users
from app.tenants.provision.saga import follow_status, provision_tenant
from app.tenants.provision.state import TenantState

LONG = timedelta(minutes=10)


class MigrationState(TenantState):
    """The state of migrate-tenant."""

    decisions = Value[dict[str, Json]]()
    groups = Value[list[Json]]()

    @property
    def login(self) -> Login:
        return self.services.erp.existing(str(self.database_spec.legacy_name))

    @property
    def people(self) -> MigratedUsers:
        return MigratedUsers(self.services, self.id)


@step("ReadLegacyDatabase", "Read companies, branches and users")
def read_legacy_database(t: MigrationState) -> list[Resource]:
    return [Snapshot(t.people, t.login, t.decisions)]


@step("CreateCompaniesAndBranches", "Create company and branch groups", timeout=LONG, part=Part.COMPANY)
def create_companies_and_branches(t: MigrationState) -> list[Resource]:
    return legacy_groups(t.realm, t.groups)


def legacy_groups(realm: Api, planned: list[Json]) -> list[Resource]:
    """Returns the planned groups as resources. Companies come before their branches."""
    companies: dict[str, Group] = {}
    made: list[Resource] = []
    for each in planned:
        kind = "branch" if each["parent"] else "company"
        attributes = {f"{kind}_id": each["id"], "name_en": each["name_en"], "name_ar": each["name_ar"]}
        group = Group(
            realm,
            each["name"],
            attributes,
            companies.get(each["parent"]),
            slot=f"{kind}:{each['id']}",
            known_by=f"{kind}_id",
        )
        companies |= {} if each["parent"] else {each["name"]: group}
        made.append(group)
    return made


@step("CreateKeycloakUsers", "Create the accounts and save their ids", part=Part.COMPANY_ROWS)
def create_keycloak_users(t: MigrationState) -> list[Resource]:
    return [Accounts(t.people, t.subdomain)]


@step("PublishAppsPortalSync", "Announce the new ids")
def publish_apps_portal_sync(t: MigrationState) -> list[Resource]:
    return [IdentityEvents(t.people, t.subdomain, t.run.id)]


@step("RewriteErpIdentities", "Rewrite the ids in the ERP", timeout=LONG)
def rewrite_erp_identities(t: MigrationState) -> list[Resource]:
    return [IdentityRewrite(t.people, t.login)]


_shared = {phase.title: phase for phase in provision_tenant.phases}

migrate_tenant: Saga[MigrationState] = Saga(
    records.MIGRATE_TENANT,
    "Migrate a legacy tenant",
    version=1,
    state=MigrationState,
    part=Part.MIGRATION,
    timeout=timedelta(hours=12),
    searchable=records.SEARCHABLE,
    on_status=follow_status,
    actions={
        Action.ABANDON: Rule(
            means="The run ends for good. The realm stays, and so do the ids that were rewritten, which no later "
            "offboarding puts back. To restore them, compensate instead."
        )
    },
    phases=[
        Phase("Legacy", read_legacy_database),
        *(cast(Phase[MigrationState], _shared[title]) for title in ("Realm", "Clients", "Brokering")),
        Phase("Groups", groups.create_groups_and_admin, create_companies_and_branches),
        Phase("Users", create_keycloak_users, users.bind_auth_flow, users.add_device_mapper),
        Phase("ERP", publish_apps_portal_sync, rewrite_erp_identities),
        Phase("Done", handover.completed),
    ],
)
