"""The shape of the parts of an export that Tenantry reads. Keycloak judges the rest."""

import math
from collections.abc import Iterator
from typing import Any

from app.keycloak.realm_file.model import AT_CREATION
from app.saga.run import Json

_DEEPEST = 40
_NAMES = [str]
_MAPPER = {"name!": str, "protocolMapper!": str, "config": dict}
_ROLE = {"name!": str, "attributes": dict, "composites": {"realm": _NAMES, "client": {"*": _NAMES}}}
_HOLDS_ROLES = {"realmRoles": _NAMES, "clientRoles": {"*": _NAMES}}
_GROUP: Json = {"name!": str, "attributes": dict, **_HOLDS_ROLES}
_GROUP["subGroups"] = [_GROUP]
_SCOPE_MAPPING = {"client": str, "clientScope": str, "roles": _NAMES}
_STEP = {"requirement!": str, "priority": int, "authenticator": str, "flowAlias": str, "authenticatorConfig": str}

# A key with `!` is required, and `*` stands for any.
_REALM = {
    "realm": str,
    "attributes": dict,
    "browserSecurityHeaders": dict,
    "smtpServer": dict,
    "eventsListeners": _NAMES,
    "defaultRole": {"name!": str},
    "roles": {"realm": [_ROLE], "client": {"*": [_ROLE]}},
    "groups": [_GROUP],
    "defaultGroups": _NAMES,
    "users": [{"serviceAccountClientId": str, "groups": _NAMES, **_HOLDS_ROLES}],
    "federatedUsers": [dict],
    "clients": [
        {
            "clientId!": str,
            "protocol": str,
            "attributes": dict,
            "redirectUris": _NAMES,
            "protocolMappers": [_MAPPER],
            "defaultClientScopes": _NAMES,
            "optionalClientScopes": _NAMES,
            "authenticationFlowBindingOverrides": {"*": str},
            "authorizationSettings": {"policies": [{"name!": str, "config": dict}], "resources": [dict]},
        }
    ],
    "clientScopes": [{"name!": str, "protocol": str, "attributes": dict, "protocolMappers": [_MAPPER]}],
    "defaultDefaultClientScopes": _NAMES,
    "defaultOptionalClientScopes": _NAMES,
    "scopeMappings": [_SCOPE_MAPPING],
    "clientScopeMappings": {"*": [_SCOPE_MAPPING]},
    "identityProviders": [{"alias!": str, "providerId!": str, "config": dict}],
    "identityProviderMappers": [
        {"name!": str, "identityProviderAlias!": str, "identityProviderMapper!": str, "config": dict}
    ],
    "authenticationFlows": [{"alias!": str, "authenticationExecutions": [_STEP]}],
    "authenticatorConfig": [{"alias!": str, "config": dict}],
    "requiredActions": [{"alias!": str, "config": dict}],
    "components": {"*": [{"providerId!": str, "config": dict}]},
    "organizations": [dict],
    "userProfile": {"attributes": [{"name!": str, "group": str}], "groups": [{"name!": str}]},
}
_NOT_NAMES = tuple(f".{key}: is missing." for key in ("protocolMapper", "providerId", "identityProviderMapper"))
_CALLED = {str: "text", int: "a whole number", dict: "an object", list: "a list"}


def without_nulls(found: Json) -> Json:
    return {key: value for key, value in found.items() if value is not None}


def faults_in(realm: Json, is_fragment: bool = False) -> list[str]:
    """Returns a sentence for each misshapen part. An object in a fragment needs no more than its name."""
    unknown = [
        f"{key}: Keycloak’s export has no such part."
        for key, value in realm.items()
        if key not in {*_REALM, *AT_CREATION} and dict in map(type, value if isinstance(value, list) else [value])
    ]
    found = [*_unstorable(realm, "", 0)] or [*unknown, *_misshapen(realm, _REALM, "")]
    return [each for each in found if not (is_fragment and each.endswith(_NOT_NAMES))]


def _unstorable(value: Any, place: str, depth: int) -> Iterator[str]:
    if depth > _DEEPEST:
        yield f"{place[:100]}: is nested too deeply."
    elif isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _unstorable(key, place, depth)
            yield from _unstorable(each, f"{place}.{key}".lstrip("."), depth + 1)
    elif isinstance(value, str) and ("\0" in value or value.encode(errors="replace").decode() != value):
        yield f"{place}: holds a character that cannot be stored."
    elif isinstance(value, float) and not math.isfinite(value):
        yield f"{place}: is not a finite number."


def _misshapen(value: Any, shape: Any, place: str) -> Iterator[str]:
    expected: Any = shape if isinstance(shape, type) else type(shape)
    if not isinstance(value, expected):
        yield f"{place}: must be {_CALLED[expected]}."
    elif isinstance(shape, list):
        for number, each in enumerate(value):
            yield from _misshapen(each, shape[0], f"{place}[{number}]")
    elif isinstance(shape, dict):
        inside = f"{place}." if place else ""
        yield from (f"{inside}{key[:-1]}: is missing." for key in shape if key[-1] == "!" and not value.get(key[:-1]))
        for key, each in value.items():
            if inner := shape.get(key) or shape.get(f"{key}!") or shape.get("*"):
                yield from _misshapen(each, inner, inside + key)
