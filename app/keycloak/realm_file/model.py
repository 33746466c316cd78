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


class ResourceType(StrEnum):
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
    ResourceType.FLOW: "Authentication flow {name}",
    ResourceType.ACTION: "Required action {name}",
    ResourceType.SETTINGS: "Realm settings",
    ResourceType.SCOPE: "Client scope {name}",
    ResourceType.CLIENT: "Client {name}",
    ResourceType.ROLE: "Role {name}{of_holder}",
    ResourceType.GROUP: "Group {path}",
    ResourceType.MAPPER: "Mapper {name}{of_holder}",
    ResourceType.PROVIDER: "Identity provider {name}",
    ResourceType.PROVIDER_MAPPER: "Mapper {name}{of_holder}",
    ResourceType.PROFILE: "User profile",
    ResourceType.ATTRIBUTE_GROUP: "Attribute group {name}",
    ResourceType.ATTRIBUTE: "User attribute {name}",
    ResourceType.USES_SCOPE: "{target} on {holder}",
    ResourceType.HAS_ROLE: "{target} for {holder}",
    ResourceType.ROLE_IN_SCOPE: "{target} in the scope of {holder}",
    ResourceType.ACCOUNT_ROLE: "{target} for the service account of {holder}",
    ResourceType.ACCOUNT_GROUP: "{target} for the service account of {holder}",
    ResourceType.DEFAULT_GROUP: "{target} for new users",
}

