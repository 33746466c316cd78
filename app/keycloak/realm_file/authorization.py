"""Authorization settings, in which Keycloak names groups, roles, clients and users by their ids."""

import json
import re
from collections.abc import Collection, Mapping

from app.keycloak.realm_file.cleaning import listed_in, objects_in
from app.saga.run import Json

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_ADMIN_PERMISSIONS = "admin-permissions"  # the client that holds the fine-grained admin permissions
_PARTS_WITH_IDS = ("roles", "groups", "clients", "clientScopes", "identityProviders")


def ids_in(realm: Json) -> set[str]:
    """Returns the ids of everything in the file that a permission can be about, apart from service accounts.

    Organizations do not count: Keycloak imports them after the permissions, and so refuses a permission for one.
    """
    parts = [realm.get(part) for part in _PARTS_WITH_IDS] + [realm.get("defaultRole")]
    return {str(each[key]) for each in objects_in(parts) for key in ("id", "internalId") if key in each}


def drop_orphans(realm: Json, ids: Collection[str]) -> list[str]:
    """Removes the admin permissions that cannot be imported, such as for a person, and returns a notice for each.

    A permission that loses its last resource goes too, because without resources it would apply to all of its type.
    """
    notices = []
    for client in realm.get("clients", ()):
        settings = client.get("authorizationSettings", {}) if client["clientId"] == _ADMIN_PERMISSIONS else {}
        names = {str(each.get("name")) for each in settings.get("resources", ())}
        names |= {name for each in settings.get("policies", ()) for name in listed_in(each, "resources")}
        # keycloak-config-cli writes `$name` in the place of an id, which Keycloak cannot read.
        orphans = {name for name in names if (_UUID.fullmatch(name) and name not in ids) or re.match(r"\$[^{]", name)}
        if not orphans:
            continue
        settings["resources"] = [each for each in settings.get("resources", ()) if str(each.get("name")) not in orphans]
        for permission in list(settings.get("policies", ())):
            named = listed_in(permission, "resources")
            if orphans.isdisjoint(named):
                continue
            name, kind = permission["name"], str(permission["config"].get("defaultResourceType", "resources")).lower()
            if kept := [each for each in named if each not in orphans]:
                permission["config"]["resources"] = json.dumps(kept)
                notices.append(f"left out: from the admin permission {name}, the {kind} that are not imported with it.")
            else:
                settings["policies"].remove(permission)
                notices.append(f"left out: the admin permission {name}, whose {kind} are not imported with it.")
    return notices


def replace_ids(realm: Json, new_ids: Mapping[str, str]) -> None:
    """Replaces ids in every text of the settings. The older admin permissions have them inside names."""
    for client in realm.get("clients", ()):
        if "authorizationSettings" in client:
            text = json.dumps(client["authorizationSettings"])
            client["authorizationSettings"] = json.loads(_UUID.sub(lambda old: new_ids.get(old[0], old[0]), text))
