"""Models a realm as a list of resources, each with its values and its holder.

The file and the live realm are read alike.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any

from app.keycloak.base import in_a_key
from app.saga.run import Json
from app.wording import capitalised


class Sort(StrEnum):
    """The types of resource, in the order in which they can be created. The value is the word in an inventory's key."""

    FLOW = "flow"
    ACTION = "action"
    SETTINGS = "file-settings"
    SCOPE = "scope"
    CLIENT = "client"
    ROLE = "role"
    GROUP = "group"
    MAPPER = "mapper"
    PROVIDER = "provider"
    PROVIDER_MAPPER = "provider-mapper"
    PROFILE = "file-profile"
    ATTRIBUTE_GROUP = "attribute-group"
    ATTRIBUTE = "attribute"
    # Links, from their holder to a target.
    USES_SCOPE = "uses"
    HAS_ROLE = "has"
    ROLE_IN_SCOPE = "maps"
    ACCOUNT_ROLE = "account-has"
    ACCOUNT_GROUP = "account-in"
    DEFAULT_GROUP = "default"


_NOUNS = {
    Sort.FLOW: "Authentication flow {name}",
    Sort.ACTION: "Required action {name}",
    Sort.SETTINGS: "Realm settings",
    Sort.SCOPE: "Client scope {name}",
    Sort.CLIENT: "Client {name}",
    Sort.ROLE: "Role {name}{of_holder}",
    Sort.GROUP: "Group {path}",
    Sort.MAPPER: "Mapper {name}{of_holder}",
    Sort.PROVIDER: "Identity provider {name}",
    Sort.PROVIDER_MAPPER: "Mapper {name}{of_holder}",
    Sort.PROFILE: "User profile",
    Sort.ATTRIBUTE_GROUP: "Attribute group {name}",
    Sort.ATTRIBUTE: "User attribute {name}",
    Sort.USES_SCOPE: "{target} on {holder}",
    Sort.HAS_ROLE: "{target} for {holder}",
    Sort.ROLE_IN_SCOPE: "{target} in the scope of {holder}",
    Sort.ACCOUNT_ROLE: "{target} for the service account of {holder}",
    Sort.ACCOUNT_GROUP: "{target} for the service account of {holder}",
    Sort.DEFAULT_GROUP: "{target} for new users",
}

# The scopes that a new realm gives its clients, by protocol.
STANDARD_SCOPES = {
    "openid-connect": dict.fromkeys(("web-origins", "acr", "profile", "roles", "basic", "email"), "default")
    | dict.fromkeys(("address", "phone", "offline_access", "organization", "microprofile-jwt"), "optional"),
    "saml": dict.fromkeys(("role_list", "saml_organization", "AuthnContextClassRef"), "default"),
}
_KEYCLOAKS = {
    Sort.SCOPE: {"service_account", *(name for names in STANDARD_SCOPES.values() for name in names)},
    Sort.CLIENT: {"account", "account-console", "admin-cli", "broker", "realm-management"}
    | {"security-admin-console", "admin-permissions"},
    Sort.ATTRIBUTE: {"username", "email", "firstName", "lastName"},
    Sort.FLOW: {"browser", "direct grant", "registration", "reset credentials", "clients", "first broker login"}
    | {"docker auth", "saml ecp", "http challenge"},
}
# An export without roles names these in a scope mapping, from which Keycloak made them without a description.
_MAPPED_ACCOUNT_ROLES = ("manage-account", "view-groups")
_OF_A_CLIENT = """id secret protocolMappers defaultClientScopes optionalClientScopes authorizationSettings access origin
authorizationServicesEnabled defaultRoles registeredNodes notBefore clientTemplate useTemplateConfig useTemplateScope
useTemplateMappers""".split()  # noqa: SIM905
_NO_SETTINGS = """id realm enabled notBefore keycloakVersion defaultGroups defaultRoles defaultDefaultClientScopes
defaultOptionalClientScopes requiredCredentials otpSupportedApplications""".split()  # noqa: SIM905
PARTS = """roles groups defaultRole users clients clientScopes scopeMappings clientScopeMappings identityProviders
identityProviderMappers authenticationFlows authenticatorConfig requiredActions userProfile""".split()  # noqa: SIM905
AT_CREATION = """components clientProfiles clientPolicies localizationTexts organizations userFederationProviders
userFederationMappers adminPermissionsClient clientTemplates defaultRoles""".split()  # noqa: SIM905
NOT_EVERYWHERE = ("organization", "saml_organization", "AuthnContextClassRef")  # scopes that a server may lack
RETIRED = ("http challenge", "terms_and_conditions")  # a flow and an action that old exports have
_OF_AN_ATTRIBUTE = ("displayName", "validations", "annotations", "permissions", "selector", "group", "multivalued")


