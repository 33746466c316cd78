"""A realm file with one tenant's values in it."""

import copy
import hashlib
import json
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from uuid import NAMESPACE_URL, uuid5

from app.keycloak.realm_file import authorization, creation_only, keys, partial_exports
from app.keycloak.realm_file.cleaning import DEFAULT_ROLE, REALM_NAME, has_keycloaks_scopes, objects_in
from app.keycloak.realm_file.creation_only import IDS, KEY_PROVIDERS
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.keycloak.realm_file.reading import RealmFile
from app.keycloak.realm_file.values import canonical
from app.saga.run import Json

_HALF = 18  # of a UUID as text
_HOLDS_ADDRESSES = re.compile(r"(?i).*(urls?|uris?|origins)")
SECRET = re.compile(r"(?i)config/.*(secret|secret\.?key|password|api\.?key|credential)")


@dataclass(frozen=True)
class Variable:
    """The value of one variable in a realm file."""

    text: str
    in_addresses: str  # what a person typed is percent-encoded there
    is_secret: bool = False


@dataclass(frozen=True)
class TenantFile:
    """A realm file with its variables filled in for one tenant."""

    file: RealmFile
    realm_name: str
    tenant_id: str
    variables: Mapping[str, Variable] = field(repr=False)
    keyed_hash: Callable[[str], str]
    set_elsewhere: Collection[str] = ()  # settings that the blueprint itself gives, such as `attributes/x`

    @cached_property
    def realm(self) -> Json:
        return self.without_what_is_set_elsewhere(self.filled(self.file.realm))

    @property
    def base(self) -> "TenantFile":
        """The file from which the realm is created."""
        return self

    @property
    def late(self) -> Collection[str]:
        """The keys of the resources that need something which a step after the realm's creation makes."""
        return ()

    def filled(self, value: Any) -> Any:
        """Returns a copy of any part of an export, with the tenant's values for its variables."""
        named = {**self.variables, REALM_NAME: Variable(self.realm_name, self.realm_name)}
        # Keycloak names the default role in lower case, however the realm's name is spelled.
        text = json.dumps(value).replace(DEFAULT_ROLE, f"default-roles-{self.realm_name.lower()}")
        return _filled(json.loads(text), named, False)

    def without_what_is_set_elsewhere(self, export: Json) -> Json:
        realm = {key: value for key, value in export.items() if key not in self.set_elsewhere}
        for key in {path.partition("/")[0] for path in self.set_elsewhere if "/" in path} & realm.keys():
            realm[key] = {name: each for name, each in realm[key].items() if f"{key}/{name}" not in self.set_elsewhere}
        return realm

    @cached_property
    def resources(self) -> list[RealmResource]:
        return list({each.key: each for each in resources_of(self.realm)}.values())

    def new_id(self, seed: str) -> str:
        """Returns the id that a resource gets in this tenant's realm.

        Its first half is the same for every file, so that what a step made before it failed is known as ours. Its
        second is not, since a resource that has been renamed keeps the id that came from its former name.
        """
        first, second = (uuid5(NAMESPACE_URL, f"{self.tenant_id} {each} {seed}") for each in ("", self.file.digest))
        return str(first)[:_HALF] + str(second)[_HALF:]

    def id_for(self, thing: RealmResource) -> str:
        return self.new_id(thing.own_id or thing.key)

    def is_id_for(self, thing: RealmResource, found_id: str | None) -> bool:
        return str(found_id)[:_HALF] == self.id_for(thing)[:_HALF]

    def sealed(self, path: str, value: Any) -> Any:
        """Returns a value as the inventory may store it: a secret becomes a keyed hash."""
        holds_one = any(each.is_secret and each.text in str(value) for each in self.variables.values())
        if value and (holds_one or SECRET.fullmatch(path)):
            return f"[secret {self.keyed_hash(f'realm-file:{canonical(value)}')[:12]}]"
        return value

    @cached_property
    def to_import(self) -> Json:
        """The body of the request that creates the realm.

        A list there takes the place of Keycloak's own, so one that lacks those is held back, and added to the new realm
        afterwards.
        """
        realm = copy.deepcopy(self.realm)
        realm.pop("userProfile", None)
        if "keycloakVersion" not in realm or len(realm.get("requiredActions", ())) < 5:
            realm.pop("requiredActions", None)
        if not has_keycloaks_scopes(realm):
            _hold_back_scopes(realm)
        if "uma_authorization" not in [each["name"] for each in realm.get("roles", {}).get("realm", ())]:
            _hold_back_role(realm, "uma_authorization")  # Keycloak makes it only after the import
        if not keys.are_standard(self.file.key_providers):
            realm.setdefault("components", {})[keys.KEY_PROVIDER] = copy.deepcopy(list(self.file.key_providers))
        partial_exports.add_built_in_roles(realm, self.realm_name.lower())
        authorization.drop_orphans(realm, self.file.ids)
        _unescape_group_paths(realm)
        self._replace_ids(realm)
        return realm

    def _replace_ids(self, realm: Json) -> None:
        """Gives the tenant its own ids, in references too, since ids are unique across a whole Keycloak."""
        for each in objects_in(realm):
            if "config" in each or not {"name", "alias", "clientId"}.isdisjoint(each):
                each |= {key: self.new_id(str(each[key])) for key in IDS if key in each}
        for account in realm.get("users", ()):
            if old := self.file.account_ids.get(account["serviceAccountClientId"]):
                account["id"] = self.new_id(old)
        for client in realm.get("clients", ()):
            bound = client.get("authenticationFlowBindingOverrides", {})
            flows = {key: flow["id"] for flow in self.realm.get("authenticationFlows", ()) for key in _names(flow)}
            bound |= {use: self.new_id(flows[flow]) for use, flow in bound.items() if flow in flows}
        authorization.replace_ids(realm, {old: self.new_id(old) for old in self.file.ids})

    @cached_property
    def creation_only(self) -> Json:
        """Each part that no roll-out changes, by its name."""
        parts = dict(creation_only.parts_of(self.realm)) | {KEY_PROVIDERS: list(self.file.key_providers)}
        return {name: part for name, part in parts.items() if creation_only.has_content(part)}

    @cached_property
    def at_creation(self) -> dict[str, str]:
        """A checksum of each part that no roll-out changes."""
        return {name: _checksum(part) for name, part in self.creation_only.items()}


