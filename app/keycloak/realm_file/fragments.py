"""A fragment is a part of a realm export, which is merged into a realm file for some tenants."""

import copy
import hashlib
import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from app.keycloak.realm_file import cleaning, creation_only, faults, placeholders, reading, shape, unknown_keys
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.keycloak.realms.defaults import DEFAULTS
from app.saga.run import Json

_IDS = (*creation_only.IDS, "containerId")
_ADDRESS_LISTS = ("redirectUris", "webOrigins")


@dataclass(frozen=True)
class Fragment:
    """A fragment that has been checked and cleaned. Its variables are still in it."""

    realm: Json = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.realm, sort_keys=True).encode()).hexdigest()[:16]


def read(path: Path, variables: Collection[str]) -> Fragment:
    """Reads a fragment from a file. Raises ValueError with a line for each fault."""
    given = reading.parsed(path)
    try:
        found = parse(given, variables)
    except ValueError as error:
        raise ValueError("\n".join(f"{path}: {line}" for line in str(error).splitlines())) from None
    return Fragment(found.realm, tuple(f"{path.name}: {each}" for each in found.notices))


def parse(given: Json, variables: Collection[str]) -> Fragment:
    """Checks and cleans a fragment. What it refers to can be checked only once it has been merged."""
    if "clientId" in given:
        raise ValueError('This is the export of one client. Put it inside {"clients": [ … ]}.')
    realm = json.loads(json.dumps(given), object_hook=shape.without_nulls)
    _require_none(shape.faults_in(realm, is_fragment=True))
    notices = ["left out: enabled. Only a suspension disables a realm."] if realm.get("enabled") is False else []
    notices += cleaning.remove_what_is_its_own(realm)
    _require_none(shape.faults_in(realm, is_fragment=True))
    realm = {key: value for key, value in realm.items() if key != "keycloakVersion" and value not in ([], {})}
    _require_none(
        [
            f"It has {name}, which only the blueprint’s own realm file can give, when a realm is created."
            for name, part in creation_only.parts_of(realm)
            if creation_only.has_content(part)
        ]
        + [*faults.in_variables(realm, variables), *placeholders.faults_in(realm, variables), *_mistyped(realm)]
    )
    _drop_ids(realm)
    for client in realm.get("clients", ()):
        client |= {key: [each.strip() for each in client[key]] for key in _ADDRESS_LISTS if key in client}
    return Fragment(realm, (*notices, *placeholders.notices_for(realm, variables), *unknown_keys.notices_for(realm)))


def holding(resource: RealmResource, values: Json) -> Json | None:
    """Returns the fragment that gives a resource these values, or None for a flow or a link, which have no such."""
    holder, named = resource.holder, {"name": resource.name} | copy.deepcopy(values)
    match resource.type:
        case ResourceType.SETTINGS:
            return values
        case ResourceType.CLIENT:
            return {"clients": [{"clientId": resource.name} | values]}
        case ResourceType.SCOPE:
            return {"clientScopes": [named]}
        case ResourceType.ROLE:
            return {"roles": {"client": {holder.name: [named]}} if holder else {"realm": [named]}}
        case ResourceType.GROUP:
            return holding(holder, {"subGroups": [named]}) if holder else {"groups": [named]}
        case ResourceType.MAPPER if holder:
            return holding(holder, {"protocolMappers": [named]})
        case ResourceType.PROVIDER:
            return {"identityProviders": [{"alias": resource.name} | values]}
        case ResourceType.PROVIDER_MAPPER if holder:
            return {"identityProviderMappers": [{"identityProviderAlias": holder.name} | named]}
        case ResourceType.ACTION:
            return {"requiredActions": [{"alias": resource.name} | values]}
        case ResourceType.ATTRIBUTE:
            return {"userProfile": {"attributes": [named]}}
    return None


def _mistyped(realm: Json) -> Iterator[str]:
    """Yields a fault for each setting that Keycloak could not read. It takes a number or a switch as text too."""
    for key, value in realm.items():
        if isinstance(usual := DEFAULTS.get(key), int) and "${" not in str(value):
            pattern, called = (
                ("true|false", "true or false") if isinstance(usual, bool) else (r"-?\d+", "a whole number")
            )
            if not re.fullmatch(pattern, str(value).lower()):
                yield f"{key}: must be {called}."


def _require_none(found: list[str]) -> None:
    if found:
        raise ValueError("\n".join(list(dict.fromkeys(found))[:30]))


def _drop_ids(realm: Json) -> None:
    """Leaves only names, by which a fragment is matched with the realm file."""
    aliases = {flow["id"]: flow["alias"] for flow in realm.get("authenticationFlows", ()) if "id" in flow}
    for client in realm.get("clients", ()):
        bound = client.get("authenticationFlowBindingOverrides", {})
        bound |= {use: aliases.get(flow, flow) for use, flow in bound.items()}
    for each in cleaning.objects_in(realm):
        for key in _IDS if not {"name", "alias", "clientId"}.isdisjoint(each) else ():
            each.pop(key, None)
