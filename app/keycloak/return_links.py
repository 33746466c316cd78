"""Gives the page that follows a password link its link to the application.

Keycloak shows one only if the request for the e-mail names a client, and that client either allows the address as a
redirect or has it as its home URL.
"""

from app.keycloak.admin import Api
from app.keycloak.base import first
from app.saga.run import Json


async def return_link(realm: Api, url: str, client_id: str | None = None) -> Json:
    """Returns the parameters for `send_password_link` that lead to `url`. They are empty if no client fits.

    `client_id` names a client of Tenantry's own. Without it, the client is the one that signs people in to `url`.
    """
    if client_id:
        client = first(await realm.get("clients", clientId=client_id), clientId=client_id, enabled=True)
    else:
        clients = [each for each in await realm.get("clients") if each["enabled"] and _redirects_below(each, url)]
        if direct := next((each for each in clients if {url, f"{url}*", f"{url}/*"} & _redirects(each)), None):
            return {"client_id": direct["clientId"], "redirect_uri": url}
        client = next(iter(clients), None)
    if client is None:
        return {}
    if client.get("baseUrl") != url and (client_id or not client.get("baseUrl")):
        # Some flags are reset unless they are sent, and mappers that are sent replace the others.
        kept = {key: value for key, value in client.items() if key not in ("protocolMappers", "secret")}
        await realm.put("clients", client["id"], body=kept | {"baseUrl": url})
    return {"client_id": client["clientId"]}


def _redirects(client: Json) -> set[str]:
    root = (client.get("rootUrl") or "").rstrip("/")
    return {root + uri if uri.startswith("/") else uri for uri in client.get("redirectUris", ())}


def _redirects_below(client: Json, url: str) -> bool:
    return any(f"{uri.removesuffix('*')}/".startswith(f"{url}/") for uri in _redirects(client))
