"""Steps 12–15: the web and mobile clients."""

from app.blueprint.parts import Part
from app.keycloak.base import BUILT_IN
from app.keycloak.clients import ClientScope, DefaultScope, Mapper, fixed_claim, groups_claim
from app.saga.definition import step
from app.saga.resource import Resource
from app.tenants.provision.state import TenantState
from app.tenants.records import OnRecord


@step("CreateAngularClient", "Create the web client", part=Part.WEB)
def create_angular_client(t: TenantState) -> list[Resource]:
    return [t.web_client, OnRecord(t.id, "Its id on the tenant’s record", {"web_client_id": t.web_client.client_id})]


@step("CreateMobileClient", "Create the mobile client", part=Part.MOBILE)
def create_mobile_client(t: TenantState) -> list[Resource]:
    ids = {column: client.client_id for column, client in t.clients.items()}
    return [t.mobile_client, OnRecord(t.id, "The clients’ ids on the tenant’s record", ids)]


@step("CreateAuthenticationFlow", "Create the mobile sign-in flow", part=Part.MOBILE)
def create_authentication_flow(t: TenantState) -> list[Resource]:
    return [t.mobile_flow]


@step("CreateClientScopes", "Put tenant and groups into tokens", part=Part.A_CLIENT)
def create_client_scopes(t: TenantState) -> list[Resource]:
    name = t.blueprint.realm.scope
    scope = ClientScope(t.realm, name, slot=None if name in BUILT_IN else "scope")  # Keycloak's own is never renamed
    return [
        scope,
        Mapper(t.realm, scope, fixed_claim("tenant_id", t.tenant_id)),
        Mapper(t.realm, scope, groups_claim("groups")),
        *(DefaultScope(t.realm, client, scope) for client in t.clients.values()),
    ]
