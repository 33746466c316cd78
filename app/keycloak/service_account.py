"""Creates the account that Tenantry works as. It is the one thing that needs a Keycloak administrator."""

from app.keycloak.admin import Admin
from app.keycloak.clients import Client
from app.keycloak.groups import Role

LIGHTWEIGHT = "client.use.lightweight.access.token.enabled"  # an ordinary token grows with every realm
ROLE = "create-realm"  # it gains the rights to each realm that it creates, and to no other


async def create_service_account(administrator: Admin, client_id: str, secret: str) -> None:
    master = administrator.realm("master")
    values = {
        "name": "Tenantry",
        "enabled": True,
        "publicClient": False,
        "serviceAccountsEnabled": True,
        "standardFlowEnabled": False,
        "directAccessGrantsEnabled": False,
        "fullScopeAllowed": True,
        "attributes": {LIGHTWEIGHT: "true"},
    }
    client = Client(master, client_id, values, secret=secret)
    await client.ensure()
    found = await client.existing()
    account = await master.get("clients", found["id"], "service-account-user")
    await master.post("users", account["id"], "role-mappings", "realm", body=[await Role(master, ROLE).existing()])
