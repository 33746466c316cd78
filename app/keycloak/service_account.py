"""Creates the account that Tenantry works as. It is the one thing that needs a Keycloak administrator."""

from app.keycloak.admin import Admin
from app.keycloak.clients import Client, service_account_of
from app.keycloak.groups import Role
from app.saga.errors import Permanent

LIGHTWEIGHT = "client.use.lightweight.access.token.enabled"  # an ordinary token grows with every realm
ROLE = "create-realm"  # it gains the rights to each realm that it creates, and to no other
_SET_UP = "Run `tenantry setup-keycloak --admin NAME` to put that right."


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
    account = await service_account_of(master, found["id"])
    await master.post("users", account, "role-mappings", "realm", body=[await Role(master, ROLE).existing()])


async def require_role(account: Admin) -> None:
    try:
        await account.root.post("realms", body={"realm": "master"})  # with the role, a harmless 409
    except Permanent:
        raise Permanent(
            "The service account is not allowed to create realms.", f"Give it the role {ROLE} of master: {_SET_UP}"
        ) from None


async def require_lightweight(account: Admin) -> None:
    if {"realm_access", "resource_access"} & set(await account.token_claims()):
        cause = "Its tokens list its roles, so they grow with each realm until Keycloak refuses them."
        raise Permanent(cause, f"Turn on the client’s “Always use lightweight access token”: {_SET_UP}")
