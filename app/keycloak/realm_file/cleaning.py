"""Takes from an export what belongs to its own realm, and fills in what a hand-written file leaves out."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from app.keycloak.realm_file.keys import KEY_PROVIDER
from app.keycloak.realm_file.model import STANDARD_SCOPES, RealmResource, ResourceType, scopes_in
from app.keycloak.realm_file.shape import without_nulls
from app.keycloak.realms.defaults import DEFAULTS
from app.saga.run import Json
from app.wording import counted, some_of

MASKED = "**********"
REALM_NAME = "tenantry.realm"  # the variable that stands where the export had its own name
DEFAULT_ROLE = f"default-roles-${{{REALM_NAME}}}"

_PROFILE = "org.keycloak.userprofile.UserProfileProvider"
_CLIENTS_SECRETS = re.compile(r"client\.secret\..*|.*\.private\.key")


def clean(realm: Json) -> list[str]:
    """Cleans an export in place, and returns a sentence for each part that it left out."""
    return [*remove_what_is_its_own(realm), *complete(realm)]


def remove_what_is_its_own(realm: Json) -> list[str]:
    """Removes the name, the people, the secrets and the servers of the realm that was exported."""
    _forget_its_name(realm)
    _take_out_the_profile(realm)
    return [*_people(realm), *_secrets(realm), *_servers(realm), *_scripts(realm)]


def complete(realm: Json, but_for: Collection[str] = ()) -> list[str]:
    """Fills in what a hand-written file leaves out. The clients that `but_for` names have their scopes already."""
    clients = [each for each in realm.get("clients", ()) if each["clientId"] not in but_for]
    notices = list(_scopes(realm | {"clients": clients}))
    _as_keycloak_stores_it(realm)
    return notices


def has_keycloaks_scopes(realm: Json) -> bool:
    """True if the file has Keycloak's built-in scopes, and so is a whole export.

    To an old one, Keycloak adds those that came later.
    """
    names = {each["name"] for each in realm.get("clientScopes", ())}
    is_complete = "defaultDefaultClientScopes" in realm and ("basic" in names or "keycloakVersion" in realm)
    return is_complete and names >= {"profile", "email", "roles", "web-origins"}


def objects_in(value: Any) -> Iterator[Json]:
    if isinstance(value, dict):
        yield value
    for each in list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from objects_in(each)


def _forget_its_name(realm: Json) -> None:
    name = realm.pop("realm", "")
    for key in ("id", "enabled", "notBefore"):
        realm.pop(key, None)
    if not realm.get("displayName"):  # then it is the company's
        realm.pop("displayName", None)
    roles = [each["name"] for each in realm.get("roles", {}).get("realm", ())]
    former = realm.get("defaultRole", {}).get("name") or f"default-roles-{name}"
    text = re.sub(f'(?i)(?<="){re.escape(json.dumps(former)[1:-1])}(?=\\\\*")', DEFAULT_ROLE, json.dumps(realm))
    realm |= json.loads(text)
    if former.lower() in map(str.lower, roles):
        realm.setdefault("defaultRole", {"name": DEFAULT_ROLE})
    for client in realm.get("clients", ()):
        if RealmResource(ResourceType.CLIENT, client["clientId"]).is_built_in:
            client |= json.loads(
                re.sub(r'(?<=")/(realms|admin)/[^/"]+/', rf"/\1/${{{REALM_NAME}}}/", json.dumps(client))
            )
    for each in objects_in(realm):  # a tenant's own export has Tenantry's marks
        for key in [key for key in each if key == "containerId" or key.startswith("tenantry.")]:
            del each[key]


def _take_out_the_profile(realm: Json) -> None:
    for component in realm.get("components", {}).pop(_PROFILE, ()):
        config = component.get("config", {})
        pieces = sorted((key for key in config if key.startswith("config-piece-")), key=lambda key: (len(key), key))
        try:
            text = "".join(piece for key in pieces or ["kc.user.profile.config"] for piece in config.get(key, ()))
            if text:
                realm["userProfile"] = json.loads(text, object_hook=without_nulls)
        except (ValueError, TypeError) as error:
            raise ValueError(f"components.{_PROFILE}: the user profile is not valid JSON: {error}.") from None


def _people(realm: Json) -> Iterator[str]:
    with_account = {
        each["clientId"]
        for each in realm.get("clients", ())
        if each.get("serviceAccountsEnabled") or each.get("authorizationServicesEnabled")
    }
    users = [*realm.pop("users", ()), *realm.pop("federatedUsers", ())]
    accounts = [each for each in users if each.get("serviceAccountClientId") in with_account]
    if people := [str(each.get("username", "one without a name")) for each in users if each not in accounts]:
        yield f"left out: {counted(len(people), 'user')}: {some_of(people)}."
    kept = ("serviceAccountClientId", "realmRoles", "clientRoles", "groups", "attributes")
    realm["users"] = [
        {"username": f"service-account-{each['serviceAccountClientId']}", "enabled": True}
        | {key: each[key] for key in kept if key in each}
        for each in accounts
    ]
    for each in realm["users"] if "defaultRole" not in realm else ():  # an import would not give it
        each["realmRoles"] = sorted({*each.get("realmRoles", ()), DEFAULT_ROLE})
    for organization in realm.get("organizations", ()):
        if organization.pop("members", None):
            yield f"left out: the members of the organization {organization.get('name')}."
    for client, policy in _policies(realm):
        named = listed_in(policy, "users") if policy.get("type") == "user" else []
        if (left := [name for name in named if name.startswith("service-account-")]) != named:
            policy["config"]["users"] = json.dumps(left)
            yield f"left out: the people whom the policy {policy['name']} of {client['clientId']} names."


def _secrets(realm: Json) -> Iterator[str]:
    if realm.get("components", {}).pop(KEY_PROVIDER, None):
        yield "left out: the realm’s keys. Each tenant gets its own, with the same settings."
    with_secret = []
    for client in realm.get("clients", ()):
        attributes = client.get("attributes", {})
        private = [attributes.pop(key) for key in list(attributes) if _CLIENTS_SECRETS.fullmatch(key)]
        client.pop("registrationAccessToken", None)
        if client.pop("secret", None) or private:
            with_secret.append(client["clientId"])
    if with_secret:
        yield f"left out: the secrets of {some_of(with_secret)}. Each tenant gets its own."
    if realm.pop("smtpServer", None):
        yield "left out: the mail server. Tenants get the one in TENANTRY_SMTP_URL."
    for holder in objects_in(realm):
        config = holder.get("config")
        for key in [k for k, v in config.items() if v in (MASKED, [MASKED])] if isinstance(config, dict) else ():
            del holder["config"][key]
            name = holder.get("alias") or holder.get("name")
            yield f"left out: {key} of {name}, which the export has masked. To set it, put a variable there."


def _servers(realm: Json) -> Iterator[str]:
    if realm.get("attributes", {}).pop("frontendUrl", None):
        yield "left out: frontendUrl. A tenant’s issuer is under Keycloak’s public address."
    for client in realm.get("clients", ()):
        client.pop("registeredNodes", None)


def _scripts(realm: Json) -> Iterator[str]:
    """Removes Keycloak's default JavaScript policy, which it exports and then refuses to import."""
    for client, policy in list(_policies(realm)):
        if policy.get("type") == "js" and policy["name"] == "Default Policy":
            policies = client["authorizationSettings"]["policies"]
            policies.remove(policy)
            for each in [each for each in policies if "Default Policy" in listed_in(each, "applyPolicies")]:
                if others := [name for name in listed_in(each, "applyPolicies") if name != "Default Policy"]:
                    each["config"]["applyPolicies"] = json.dumps(others)
                else:
                    policies.remove(each)
            yield f"left out: the JavaScript Default Policy of {client['clientId']}, and what only it permits."


