"""A three-way comparison of a resource's values: in the file, the inventory and the realm. No I/O.

The inventory has what was `given`; what it `became`, where Keycloak made something else of it, as when it migrates an
old export; and what was there `before`.
"""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from app.keycloak.realm_file.cleaning import MASKED
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.keycloak.realms.defaults import default_for
from app.saga.resource import Kind
from app.saga.run import Json

_MAPS = ("attributes", "config", "browserSecurityHeaders", "authenticationFlowBindingOverrides")
_EMPTY: tuple[object, ...] = (None, "", [], False)
# The defaults of a new resource that are not off or empty.
_DEFAULTS: dict[ResourceType, Json] = {
    ResourceType.CLIENT: {
        "enabled": True,
        "standardFlowEnabled": True,
        "fullScopeAllowed": True,
        "clientAuthenticatorType": "client-secret",
        "nodeReRegistrationTimeout": -1,
        "attributes/post.logout.redirect.uris": "+",
    },
    ResourceType.PROVIDER: {"enabled": True},
}
_SET_ASIDE = re.compile(r" - former [0-9a-f]{8}")  # added to a subflow's name while Tenantry moves it

Seal = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Change:
    """One value that differs between the file and the realm."""

    path: str
    expected: Any
    found: Any
    kind: Kind


def leaves(values: Json) -> Json:
    """Flattens a resource's values. The keys of a map count one by one, as `attributes/name`."""
    found = {key: value for key, value in values.items() if key not in _MAPS}
    return found | {f"{key}/{name}": each for key in _MAPS for name, each in (values.get(key) or {}).items()}


def patched(values: Json, changes: Json) -> Json:
    """Returns the values with the changes applied. A value that is taken back stays as a key, with None."""
    result = values | {key: dict(values[key]) for key in _MAPS if key in values}
    for path, value in changes.items():
        key, _, name = path.partition("/")
        (result.setdefault(key, {}) if name else result)[name or key] = value
    return result


def canonical(value: Any, in_order: bool = False) -> str:
    """Returns a text by which a value can be compared. It ignores order, since Keycloak keeps most lists as sets."""
    if isinstance(value, dict):
        return str(sorted((key, canonical(each, key == "options")) for key, each in value.items() if each != []))
    if isinstance(value, list):
        return str([*map(canonical, value)] if in_order else sorted(set(map(canonical, value))))
    return value if isinstance(value, str) else json.dumps(value)


def same(one: Any, other: Any) -> bool:
    return one == other or (one in _EMPTY and other in _EMPTY) or canonical(one) == canonical(other)


def changes(thing: RealmResource, applied: Json, found: RealmResource, seal: Seal) -> Iterator[Change]:
    given, became, before = (applied.get(side, {}) for side in ("given", "became", "before"))
    wanted, actual = leaves(thing.values), leaves(found.values)
    for path, value in wanted.items():
        is_unchanged = path in given and same(given[path], seal(path, value))
        expected = became.get(path, value) if is_unchanged else value
        if not (is_unchanged if actual.get(path) == MASKED else same(expected, actual.get(path))):
            yield Change(path, expected, actual.get(path), Kind.DRIFT if is_unchanged else Kind.BEHIND)
    for path in sorted(given.keys() - wanted.keys()):
        now = actual.get(path)
        is_still_ours = now == MASKED or same(became.get(path, given[path]), seal(path, now))
        former = _default(thing, path, now) if before.get(path) is None else before[path]
        if is_still_ours and not same(former, now):
            yield Change(path, former, now, Kind.TO_REMOVE)
    # A hand-written file seldom says that a client or a provider is enabled, but it means so.
    is_left_out = thing.type in _DEFAULTS and not thing.is_built_in and "enabled" not in wanted | given
    if is_left_out and actual.get("enabled") is False:
        yield Change("enabled", True, False, Kind.DRIFT)


def is_changed_by_hand(thing: RealmResource, applied: Json, change: Change, seal: Seal) -> bool:
    """Whether the realm no longer has the value that was applied, whether or not the file has changed too."""
    path, found = change.path, change.found
    if path not in applied.get("given", {}):  # a client or provider is enabled unless someone has disabled it
        return path == "enabled" and thing.type in _DEFAULTS and not found
    if path == "steps":
        found = _SET_ASIDE.sub("", found)
    return found != MASKED and not same(applied.get("became", {}).get(path, applied["given"][path]), seal(path, found))


def on_record(thing: RealmResource, found: RealmResource | None, seal: Seal, before: Json) -> Json:
    wanted, actual = leaves(thing.values), leaves(found.values) if found else {}
    given = {path: seal(path, value) for path, value in wanted.items()}
    became = {
        path: actual.get(path)
        for path, value in wanted.items()
        if found and given[path] is value and actual.get(path) != MASKED and not same(value, actual.get(path))
    }
    return {"given": given, "became": became, "before": {path: before[path] for path in before if path in wanted}}


def _default(resource: RealmResource, path: str, now: Any) -> Any:
    key, _, name = path.partition("/")
    if resource.type is ResourceType.SETTINGS and key != "attributes":
        return default_for(name or key, now)
    is_left_out = name or isinstance(now, dict) or resource.type is ResourceType.ATTRIBUTE
    return _DEFAULTS.get(resource.type, {}).get(path, None if is_left_out else type(now)())