# The scopes that a new realm gives its clients, by protocol.
STANDARD_SCOPES = {
    "openid-connect": dict.fromkeys(("web-origins", "acr", "profile", "roles", "basic", "email"), "default")
    | dict.fromkeys(("address", "phone", "offline_access", "organization", "microprofile-jwt"), "optional"),
    "saml": dict.fromkeys(("role_list", "saml_organization", "AuthnContextClassRef"), "default"),
}
_BUILT_IN_NAMES = {
    ResourceType.SCOPE: {"service_account", *(name for names in STANDARD_SCOPES.values() for name in names)},
    ResourceType.CLIENT: {"account", "account-console", "admin-cli", "broker", "realm-management"}
    | {"security-admin-console", "admin-permissions"},
    ResourceType.ATTRIBUTE: {"username", "email", "firstName", "lastName"},
    ResourceType.FLOW: {"browser", "direct grant", "registration", "reset credentials", "clients", "first broker login"}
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
class RealmResource:
    """One resource in a realm's export, such as a client, a role, or a link between two resources."""

    sort: ResourceType
    name: str = ""
    holder: "RealmResource | None" = None
    target: "RealmResource | None" = None
    values: Json = field(default_factory=dict)
    raw: Json = field(default_factory=dict)  # as the export has it

    @property
    def type(self) -> ResourceType:
        """The same as `sort`, which is the field's released name."""
        return self.sort

    @cached_property
    def key(self) -> str:
        return self.key_with({})

    def key_with(self, renamed: Mapping[str, str]) -> str:
        """Returns the key that it would have if its holder and its target had other keys."""
        holder = renamed.get(self.holder.key, self.holder.key) if self.holder else "realm"
        name = renamed.get(self.target.key, self.target.key).removeprefix("realm/") if self.target else self.name
        return f"{holder}/{self.type}:{in_a_key(name)}".removesuffix(":")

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
        if self.type is ResourceType.ROLE:
            if self.holder:  # Keycloak's own have a key for a description; one that is only referred to has no name
                is_stock = str(self.raw.get("description")).startswith("${role_") or "name" not in self.raw
                is_stock |= self.holder.name == "account" and self.name in _MAPPED_ACCOUNT_ROLES
                return self.name == "uma_protection" or (self.holder.is_built_in and is_stock)
            is_default = self.raw.get("builtIn") if self.raw else self.name.startswith("default-roles-")
            return bool(is_default) or self.name in ("offline_access", "uma_authorization")
        is_single = self.type in (ResourceType.SETTINGS, ResourceType.PROFILE, ResourceType.ACTION)
        return is_single or bool(self.raw.get("builtIn")) or self.name in _BUILT_IN_NAMES.get(self.type, ())

    @cached_property
    def what(self) -> str:
        holder = self.holder.what[0].lower() + self.holder.what[1:] if self.holder else "new clients"
        words = {"holder": holder, "of_holder": f" of {holder}" if self.holder else "", "path": self.path}
        return capitalised(_NOUNS[self.type].format(name=self.name, target=self.target and self.target.what, **words))


def resources_of(realm: Json) -> list[RealmResource]:
    """Lists an export's resources. Holders come before what they hold, and targets before their links."""
    settings = {key: value for key, value in realm.items() if key not in {*_NO_SETTINGS, *PARTS, *AT_CREATION}}
    settings.pop("smtpServer", None)
    # Keycloak keeps some settings among the attributes, and exports them twice.
    settings["attributes"] = {k: v for k, v in settings.get("attributes", {}).items() if k not in settings}
    actions, groups = realm.get("requiredActions", ()), list(_groups(realm.get("groups", ()), None))
    found = [
        RealmResource(ResourceType.SETTINGS, values=settings),
        *(RealmResource(ResourceType.ACTION, each["alias"], values=each, raw=each) for each in actions),
        *_flows(realm),
        *_scopes_and_clients(realm),
        *_roles(realm),
        *groups,
        *(_link(ResourceType.DEFAULT_GROUP, None, group_at(path, groups)) for path in realm.get("defaultGroups", ())),
        *_service_accounts(realm, groups),
        *_scope_mappings(realm),
        *_providers(realm),
        *_profile(realm.get("userProfile")),
    ]
    order = list(ResourceType)
    return sorted(found, key=lambda resource: order.index(resource.type))


def group_at(path: str, among: Iterable[RealmResource] = ()) -> RealmResource:
    """Finds the group that a path names, which need not exist.

    Keycloak writes a slash in a name as it is, or as `~/` if the server is set up so. `/Sales/Marketing` is therefore
    the subgroup Marketing if there is one, and otherwise a group named `Sales/Marketing`.
    """
    above, _, name = path.replace("~/", "\0").strip("/").rpartition("/")
    nested = RealmResource(ResourceType.GROUP, name.replace("\0", "/"), group_at(above) if above else None)
    alike = [each for each in among if each.type is ResourceType.GROUP and each.path == nested.path]
    if not alike or any(each.key == nested.key for each in alike):
        return nested
    return RealmResource(ResourceType.GROUP, alike[0].name, alike[0].holder)


def scopes_in(holder: Json, default: str = "defaultClientScopes", optional: str = "optionalClientScopes") -> Json:
    return dict.fromkeys(holder.get(optional, ()), "optional") | dict.fromkeys(holder.get(default, ()), "default")


def _link(
    resource_type: ResourceType, holder: RealmResource | None, target: RealmResource, values: Json | None = None
) -> RealmResource:
    return RealmResource(resource_type, holder=holder, target=target, values=values or {})


def _only(raw: Json, *keys: str) -> Json:
    return {key: raw[key] for key in keys if key in raw}


def _flows(realm: Json) -> Iterator[RealmResource]:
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
            yield RealmResource(ResourceType.FLOW, flow["alias"], values=values, raw=flow | {"steps": steps})


def walk(steps: list[Json], level: int = 0) -> Iterator[tuple[int, Json]]:
    for step in steps:
        yield level, step
        yield from walk(step.get("steps", []), level + 1)


def _scopes_and_clients(realm: Json) -> Iterator[RealmResource]:
    aliases = {each.get("id"): each["alias"] for each in realm.get("authenticationFlows", ())}
    holders = [
        RealmResource(
            ResourceType.SCOPE,
            each["name"],
            values=_only(each, "name", "description", "protocol", "attributes"),
            raw=each,
        )
        for each in realm.get("clientScopes", ())
    ]
    for each in realm.get("clients", ()):
        values = {key: value for key, value in each.items() if key not in _OF_A_CLIENT}
        bound = each.get("authenticationFlowBindingOverrides", {})
        values["authenticationFlowBindingOverrides"] = {use: aliases.get(flow, flow) for use, flow in bound.items()}
        holders.append(RealmResource(ResourceType.CLIENT, each["clientId"], values=values, raw=each))
    for holder in holders:
        yield holder
        for each in holder.raw.get("protocolMappers", ()):
            values = _only(each, "name", "protocol", "protocolMapper", "config")
            yield RealmResource(ResourceType.MAPPER, each["name"], holder, values=values, raw=each)
        for name, use in scopes_in(holder.raw).items():
            yield _link(ResourceType.USES_SCOPE, holder, RealmResource(ResourceType.SCOPE, name), {"as": use})
    for name, use in scopes_in(realm, "defaultDefaultClientScopes", "defaultOptionalClientScopes").items():
        yield _link(ResourceType.USES_SCOPE, None, RealmResource(ResourceType.SCOPE, name), {"as": use})


def _each_role(of_realm: Any, by_client: Mapping[str, Any]) -> Iterator[tuple[RealmResource | None, Any]]:
    yield from ((None, each) for each in of_realm)
    yield from (
        (RealmResource(ResourceType.CLIENT, client), each) for client, listed in by_client.items() for each in listed
    )


def _role_links(
    resource_type: ResourceType, holder: RealmResource, raw: Json, keys: tuple[str, str]
) -> Iterator[RealmResource]:
    for client, name in _each_role(raw.get(keys[0], ()), raw.get(keys[1], {})):
        yield _link(resource_type, holder, RealmResource(ResourceType.ROLE, name, client))


def _roles(realm: Json) -> Iterator[RealmResource]:
    roles = realm.get("roles", {})
    for client, each in _each_role(roles.get("realm", ()), roles.get("client", {})):
        raw = each | {"builtIn": each["name"] == realm.get("defaultRole", {}).get("name")}
        role = RealmResource(
            ResourceType.ROLE, each["name"], client, values=_only(each, "name", "description", "attributes"), raw=raw
        )
        yield role
        yield from _role_links(ResourceType.HAS_ROLE, role, each.get("composites", {}), ("realm", "client"))


def _groups(listed: Any, parent: RealmResource | None) -> Iterator[RealmResource]:
    for each in listed:
        values = _only(each, "name", "description", "attributes") | {"parent": parent.name if parent else ""}
        group = RealmResource(ResourceType.GROUP, each["name"], parent, values=values, raw=each)
        yield group
        yield from _role_links(ResourceType.HAS_ROLE, group, each, ("realmRoles", "clientRoles"))
        yield from _groups(each.get("subGroups", ()), group)


def _service_accounts(realm: Json, groups: list[RealmResource]) -> Iterator[RealmResource]:
    for user in realm.get("users", ()):
        if "serviceAccountClientId" in user:
            client = RealmResource(ResourceType.CLIENT, user["serviceAccountClientId"])
            yield from _role_links(ResourceType.ACCOUNT_ROLE, client, user, ("realmRoles", "clientRoles"))
            yield from (
                _link(ResourceType.ACCOUNT_GROUP, client, group_at(path, groups)) for path in user.get("groups", ())
            )


def _scope_mappings(realm: Json) -> Iterator[RealmResource]:
    for client, each in _each_role(realm.get("scopeMappings", ()), realm.get("clientScopeMappings", {})):
        scope = each.get("clientScope") or each.get("clientTemplate")
        holder = (
            RealmResource(ResourceType.SCOPE, scope) if scope else RealmResource(ResourceType.CLIENT, each["client"])
        )
        yield from (
            _link(ResourceType.ROLE_IN_SCOPE, holder, RealmResource(ResourceType.ROLE, name, client))
            for name in each.get("roles", ())
        )


def _providers(realm: Json) -> Iterator[RealmResource]:
    for each in realm.get("identityProviders", ()):
        passed_over = ("internalId", "organizationId", "updateProfileFirstLoginMode", "types")
        values = {key: value for key, value in each.items() if key not in passed_over}
        yield RealmResource(ResourceType.PROVIDER, each["alias"], values=values, raw=each)
    for each in realm.get("identityProviderMappers", ()):
        provider = RealmResource(ResourceType.PROVIDER, each["identityProviderAlias"])
        values = _only(each, "name", "identityProviderMapper", "config")
        yield RealmResource(ResourceType.PROVIDER_MAPPER, each["name"], provider, values=values, raw=each)


def _profile(profile: Json | None) -> Iterator[RealmResource]:
    if profile is None:
        return
    yield RealmResource(
        ResourceType.PROFILE, values={"unmanagedAttributePolicy": profile.get("unmanagedAttributePolicy")}
    )
    for each in profile.get("groups", ()):
        yield RealmResource(
            ResourceType.ATTRIBUTE_GROUP, each["name"], values={k: v for k, v in each.items() if v}, raw=each
        )
    for each in profile.get("attributes", ()):
        # A key that is left out means “none”, also where Keycloak's own attribute has one. An empty `required` counts.
        values = {key: each.get(key) or None for key in {*_OF_AN_ATTRIBUTE, *each}} | {"required": each.get("required")}
        yield RealmResource(ResourceType.ATTRIBUTE, each["name"], values=values, raw=each)
