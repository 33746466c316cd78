"""An edit is the smallest change to a realm export: one value set, or one member of a set added or removed. No I/O."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from app.keycloak.realm_file import merging
from app.saga.run import Json
from app.wording import capitalised, shown

Path = Sequence[str | Json]  # keys, and after the key of a list the identity of one of its objects

_NOUNS = {
    "clients": "client",
    "clientScopes": "client scope",
    "groups": "group",
    "subGroups": "subgroup",
    "protocolMappers": "mapper",
    "identityProviders": "identity provider",
    "identityProviderMappers": "mapper",
    "authenticationFlows": "authentication flow",
    "requiredActions": "required action",
    "attributes": "user attribute",
    "users": "service account",
}


class Verb(StrEnum):
    SET = "set"
    ADD = "add"
    REMOVE = "remove"


@dataclass(frozen=True)
class Edit:
    """One edit. Its path ends with the key of the value or the set."""

    path: Path
    verb: Verb
    value: Any

    def apply(self, export: Json) -> None:
        """Makes the edit in place. If the export no longer has the object that it is about, it does nothing."""
        if (holder := self._holder_in(export, create=True)) is None:
            return
        key, parent = self._key, self._parent
        if self.verb is Verb.SET:
            holder[key] = self.value
        elif self.verb is Verb.ADD:
            merging.merge(holder, {key: merging.as_stored(key, [self.value])}, parent)
        elif listed := merging.members(key, holder.get(key), parent):
            holder[key] = merging.as_stored(key, [each for each in listed if each != self.value])

    def applies_to(self, export: Json) -> bool:
        """True if the export has the object that the edit is about."""
        return self._holder_in(export, create=False) is not None

    def value_in(self, export: Json) -> Any:
        """Returns what the export has at the edit's path."""
        return (self._holder_in(export, create=False) or {}).get(self._key)

    def as_fragment(self) -> Json:
        """Returns the fragment of an export that holds only the edit's value."""
        inner = self.value if self.verb is Verb.SET else merging.as_stored(self._key, [self.value])
        return _nested(self.path, inner)

    def holder_as_fragment(self) -> Json:
        """Returns the fragment that only names the object that the edit is about."""
        return _nested(self.path[:-1], {})

    @property
    def subject(self) -> str:
        """Names what is edited, as in “Client web: redirectUris”."""
        objects, keys = self._objects_and_keys(self.path)
        return f"{capitalised(', '.join(objects)) or 'Realm settings'}: {'/'.join(keys)}"

    @property
    def sentence(self) -> str:
        if self.verb is Verb.ADD and (named := merging.identity(self.value)):
            objects, _ = self._objects_and_keys([*self.path, named])
            return f"{capitalised(', '.join(objects))} is added."
        told = {Verb.SET: "is", Verb.ADD: "also has", Verb.REMOVE: "does not have"}[self.verb]
        return f"{self.subject} {told} {shown(self.value)[:300]}."

    @property
    def _key(self) -> str:
        return str(self.path[-1])

    @property
    def _parent(self) -> str:
        return step if self.path[1:] and isinstance(step := self.path[-2], str) else ""

    def _holder_in(self, export: Json, create: bool) -> Json | None:
        found: Any = export
        for number, step in enumerate(self.path[:-1]):
            if isinstance(step, dict):
                found = next((each for each in found if merging.identity(each) == step), None)
            elif create and all(isinstance(each, str) for each in self.path[number:]):
                found = found.setdefault(step, {})
            else:
                found = found.get(step, {})
            if found is None:
                return None
        return found if isinstance(found, dict) else None

    @staticmethod
    def _objects_and_keys(path: Path) -> tuple[list[str], list[str]]:
        objects: list[str] = []
        keys: list[str] = []
        for step in path:
            if isinstance(step, str):
                keys.append(step)
                continue
            name = list(step.values())[-1]
            if keys[0] == "roles":
                objects.append(f"role {name}" + (f" of client {keys[-1]}" if keys[1] == "client" else ""))
            else:
                objects.append(f"{_NOUNS.get(keys[-1], '/'.join(keys))} {name}")
            keys = []
        return objects, keys


def _nested(path: Path, inner: Any) -> Json:
    for step in reversed(path):
        inner = [step | inner] if isinstance(step, dict) else {step: inner}
    return dict(inner)


def edits_of(fragment: Json, below: Json, path: Path = ()) -> Iterator[Edit]:
    """Splits a fragment into edits of the export below it. An object that is new there is one edit."""
    parent = path[-1] if path and isinstance(path[-1], str) else ""
    for key, value in fragment.items():
        here, there = (*path, key), below.get(key)
        if merging.is_mergeable(key, value, parent):
            yield from edits_of(value, there if isinstance(there, dict) else {}, here)
        elif (listed := merging.members(key, value, parent)) is None:
            yield Edit(here, Verb.SET, value)
        else:
            known = merging.by_identity(there if isinstance(there, list) else ())
            for item in listed:
                if (named := merging.identity(item)) and merging.label(item) in known:
                    rest = {name: each for name, each in item.items() if name not in named}
                    yield from edits_of(rest, known[merging.label(item)], (*here, named))
                else:
                    yield Edit(here, Verb.ADD, item)
