"""Gives a realm's representation another name and other ids, since ids are unique across a whole Keycloak."""

import json
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from uuid import UUID, uuid5

from app.keycloak.realm_file.cleaning import objects_in
from app.saga.run import Json

_ID_KEYS = ("id", "_id", "internalId", "containerId", "parentId")
_UUID = r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_FREE_FORM = ("attributes", "config")  # in which a key `id` is the customer's own


@dataclass(frozen=True)
class Renaming:
    """The replacements that make a copy of one realm. Nothing in it does I/O, and the same seed gives the same ids."""

    seed: UUID
    old_name: str
    new_name: str
    ids: Collection[str]  # of the realm's parts and users, which are replaced wherever they stand
    texts: Mapping[str, str] = field(default_factory=dict)  # replaced too, where they are not part of a longer word

    def new_id(self, old: str) -> str:
        return str(uuid5(self.seed, old))

    def realm(self, representation: Json) -> Json:
        return dict(self.applied_to(representation)) | {"realm": self.new_name}

    def user(self, user: Json) -> Json:
        """A user keeps their name and address, whatever those contain."""
        return dict(self.applied_to(user)) | {key: user[key] for key in ("username", "email") if key in user}

    def applied_to(self, value: Any, is_free_form: bool = False) -> Any:
        if isinstance(value, dict):
            return {
                self.text(key): self.new_id(each)
                if key in _ID_KEYS and isinstance(each, str) and not is_free_form
                else self.applied_to(each, is_free_form or key in _FREE_FORM)
                for key, each in value.items()
            }
        if isinstance(value, list):
            return [self.applied_to(each, is_free_form) for each in value]
        return self.text(value) if isinstance(value, str) else value

    def text(self, text: str) -> str:
        return self._pattern.sub(lambda found: self._replacement(found[0]), text)

    def _replacement(self, old: str) -> str:
        return self._texts.get(old) or (self.new_id(old) if old in self.ids else old)

    @cached_property
    def _texts(self) -> dict[str, str]:
        names = {f"default-roles-{self.old_name.lower()}": f"default-roles-{self.new_name.lower()}"}
        return names | {f"{at}/{self.old_name}": f"{at}/{self.new_name}" for at in ("realms", "admin")} | {**self.texts}

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        words = "|".join(map(re.escape, sorted(self._texts, key=len, reverse=True)))
        return re.compile(rf"(?<!\w)(?:{words})(?![\w-])|{_UUID}")


def ids_in(representation: Json) -> set[str]:
    plain = json.loads(json.dumps(representation), object_hook=_without_free_form)
    return {each[key] for each in objects_in(plain) for key in _ID_KEYS if isinstance(each.get(key), str)}


def _without_free_form(value: Json) -> Json:
    return {key: each for key, each in value.items() if key not in _FREE_FORM}
