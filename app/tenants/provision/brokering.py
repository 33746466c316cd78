"""Steps 19–21: signing in to the tenant through the shared realm."""

from app.blueprint.parts import Part
from app.keycloak.broker_secret import BrokerSecret
from app.keycloak.brokering import IdentityProvider
from app.keycloak.clients import Mapper
from app.saga.definition import step
from app.saga.resource import Resource
from app.tenants.platform import OWNERS_REALM
from app.tenants.provision.state import TenantState


@step("CreateFirstBrokerLoginFlow", "Admit only linked owners", part=Part.SHARED_OWNERS)
def create_first_broker_login_flow(t: TenantState) -> list[Resource]:
    return [t.first_login_flow]


@step("ConfigureIdentityBrokering", "Connect to the owners’ realm", part=Part.SHARED_OWNERS)
def configure_identity_brokering(t: TenantState) -> list[Resource]:
    provider = IdentityProvider(
        t.realm,
        alias=OWNERS_REALM,
        title="Business owner",
        addresses=t.services.main.addresses,
        client_id=t.broker_client.client_id,
        first_login_flow=t.first_login_flow.alias,
        secret=t.broker_secret,
    )
    return BrokerSecret(t.broker_client, provider).resources()


@step("ConfigureTenantClientScope", "Name the tenant in broker tokens", part=Part.SHARED_OWNERS)
def configure_tenant_client_scope(t: TenantState) -> list[Resource]:
    # In the client's dedicated scope, which no other client can ask for and which goes when the client does.
    return [Mapper(t.owners_realm, t.broker_client, claim) for claim in t.broker_claims]