@dataclass(frozen=True, eq=False)
class Thing:
    """One resource in a realm's export, such as a client, a role, or a link between two resources."""

    sort: Sort
    name: str = ""
    holder: "Thing | None" = None
    target: "Thing | None" = None
    values: Json = field(default_factory=dict)
    raw: Json = field(default_factory=dict)  # as the export has it

    @cached_property
    def key(self) -> str:
        return self.key_with({})

    def key_with(self, renamed: Mapping[str, str]) -> str:
        """Returns the key that it would have if its holder and its target had other keys."""
        holder = renamed.get(self.holder.key, self.holder.key) if self.holder else "realm"
        name = renamed.get(self.target.key, self.target.key).removeprefix("realm/") if self.target else self.name
        return f"{holder}/{self.sort}:{in_a_key(name)}".removesuffix(":")

    @property
    def own_id(self) -> str | None:
        return self.raw.get("id") or self.raw.get("internalId")

    @property
    def path(self) -> str:
        return f"{self.holder.path if self.holder else ''}/{self.name}"

    @property
    def escaped_path(self) -> str:
        return f"{self.holder.escaped_path if self.holder else ''}/{self.name.replace('/', '~/')}"

    @property
    def is_built_in(self) -> bool:
        """True if every realm has it. It can be changed, but is never ours to remove."""
        if self.sort is Sort.ROLE:
            if self.holder:  # Keycloak's own have a key for a description; one that is only referred to has no name
                is_stock = str(self.raw.get("description")).startswith("${role_") or "name" not in self.raw
                is_stock |= self.holder.name == "account" and self.name in _MAPPED_ACCOUNT_ROLES
                return self.name == "uma_protection" or (self.holder.is_built_in and is_stock)
            is_default = self.raw.get("builtIn") if self.raw else self.name.startswith("default-roles-")
            return bool(is_default) or self.name in ("offline_access", "uma_authorization")
        is_single = self.sort in (Sort.SETTINGS, Sort.PROFILE, Sort.ACTION)
        return is_single or bool(self.raw.get("builtIn")) or self.name in _KEYCLOAKS.get(self.sort, ())

    @cached_property
    def what(self) -> str:
        holder = self.holder.what[0].lower() + self.holder.what[1:] if self.holder else "new clients"
        words = {"holder": holder, "of_holder": f" of {holder}" if self.holder else "", "path": self.path}
        return capitalised(_NOUNS[self.sort].format(name=self.name, target=self.target and self.target.what, **words))


def things_of(realm: Json) -> list[Thing]:
    """Lists an export's resources. Holders come before what they hold, and targets before their links."""
    settings = {key: value for key, value in realm.items() if key not in {*_NO_SETTINGS, *PARTS, *AT_CREATION}}
    settings.pop("smtpServer", None)
    # Keycloak keeps some settings among the attributes, and exports them twice.
    settings["attributes"] = {k: v for k, v in settings.get("attributes", {}).items() if k not in settings}
    actions, groups = realm.get("requiredActions", ()), list(_groups(realm.get("groups", ()), None))
    found = [
        Thing(Sort.SETTINGS, values=settings),
        *(Thing(Sort.ACTION, each["alias"], values=each, raw=each) for each in actions),
        *_flows(realm),
        *_scopes_and_clients(realm),
        *_roles(realm),
        *groups,
        *(_link(Sort.DEFAULT_GROUP, None, group_at(path, groups)) for path in realm.get("defaultGroups", ())),
        *_service_accounts(realm, groups),
        *_scope_mappings(realm),
        *_providers(realm),
        *_profile(realm.get("userProfile")),
    ]
    order = list(Sort)
    return sorted(found, key=lambda thing: order.index(thing.sort))


