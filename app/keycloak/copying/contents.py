"""A realm's representation and its secrets, which are kept apart. Nothing in this module does I/O."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from app.keycloak.realm_file.keys import KEY_PROVIDER
from app.keycloak.updates import MASKED
from app.saga.run import Json

Path = list[str | int]

USER_FEDERATION = "org.keycloak.storage.UserStorageProvider"
# Keycloak masks most secrets in an export, but not a SAML client's private keys or a CAPTCHA's.
_SECRET = re.compile(r"(?i)(.*(secret|secret\.?key|private\.?key|api\.?key|credential|secret\.rotated)|password)")


@dataclass(frozen=True)
class RealmContents:
    """A realm without its users."""

    masked: Json  # as the admin API exports it
    secrets: list[tuple[Path, Any]]  # the values behind the masks, as far as they could be read
    has_credentials: bool  # whether Keycloak's database was read

    @property
    def has_user_federation(self) -> bool:
        return bool(self.masked.get("components", {}).get(USER_FEDERATION))

    def with_secrets(self) -> Json:
        """Returns the representation to import. What is still masked in it could not be read."""
        realm = copy.deepcopy(self.masked)
        for (*parents, last), value in self.secrets:
            at(realm, parents)[last] = value
        if not self.has_credentials:
            realm.get("components", {}).pop(KEY_PROVIDER, None)  # so that Keycloak makes new keys
        return realm

    def without_secrets(self) -> Json:
        realm = copy.deepcopy(self.masked)
        realm.get("components", {}).pop(KEY_PROVIDER, None)
        for path, _ in list(leaves(realm)):
            if {"config", "attributes", "smtpServer"} & {*path[-2:-1]} and _SECRET.fullmatch(str(path[-1])):
                del at(realm, path[:-1])[path[-1]]
        drop_masks(realm)
        return realm


def masks_in(realm: Json) -> list[Path]:
    return [path for path, value in leaves(realm) if value in (MASKED, [MASKED])]


def components_in(realm: Json) -> list[Path]:
    return [path[:-1] for path, _ in leaves(realm.get("components", {}), ["components"]) if path[-1] == "providerId"]


def drop_masks(realm: Json) -> None:
    """Removes the masked values, since an import would store the mask as the secret."""
    for *parents, last in masks_in(realm):
        del at(realm, parents)[last]


def leaves(value: Any, path: Path | None = None) -> Iterator[tuple[Path, Any]]:
    """Yields each text, number or list of those, with its path."""
    if isinstance(value, dict) or (isinstance(value, list) and any(isinstance(each, dict) for each in value)):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(each, [*(path or ()), key])
    else:
        yield path or [], value


def at(value: Any, path: Path) -> Any:
    for key in path:
        value = value[key]
    return value


def group_paths(groups: list[Json]) -> dict[str, str]:
    """Returns the path of each group in a tree, by its id."""
    return {
        key: path
        for group in groups
        for key, path in ({group["id"]: group["path"]} | group_paths(group.get("subGroups", []))).items()
    }
