"""Records a realm's attribute `frontendUrl`, which replaces Keycloak's public address in the issuer of its tokens.

The inventory keeps it, so that the issuer is known without asking Keycloak.
"""

import httpx

from app.keycloak.base import attribute
from app.saga.inventory import Inventory
from app.saga.run import Json

KEY = "frontend-url"  # not under `realm`, because the event that follows the realm's deletion still needs it


def remember(inventory: Inventory, realm: Json) -> None:
    if url := _as_in_tokens(attribute(realm, "frontendUrl") or ""):
        inventory.note(KEY, "The realm’s frontend URL", None, {"url": url})
    else:
        inventory.drop_alone(KEY)


def _as_in_tokens(given: str) -> str:
    """Returns the URL as it appears in tokens.

    Keycloak ignores a value that is no HTTP address, and leaves out a default port and a final slash.
    """
    try:
        url = httpx.URL(given)
    except httpx.InvalidURL:
        return ""
    if url.scheme not in ("http", "https") or not url.host or " " in given:
        return ""
    scheme, _, rest = given.partition("://")
    host, slash, path = rest.partition("/")
    default_port = ":443" if url.scheme == "https" else ":80"
    return f"{scheme}://{host.removesuffix(default_port)}{slash}{path}".removesuffix("/")
