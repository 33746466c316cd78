"""The parts of a realm file that only the creation of a realm applies, and whether a realm has them already."""

import copy
import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from app.keycloak.admin import Api
from app.keycloak.realm_file import cleaning, keys
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import AT_CREATION
from app.keycloak.realm_file.values import canonical
from app.saga.errors import Permanent
from app.saga.run import Json

IDS = ("id", "_id", "internalId", "parentId", "organizationId")
KEY_PROVIDERS = "key providers"


def parts_of(realm: Json) -> Iterator[tuple[str, Any]]:
    """Yields each part with its name. The key providers are not among them, since cleaning takes them out."""
    yield from ((part, realm.get(part)) for part in AT_CREATION if part != "components")
    yield from (
        (f"components of type {kind.rpartition('.')[2]}", each) for kind, each in realm.get("components", {}).items()
    )
    for client in realm.get("clients", ()):
        settings = [client.get(key) for key in ("authorizationServicesEnabled", "authorizationSettings")]
        yield f"authorization settings of client {client['clientId']}", settings
        yield f"defaultRoles of client {client['clientId']}", client.get("defaultRoles")
    for user in realm.get("users", ()):
        yield f"service account’s attributes of client {user['serviceAccountClientId']}", user.get("attributes")


def has_content(value: Any) -> bool:
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return bool(value) if inside is None else any(map(has_content, inside))


async def matching(live: RealmSnapshot, wanted: Json, realm_name: str) -> set[str]:
    """Returns the names of the wanted parts that the realm has already, by cleaning its own export like a file."""
    export = copy.deepcopy(live.export)
    if "organizations" in wanted and export.get("organizationsEnabled"):
        export["organizations"] = await _organizations(live.api, len(wanted["organizations"]) + 1)
    key_providers, _ = keys.providers_in(export)
    try:
        cleaning.clean(export)
    except ValueError:
        return set()
    named = json.loads(json.dumps(export).replace(f"${{{cleaning.REALM_NAME}}}", realm_name))
    found = dict(parts_of(named)) | {KEY_PROVIDERS: key_providers}
    return {name for name in wanted if canonical(_comparable(wanted[name])) == canonical(_comparable(found.get(name)))}


async def _organizations(api: Api, most: int) -> list[Json]:
    """Reads them as `kc.sh export` writes them, without members. The admin API's export leaves them out."""
    try:
        found: list[Json] = await api.get("organizations", briefRepresentation=False, max=most)
        for each in found:
            providers = await api.get("organizations", each["id"], "identity-providers")
            each["identityProviders"] = [{"alias": provider["alias"], "enabled": True} for provider in providers]
    except Permanent:  # without the right to read them, they count as different
        return []
    return found


def _comparable(value: Any) -> Any:
    """Leaves out ids and empty values, and reads the lists that a policy keeps as JSON text, in no fixed order."""
    if isinstance(value, str) and value.startswith("["):
        with suppress(ValueError):
            return json.loads(value)
    if isinstance(value, dict):
        return {key: _comparable(each) for key, each in value.items() if key not in IDS and each not in ({}, [], "")}
    return [_comparable(each) for each in value] if isinstance(value, list) else value