def group_at(path: str, among: Iterable[Thing] = ()) -> Thing:
    """Finds the group that a path names, which need not exist.

    Keycloak writes a slash in a name as it is, or as `~/` if the server is set up so. `/Sales/Marketing` is therefore
    the subgroup Marketing if there is one, and otherwise a group named `Sales/Marketing`.
    """
    above, _, name = path.replace("~/", "\0").strip("/").rpartition("/")
    nested = Thing(Sort.GROUP, name.replace("\0", "/"), group_at(above) if above else None)
    alike = [each for each in among if each.sort is Sort.GROUP and each.path == nested.path]
    if not alike or any(each.key == nested.key for each in alike):
        return nested
    return Thing(Sort.GROUP, alike[0].name, alike[0].holder)


def scopes_in(holder: Json, default: str = "defaultClientScopes", optional: str = "optionalClientScopes") -> Json:
    return dict.fromkeys(holder.get(optional, ()), "optional") | dict.fromkeys(holder.get(default, ()), "default")


def _link(sort: Sort, holder: Thing | None, target: Thing, values: Json | None = None) -> Thing:
    return Thing(sort, holder=holder, target=target, values=values or {})


def _only(raw: Json, *keys: str) -> Json:
    return {key: raw[key] for key in keys if key in raw}


def _flows(realm: Json) -> Iterator[Thing]:
    flows = {each["alias"]: each for each in realm.get("authenticationFlows", ())}
    configs = {each["alias"]: each for each in realm.get("authenticatorConfig", ())}

    def steps_of(flow: Json, above: tuple[str, ...]) -> list[Json]:
        if flow["alias"] in above:
            raise ValueError(f"The flow {flow['alias']} contains itself.")
        steps = sorted(flow.get("authenticationExecutions", ()), key=lambda step: step.get("priority", 0))
        return [
            step
            | {"config": configs.get(step.get("authenticatorConfig"))}
            | ({"flow": inner, "steps": steps_of(inner, (*above, flow["alias"]))} if inner else {})
            for step in steps
            for inner in [flows.get(step.get("flowAlias"))]
        ]

    for flow in flows.values():
        if flow.get("topLevel"):
            steps, lines, seen = steps_of(flow, ()), [], Counter[str]()
            config: Json = {}
            for level, step in walk(steps):
                name = step.get("flowAlias") or step.get("authenticator", "")
                seen[name] += 1
                label = f"{name} {seen[name]}" if seen[name] > 1 else name
                lines.append(f"{'·' * level}{name} ({step.get('requirement', '').lower()})")
                given = (step["config"] or {}).get("config", {}) | _only(step.get("flow", {}), "description")
                config |= {f"{label}: {key}": value for key, value in given.items()}
            values = _only(flow, "alias", "description", "builtIn") | {"steps": " → ".join(lines), "config": config}
            yield Thing(Sort.FLOW, flow["alias"], values=values, raw=flow | {"steps": steps})


def walk(steps: list[Json], level: int = 0) -> Iterator[tuple[int, Json]]:
    for step in steps:
        yield level, step
        yield from walk(step.get("steps", []), level + 1)


def _scopes_and_clients(realm: Json) -> Iterator[Thing]:
    aliases = {each.get("id"): each["alias"] for each in realm.get("authenticationFlows", ())}
    holders = [
        Thing(Sort.SCOPE, each["name"], values=_only(each, "name", "description", "protocol", "attributes"), raw=each)
        for each in realm.get("clientScopes", ())
    ]
    for each in realm.get("clients", ()):
        values = {key: value for key, value in each.items() if key not in _OF_A_CLIENT}
        bound = each.get("authenticationFlowBindingOverrides", {})
        values["authenticationFlowBindingOverrides"] = {use: aliases.get(flow, flow) for use, flow in bound.items()}
        holders.append(Thing(Sort.CLIENT, each["clientId"], values=values, raw=each))
    for holder in holders:
        yield holder
        for each in holder.raw.get("protocolMappers", ()):
            values = _only(each, "name", "protocol", "protocolMapper", "config")
            yield Thing(Sort.MAPPER, each["name"], holder, values=values, raw=each)
        for name, use in scopes_in(holder.raw).items():
            yield _link(Sort.USES_SCOPE, holder, Thing(Sort.SCOPE, name), {"as": use})
    for name, use in scopes_in(realm, "defaultDefaultClientScopes", "defaultOptionalClientScopes").items():
        yield _link(Sort.USES_SCOPE, None, Thing(Sort.SCOPE, name), {"as": use})