def _names(flow: Json) -> tuple[str, str]:
    return flow["id"], flow["alias"]


def _filled(value: Any, variables: Mapping[str, Variable], is_address: bool) -> Any:
    """Replaces the variables in a value. Only known names are replaced: an export has dozens of Keycloak's own."""

    def of(found: re.Match[str]) -> str:
        variable = variables.get(found[1])
        return found[0] if variable is None else variable.in_addresses if is_address else variable.text

    if isinstance(value, dict):
        return {
            _filled(key, variables, False): _filled(each, variables, bool(_HOLDS_ADDRESSES.fullmatch(key)))
            for key, each in value.items()
        }
    if isinstance(value, list):
        return [_filled(each, variables, is_address) for each in value]
    return re.sub(r"\$\{([^{}]+)\}", of, value) if isinstance(value, str) and "${" in value else value


def filled_text(key: str, text: str, variables: Mapping[str, Variable]) -> str:
    """Returns the text that a tenant's realm gets for one key of the file."""
    return str(_filled({key: text}, variables, False)[key])


def _hold_back_scopes(realm: Json) -> None:
    for key in ("clientScopes", "defaultDefaultClientScopes", "defaultOptionalClientScopes"):
        realm.pop(key, None)
    for client in realm.get("clients", ()):
        for key in {"defaultClientScopes", "optionalClientScopes"} & set(client):
            client[key] = [name for name in client[key] if RealmResource(ResourceType.SCOPE, name).is_built_in]
    for mappings in (realm.get("scopeMappings", []), *realm.get("clientScopeMappings", {}).values()):
        mappings[:] = [each for each in mappings if "client" in each]


def _hold_back_role(realm: Json, name: str) -> None:
    for each in objects_in(realm):
        for roles in (each.get(key) for key in ("realm", "realmRoles", "roles")):
            if isinstance(roles, list) and name in roles:
                roles.remove(name)


def _unescape_group_paths(realm: Json) -> None:
    """Turns each `~/` in a group's path into a slash.

    Keycloak reads `~/` as a slash in a name only on a server that is set up for it, and a bare slash on any.
    """
    for paths in (realm.get("defaultGroups", []), *(each.get("groups", []) for each in realm.get("users", ()))):
        paths[:] = [path.replace("~/", "/") for path in paths]


def _checksum(part: Any) -> str:
    without_ids = json.loads(json.dumps(part), object_hook=lambda each: {k: v for k, v in each.items() if k not in IDS})
    return hashlib.sha256(canonical(without_ids).encode()).hexdigest()[:16]
