"""Steps 12–15: the web and mobile clients."""

from app.keycloak.base import BUILT_IN
from app.keycloak.clients import ClientScope, DefaultScope, Mapper, fixed_claim, groups_claim
from app.saga.definition import step
from app.saga.resource import Resource
from app.tenants.provision.state import TenantState
from app.tenants.records import OnRecord


@step("CreateAngularClient", "Create the web client")
def create_angular_client(t: TenantState) -> list[Resource]:
    return [t.web_client]


@step("CreateMobileClient", "Create the mobile client")
def create_mobile_client(t: TenantState) -> list[Resource]:
    ids = {"web_client_id": t.web_client.client_id, "mobile_client_id": t.mobile_client.client_id}
    return [t.mobile_client, OnRecord(t.id, "Both clients’ ids on the tenant’s record", ids)]


@step("CreateAuthenticationFlow", "Create the mobile sign-in flow")
def create_authentication_flow(t: TenantState) -> list[Resource]:
    return [t.mobile_flow]


@step("CreateClientScopes", "Put tenant and groups into tokens")
def create_client_scopes(t: TenantState) -> list[Resource]:
    name = t.blueprint.realm.scope
    scope = ClientScope(t.realm, name, slot=None if name in BUILT_IN else "scope")  # Keycloak's own is never renamed
    return [
        scope,
        Mapper(t.realm, scope, fixed_claim("tenant_id", t.tenant_id)),
        Mapper(t.realm, scope, groups_claim("groups")),
        DefaultScope(t.realm, t.web_client, scope),
        DefaultScope(t.realm, t.mobile_client, scope),
    ]
