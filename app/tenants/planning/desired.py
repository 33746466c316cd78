"""What an existing tenant should have, as steps that list resources. They do no I/O.

Most are the steps that build a tenant. Invoices, events and mail are left out, since those are things that happened
and cannot be compared. The repair and resume sagas have one step for each of these, so a change to this list needs new
versions of both. A step that is added to provision-tenant reaches existing tenants through `apply_added_steps`.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

from app.blueprint.parts import Part
from app.erp.database import LoginDisabled
from app.keycloak.leftovers import leftovers
from app.keycloak.realm_file import realm as realm_file
from app.saga.definition import Step, step
from app.saga.inventory import Remembered
from app.saga.resource import Resource
from app.tenants.erp import saga as erp_saga
from app.tenants.erp.owner_link import ErpOwnerLink
from app.tenants.erp.saga import ErpState
from app.tenants.migration import saga as migration
from app.tenants.migration.people import LostAccounts, MigratedUsers
from app.tenants.provision import brokering, clients, groups, realm, users
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.overlays import apply_overlays as apply_overlays
from app.tenants.spec import Origin

TenantStep = Step[ExistingTenant]

_WITH_AN_OWNER = (Origin.ORDERED, Origin.ADOPTED)


def _only_for(
    origins: Collection[Origin],
    original: Step[Any],
    wants: Callable[[ExistingTenant], Sequence[Resource]] | None = None,
) -> TenantStep:
    resources = wants or original.resources
    return replace(original, wants=lambda t: resources(t) if t.origin in origins else [])


def _open_database(t: ExistingTenant) -> ErpState | None:
    """Returns the state of the tenant's database if Tenantry can log in to it, which it cannot during a suspension."""
    return (
        None if t.is_suspended and not t.has_temporary_login else ErpState.of(t, temporary_login=t.has_temporary_login)
    )


def _in_database(
    original: Step[ErpState], while_shut: Callable[[ErpState], list[Resource]] = lambda erp: []
) -> TenantStep:
    def wants(t: ExistingTenant) -> Sequence[Resource]:
        if erp := _open_database(t):
            return original.resources(erp)
        return while_shut(erp) if (erp := ErpState.of(t)) else []

    return Step(original.name, original.title, wants, part=original.part or Part.ERP)


company_and_branch = _only_for(_WITH_AN_OWNER, groups.create_company_and_branch)
shared_account = _only_for(_WITH_AN_OWNER, groups.sync_user_to_business_owner_realm)
owner_account = _only_for(_WITH_AN_OWNER, users.create_keycloak_user)
database = _in_database(erp_saga.database_migration, lambda erp: [LoginDisabled(erp.database)])
owner_row = _in_database(erp_saga.seed_user)
migrated_groups = _only_for(
    [Origin.MIGRATED],
    migration.create_companies_and_branches,
    lambda t: migration.legacy_groups(t.realm, t.get("groups")),
)
migrated_accounts = _only_for(
    [Origin.MIGRATED],
    migration.create_keycloak_users,
    lambda t: [LostAccounts(MigratedUsers(t.services, t.id), t.own_realm, t.get("first_realm_id"))],
)


@step("LinkErpUser", "Link the owner in the ERP", part=Part.COMPANY_ROWS)
def link_erp_user(t: ExistingTenant) -> list[Resource]:
    erp = _open_database(t)
    return [ErpOwnerLink(erp.login, erp.identity_id, t.owner_account)] if erp else []


@step("ApplyOwnSteps", "Apply the added steps")
def apply_added_steps(t: ExistingTenant) -> list[Resource]:
    return t.added_steps.resources()


@step("ApplyRealmFile", "Apply the realm file", timeout=timedelta(minutes=10))
def apply_realm_file(t: ExistingTenant) -> list[Resource]:
    if not (t.has(Part.TEMPLATE) or t.has_realm_layers or t.contents().entries):
        return []
    others = [*_keys_of(groups.create_groups_and_admin, t), *(each.inventory_key for each in t.clients.values())]
    return realm_file.resources(t.contents(others), may_lose=t.may_lose_data)


@step("RemoveLeftovers", "Remove what the blueprint no longer gives")
def remove_leftovers(t: ExistingTenant) -> list[Resource]:
    of_the_file = [*t.contents().entries, *(each.key for each in t.contents().file.resources)]
    givers: tuple[TenantStep, ...] = (owner_account, groups.create_groups_and_admin)
    return [
        each
        for giver in givers
        for each in leftovers(t.realm, giver.name, [*_keys_of(giver, t), *of_the_file], may_lose=t.may_lose_data)
    ]


def _keys_of(giver: TenantStep, t: ExistingTenant) -> list[str | None]:
    return [each.inventory_key for each in giver.resources(t) if isinstance(each, Remembered)]


DATABASE_STEPS: list[TenantStep] = [
    database,
    *map(_in_database, (erp_saga.zatca_migration, erp_saga.import_migration)),
    *map(_in_database, (erp_saga.seed_company, erp_saga.seed_branch)),
    owner_row,
    _in_database(erp_saga.seed_business_data),
    link_erp_user,
]
PHASES: dict[str, list[TenantStep]] = {
    "Realm": [
        realm.create_realm,
        apply_realm_file,
        realm.enable_event_listeners,
        realm.configure_realm_events,
        realm.configure_login_settings,
        realm.configure_email_settings,
        realm.configure_security_headers,
        realm.update_theme,
    ],
    "Clients": [
        clients.create_angular_client,
        clients.create_mobile_client,
        clients.create_authentication_flow,
        clients.create_client_scopes,
    ],
    "Groups": [groups.create_groups_and_admin, company_and_branch, shared_account],
    "Brokering": [
        brokering.create_first_broker_login_flow,
        brokering.configure_identity_brokering,
        brokering.configure_tenant_client_scope,
    ],
    "Users": [owner_account, users.bind_auth_flow, users.add_device_mapper],
    "Database": DATABASE_STEPS,
    "Migrated": [migrated_groups, migrated_accounts],
    "Blueprint": [apply_added_steps, apply_overlays, remove_leftovers],
}
STEPS = [each for steps in PHASES.values() for each in steps]

# The names of the steps that give a person a way in.
ACCESS_STEPS = frozenset(
    each.name for each in (shared_account, owner_account, migrated_accounts, owner_row, link_erp_user)
)
