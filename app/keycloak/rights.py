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
    """Returns the roles that the service account lacks in a realm.

    It changes nothing: a request with an empty body is refused either for its right, or for being empty.
    """

    async def manages_clients() -> bool:
        return any(client.get("access", {}).get("manage") for client in await realm.get("clients", max=1))

    trials: dict[str, Callable[[], Awaitable[object]]] = {
        "manage-realm": realm.export,
        "manage-clients": manages_clients,
        "manage-users": lambda: realm.add("users", body={}),
        "manage-identity-providers": lambda: realm.add("identity-provider", "import-config", body={}),
        "manage-events": lambda: realm.get("events", "config"),
    }
    return [role for role, trial in trials.items() if not await _is_allowed(trial)]


async def _is_allowed(trial: Callable[[], Awaitable[object]]) -> bool:
    try:
        return await trial() is not False
    except Permanent as error:
        return error.status != 403


def command_that_grants(realm: str, client_id: str) -> str:
    account = ["-r", "master", "--uusername", f"service-account-{client_id}", "--cclientid", f"{realm}-realm"]
    return shlex.join(["kcadm.sh", "add-roles", *account, *(word for role in _ROLES for word in ("--rolename", role))])
