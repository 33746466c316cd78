"""Steps 22–24: the owner's account in the tenant's realm, and the mobile client's last settings."""

from dataclasses import replace

from app.blueprint.parts import Part
from app.keycloak.clients import Mapper, attribute_claim
from app.keycloak.flows import BrowserFlowBinding
from app.keycloak.groups import Group, Role
from app.keycloak.realms import ProfileAttribute
from app.keycloak.users import IdentityLink, Membership, User
from app.saga.definition import step
from app.saga.resource import Resource
from app.tenants.provision.owner_account import OwnersRole
from app.tenants.provision.state import TenantState


@step("CreateKeycloakUser", "Create the owner’s account")
def create_keycloak_user(t: TenantState) -> list[Resource]:
    if not t.owner_email:  # an adopted tenant may have none
        return []
    owner, *others = as_owner(t, t.owner_account, t.shared_account)
    if t.is_handed_over:  # An existing tenant's plan decides on each resource separately.
        return [owner, *others]
    created_with = [each for each in others if isinstance(each, Membership | IdentityLink)]
    return [replace(t.owner_account, created_with=created_with), *others]


def as_owner(t: TenantState, owner: User, shared: User) -> list[Resource]:
    groups = [Group.at(t.realm, path) for path in t.blueprint.realm.owners_escaped_paths]
    groups += [t.company_group, t.branch_group] if t.has(Part.COMPANY) else []
    return [
        owner,
        *(Membership(t.realm, owner, group) for group in groups),
        *(OwnersRole(t.realm, owner, Role(t.realm, name)) for name in t.blueprint.realm.owner_roles),
        *([IdentityLink(t.realm, owner, shared)] if t.has(Part.SHARED_OWNERS) else []),
    ]


@step("BindAuthFlow", "Bind the mobile sign-in flow", part=Part.MOBILE)
def bind_auth_flow(t: TenantState) -> list[Resource]:
    return [BrowserFlowBinding(t.realm, t.mobile_client, t.mobile_flow)]


@step("AddDeviceMapper", "Put the device into mobile tokens", part=Part.MOBILE)
def add_device_mapper(t: TenantState) -> list[Resource]:
    return [
        ProfileAttribute(t.realm, "device_id", "Device"),
        Mapper(t.realm, t.mobile_client, attribute_claim("device_id")),
    ]