def _policies(realm: Json) -> Iterator[tuple[Json, Json]]:
    for client in realm.get("clients", ()):
        yield from ((client, each) for each in client.get("authorizationSettings", {}).get("policies", ()))


def listed_in(policy: Json, key: str) -> list[str]:
    """Reads one of the lists that a policy's configuration keeps as JSON text."""
    try:
        return [str(each) for each in json.loads(policy.get("config", {}).get(key, "[]"))]
    except (ValueError, TypeError):
        raise ValueError(f"The policy {policy['name']} must have a JSON list as its {key}.") from None


def _scopes(realm: Json) -> Iterator[str]:
    """Gives each client its own lists of scopes, so that a roll-out gives it the scopes that a new tenant's has."""
    protocols = {name: protocol for protocol, names in STANDARD_SCOPES.items() for name in names}
    protocols |= {each["name"]: each.setdefault("protocol", "openid-connect") for each in realm.get("clientScopes", ())}
    stated = scopes_in(realm, "defaultDefaultClientScopes", "defaultOptionalClientScopes")
    knows_basic = any("basic" in names for names in (stated, *map(scopes_in, realm.get("clients", ()))))
    lacking = []
    for client in realm.get("clients", ()):
        protocol = client.setdefault("protocol", "openid-connect")
        if client.get("bearerOnly") or RealmResource(ResourceType.CLIENT, client["clientId"]).is_built_in:
            continue
        client.setdefault("webOrigins", ["+"])  # Keycloak would copy them from the redirect addresses, only once
        of_accounts = {"service_account": "default"} if client.get("serviceAccountsEnabled") else {}
        if not {"defaultClientScopes", "optionalClientScopes"} & set(client):
            scopes = {} if has_keycloaks_scopes(realm) else STANDARD_SCOPES.get(protocol, {}) | of_accounts
            scopes |= {name: use for name, use in stated.items() if protocols.get(name) == protocol}
            for use in ("default", "optional"):
                client[f"{use}ClientScopes"] = [name for name in scopes if scopes[name] == use]
        if protocol == "openid-connect" and not knows_basic and "basic" not in scopes_in(client):
            client.setdefault("defaultClientScopes", []).append("basic")
            lacking.append(client["clientId"])
    if lacking:
        yield f"added: the scope basic, without which tokens have no `sub`, to {some_of(lacking)}."


