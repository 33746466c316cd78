"""Merges a fragment of a realm export into another export. No I/O.

Objects in a list are matched by their names and merged. Other lists are sets, to which a fragment adds.
"""

import copy
import json
from typing import Any

from app.saga.run import Json

_NAMED_BY = (
    ("identityProviderAlias", "name"),
    ("serviceAccountClientId",),
    ("clientId",),
    ("alias",),
    ("name",),
    ("client",),
    ("clientScope",),
)
MAPS = ("attributes", "config")  # whose values are replaced, even if they are lists
# A part of one of these means nothing without the rest, so each is replaced whole.
_WHOLE = ("authenticationExecutions", "validations", "annotations", "permissions", "required", "selector")
LOGOUT_URIS = "post.logout.redirect.uris"  # a set, which Keycloak keeps as one text with ## between its members


def identity(item: Any) -> Json | None:
    """Returns the keys and values that name an object in a list, or None for any other value."""
    names = next((keys for keys in _NAMED_BY if isinstance(item, dict) and all(key in item for key in keys)), None)
    return names and {key: item[key] for key in names}


def by_identity(items: Any) -> dict[str, Json]:
    """Returns the named objects of a list, each under its `label`."""
    return {label(item): item for item in items or () if identity(item)}


def label(item: Any) -> str:
    """Returns a text that is the same for two objects of the same name, and for two equal values."""
    return json.dumps(identity(item) or item, sort_keys=True)


def is_mergeable(key: str, value: Any, parent: str) -> bool:
    """True for an object that is merged key by key."""
    return isinstance(value, dict) and key not in _WHOLE and parent not in MAPS


def members(key: str, value: Any, parent: str) -> list[Any] | None:
    """Returns the members of a value that is a set, or None for a value that is replaced whole."""
    if key == LOGOUT_URIS and isinstance(value, str):
        return [*filter(None, value.split("##"))]
    return value if isinstance(value, list) and key not in _WHOLE and parent not in MAPS else None


def as_stored(key: str, listed: list[Any]) -> Any:
    """The reverse of `members`."""
    return "##".join(map(str, listed)) if key == LOGOUT_URIS else listed


def merge(export: Json, fragment: Json, parent: str = "") -> None:
    """Merges the fragment into the export, in place."""
    for key, value in fragment.items():
        if is_mergeable(key, value, parent) and isinstance(export.get(key), dict):
            merge(export[key], value, key)
        elif (added := members(key, value, parent)) is not None:
            export[key] = as_stored(key, _united(members(key, export.get(key), parent) or [], added))
        else:
            export[key] = copy.deepcopy(value)
    for one, other in (("default", "optional"), ("optional", "default")):  # a client has a scope in only one way
        if (moved := fragment.get(f"{one}ClientScopes")) and (listed := export.get(f"{other}ClientScopes")):
            export[f"{other}ClientScopes"] = [name for name in listed if name not in moved]


def _united(listed: list[Any], added: list[Any]) -> list[Any]:
    known = {label(item): item for item in listed}
    for item in added:
        if label(item) not in known:
            known[label(item)] = copy.deepcopy(item)
        elif identity(item):
            merge(known[label(item)], item)
    return list(known.values())