def _each_role(of_realm: Any, by_client: Mapping[str, Any]) -> Iterator[tuple[Thing | None, Any]]:
    yield from ((None, each) for each in of_realm)
    yield from ((Thing(Sort.CLIENT, client), each) for client, listed in by_client.items() for each in listed)


def _role_links(sort: Sort, holder: Thing, raw: Json, keys: tuple[str, str]) -> Iterator[Thing]:
    for client, name in _each_role(raw.get(keys[0], ()), raw.get(keys[1], {})):
        yield _link(sort, holder, Thing(Sort.ROLE, name, client))


def _roles(realm: Json) -> Iterator[Thing]:
    roles = realm.get("roles", {})
    for client, each in _each_role(roles.get("realm", ()), roles.get("client", {})):
        raw = each | {"builtIn": each["name"] == realm.get("defaultRole", {}).get("name")}
        role = Thing(Sort.ROLE, each["name"], client, values=_only(each, "name", "description", "attributes"), raw=raw)
        yield role
        yield from _role_links(Sort.HAS_ROLE, role, each.get("composites", {}), ("realm", "client"))


def _groups(listed: Any, parent: Thing | None) -> Iterator[Thing]:
    for each in listed:
        values = _only(each, "name", "description", "attributes") | {"parent": parent.name if parent else ""}
        group = Thing(Sort.GROUP, each["name"], parent, values=values, raw=each)
        yield group
        yield from _role_links(Sort.HAS_ROLE, group, each, ("realmRoles", "clientRoles"))
        yield from _groups(each.get("subGroups", ()), group)


def _service_accounts(realm: Json, groups: list[Thing]) -> Iterator[Thing]:
    for user in realm.get("users", ()):
        if "serviceAccountClientId" in user:
            client = Thing(Sort.CLIENT, user["serviceAccountClientId"])
            yield from _role_links(Sort.ACCOUNT_ROLE, client, user, ("realmRoles", "clientRoles"))
            yield from (_link(Sort.ACCOUNT_GROUP, client, group_at(path, groups)) for path in user.get("groups", ()))


def _scope_mappings(realm: Json) -> Iterator[Thing]:
    for client, each in _each_role(realm.get("scopeMappings", ()), realm.get("clientScopeMappings", {})):
        scope = each.get("clientScope") or each.get("clientTemplate")
        holder = Thing(Sort.SCOPE, scope) if scope else Thing(Sort.CLIENT, each["client"])
        yield from (_link(Sort.ROLE_IN_SCOPE, holder, Thing(Sort.ROLE, name, client)) for name in each.get("roles", ()))


def _providers(realm: Json) -> Iterator[Thing]:
    for each in realm.get("identityProviders", ()):
        passed_over = ("internalId", "organizationId", "updateProfileFirstLoginMode", "types")
        values = {key: value for key, value in each.items() if key not in passed_over}
        yield Thing(Sort.PROVIDER, each["alias"], values=values, raw=each)
    for each in realm.get("identityProviderMappers", ()):
        provider = Thing(Sort.PROVIDER, each["identityProviderAlias"])
        values = _only(each, "name", "identityProviderMapper", "config")
        yield Thing(Sort.PROVIDER_MAPPER, each["name"], provider, values=values, raw=each)


def _profile(profile: Json | None) -> Iterator[Thing]:
    if profile is None:
        return
    yield Thing(Sort.PROFILE, values={"unmanagedAttributePolicy": profile.get("unmanagedAttributePolicy")})
    for each in profile.get("groups", ()):
        yield Thing(Sort.ATTRIBUTE_GROUP, each["name"], values={k: v for k, v in each.items() if v}, raw=each)
    for each in profile.get("attributes", ()):
        # A key that is left out means “none”, also where Keycloak's own attribute has one. An empty `required` counts.
        values = {key: each.get(key) or None for key in {*_OF_AN_ATTRIBUTE, *each}} | {"required": each.get("required")}
        yield Thing(Sort.ATTRIBUTE, each["name"], values=values, raw=each)