def _as_keycloak_stores_it(realm: Json) -> None:
    with_mappers = [*realm.get("clients", ()), *realm.get("clientScopes", ())]
    mappers = [
        each
        for holder in with_mappers
        for each in holder.get("protocolMappers", ())
        if each.setdefault("protocol", holder.get("protocol", "openid-connect"))
    ]
    configured = ("identityProviders", "identityProviderMappers", "authenticatorConfig", "requiredActions")
    for each in (*mappers, *(each for part in configured for each in realm.get(part, ()))):
        each["config"] = {key: _text(value) for key, value in each.get("config", {}).items()}
    for each in (realm, *with_mappers):
        given = each.get("attributes", {}).items()  # it works out `realm_client`, and exports some settings twice
        each["attributes"] = {key: _text(value) for key, value in given if key not in (*each, "realm_client")}
    if any(key.startswith("otpPolicy") for key in realm):  # it takes this policy whole or not at all
        realm |= {key: realm.get(key, value) for key, value in DEFAULTS.items() if key.startswith("otpPolicy")}
    for each in objects_in([realm.get("roles"), realm.get("groups")]):
        for key, value in each["attributes"].items() if isinstance(each.get("attributes"), dict) else ():
            each["attributes"][key] = [*map(_text, value if isinstance(value, list) else [value])]
    for each in realm.get("requiredActions", ()):
        each.setdefault("providerId", each["alias"])
    _order_the_flows(realm.get("authenticationFlows", ()))


def _order_the_flows(flows: Any) -> None:
    inner = {step.get("flowAlias") for flow in flows for step in flow.get("authenticationExecutions", ())}
    forms = {flow["alias"] for flow in flows if flow.get("providerId") == "form-flow"}
    for flow in flows:
        flow.setdefault("id", f"flow {flow['alias']}")
        flow.setdefault("providerId", "basic-flow")
        flow.setdefault("topLevel", flow["alias"] not in inner)
        if flow["topLevel"] and not RealmResource(ResourceType.FLOW, flow["alias"]).is_built_in:
            flow["builtIn"] = False  # or it could never be changed
        steps = sorted(flow.setdefault("authenticationExecutions", []), key=lambda step: step.get("priority", 0))
        has_ties = len({step["priority"] for step in steps if "priority" in step}) < len(steps)
        for position, step in enumerate(steps, start=1):
            step |= dict.fromkeys(("authenticatorFlow", "autheticatorFlow"), "flowAlias" in step)  # Keycloak's spelling
            if "flowAlias" in step and step["flowAlias"] not in forms:
                step.pop("authenticator", None)  # only a form has one
            step["priority"] = position * 10 if has_ties else step["priority"]


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)
