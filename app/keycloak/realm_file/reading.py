"""Reads a realm file, once for all tenants."""

import copy
import hashlib
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from app.files import read_text
from app.keycloak.realm_file import (
    authorization,
    cleaning,
    faults,
    keys,
    partial_exports,
    placeholders,
    shape,
    unknown_keys,
)
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.saga.run import Json

MOST_MEGABYTES = 10


@dataclass(frozen=True)
class RealmFile:
    """A realm file that has been read, checked and cleaned."""

    realm: Json  # cleaned, with its variables still in it
    notices: tuple[str, ...] = ()
    key_providers: tuple[Json, ...] = ()  # without their keys
    account_ids: Mapping[str, str] = field(default_factory=dict)  # of the service accounts in the export, by client

    @cached_property
    def digest(self) -> str:
        """A checksum of `realm` alone.

        Runs and realms have it on record, so it must stay the same for the same file.
        """
        return hashlib.sha256(json.dumps(self.realm, sort_keys=True).encode()).hexdigest()[:16]

    @cached_property
    def ids(self) -> set[str]:
        """The ids that the export has for what a tenant gets too."""
        return authorization.ids_in(self.realm) | set(self.account_ids.values())

    @cached_property
    def resources(self) -> list[RealmResource]:
        return resources_of(self.realm)

    @property
    def roles(self) -> list[str]:
        """The names of the realm roles, without client roles and built-in ones."""
        return [
            each.name
            for each in self.resources
            if each.type is ResourceType.ROLE and not (each.holder or each.is_built_in)
        ]

    @cached_property
    def has_rules_for_names(self) -> bool:
        return sets_names(self.resources)

    @property
    def groups(self) -> list[str]:
        return [each.path for each in self.resources if each.type is ResourceType.GROUP]


def sets_names(resources: list[RealmResource]) -> bool:
    """True if these resources say what a user's first or last name may be."""
    return any(each.type is ResourceType.ATTRIBUTE and each.name in ("firstName", "lastName") for each in resources)


def read(path: Path, variables: Collection[str]) -> RealmFile:
    """Reads, checks and cleans a realm file. Raises ValueError with a line for each fault."""
    realm = parsed(path)
    try:
        if not (found := shape.faults_in(realm)):
            file = _cleaned(realm)
            found = shape.faults_in(realm) or [
                *faults.faults_in(realm, variables),
                *placeholders.faults_in(realm, variables),
            ]
        if not found:
            orphans = authorization.drop_orphans(copy.deepcopy(realm), file.ids)
            notices = [
                *file.notices,
                *orphans,
                *placeholders.notices_for(realm, variables),
                *unknown_keys.notices_for(realm),
            ]
            return replace(file, notices=tuple(f"{path.name}: {each}" for each in notices))
    except ValueError as error:
        found = [str(error)]
    raise ValueError("\n".join(f"{path}: {each}" for each in list(dict.fromkeys(found))[:30]))


def _cleaned(realm: Json) -> RealmFile:
    """Cleans the export in place, after taking from it what only the creation of a realm needs."""
    missing = list(partial_exports.notices_for(realm))
    key_providers, about_keys = keys.providers_in(realm)
    ids = {each.get("serviceAccountClientId"): str(each["id"]) for each in realm.get("users", ()) if "id" in each}
    left_out = cleaning.clean(realm)
    clients = [each["serviceAccountClientId"] for each in realm["users"]]
    account_ids = {client: ids[client] for client in clients if client in ids}
    return RealmFile(realm, (*missing, *left_out, *about_keys), tuple(key_providers), account_ids)


def parsed(path: Path) -> Json:
    """Reads a file that holds one realm, or a part of one."""
    try:
        found = json.loads(read_text(path, MOST_MEGABYTES), object_hook=shape.without_nulls)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path} is not valid JSON: {error.msg} (line {error.lineno}, column {error.colno})."
        ) from None
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply.") from None
    if isinstance(found, list):  # `kc.sh export --file` without `--realm`
        realms = [each for each in found if not (isinstance(each, dict) and each.get("realm") == "master")]
        if len(realms) != 1:
            raise ValueError(f"{path} holds {len(realms)} realms besides master. Export one, with --realm.")
        found = realms[0]
    if not isinstance(found, dict):
        raise ValueError(f"{path} is not the export of a realm.")
    return found
