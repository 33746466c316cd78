"""Which rights the service account lacks in a realm that it did not make. Its token does not say, so each is tried."""

import shlex
from collections.abc import Awaitable, Callable

from app.keycloak.admin import Api
from app.saga.errors import Permanent

# What Keycloak gives the maker of a realm. To give a role of `realm-management` away, one must hold it.
_ROLES = """create-client impersonation manage-authorization manage-clients manage-events manage-identity-providers
manage-realm manage-users query-clients query-groups query-realms query-users view-authorization view-clients
view-events view-identity-providers view-realm view-users""".split()  # noqa: SIM905


async def lacking(realm: Api) -> list[str]:
    """It changes nothing: a request with an empty body is refused either for its right, or for being empty."""

    async def manages_clients() -> None:
        if not any(client.get("access", {}).get("manage") for client in await realm.get("clients", max=1)):
            raise Permanent("Keycloak answered 403.")

    trials: dict[str, Callable[[], Awaitable[object]]] = {
        "manage-realm": realm.export,
        "manage-clients": manages_clients,
        "manage-users": lambda: realm.add("users", body={}),
        "manage-identity-providers": lambda: realm.add("identity-provider", "import-config", body={}),
        "manage-events": lambda: realm.get("events", "config"),
    }
    missing = []
    for role, trial in trials.items():
        try:
            await trial()
        except Permanent as error:
            missing += [role] if "answered 403" in error.problem.cause else []
    return missing


def command_that_grants(realm: str, client_id: str) -> str:
    account = ["-r", "master", "--uusername", f"service-account-{client_id}", "--cclientid", f"{realm}-realm"]
    return shlex.join(["kcadm.sh", "add-roles", *account, *(word for role in _ROLES for word in ("--rolename", role))])
