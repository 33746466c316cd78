"""Steps 16–18: roles, groups, and the owner's account in the shared realm."""

from app.blueprint.parts import Part
from app.keycloak.groups import Group, GroupRole, Role
from app.saga.definition import step
from app.saga.resource import Resource
from app.tenants.provision.owner_account import SharedAccount
from app.tenants.provision.state import TenantState


@step("CreateGroupsAndAdmin", "Create roles and groups", part=Part.ROLES)
def create_groups_and_admin(t: TenantState) -> list[Resource]:
    wanted: list[Resource] = [Role(t.realm, role) for role in t.blueprint.realm.roles]
    for name, roles in t.blueprint.realm.groups.items():
        group = Group(t.realm, name)
        wanted += [group, *(GroupRole(t.realm, group, Role(t.realm, role)) for role in roles)]
    return wanted


@step("CreateCompanyAndBranch", "Create company and branch groups", part=Part.COMPANY)
def create_company_and_branch(t: TenantState) -> list[Resource]:
    return [t.company_group, t.branch_group]


@step("SyncUserToBusinessOwnerRealm", "Give the owner a shared account", part=Part.SHARED_OWNERS)
def sync_user_to_business_owner_realm(t: TenantState) -> list[Resource]:
    return [SharedAccount(t.services, t.shared_account, t.owners_group)]
