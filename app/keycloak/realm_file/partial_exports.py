"""Makes up for what an export without roles, clients or users lacks, or names it.

Keycloak sets up one of its own clients only if an import does not have it, and it does that before it reads the
import's client scopes. So an export without roles would give an account client with no roles, and one without clients
an account console with no scopes. Nobody could manage their own account in either.
"""

from collections.abc import Iterator

from app.keycloak.admin import Api
from app.keycloak.realm_file.cleaning import DEFAULT_ROLE, REALM_NAME
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.saga.run import Json
from app.wording import some_of

# The roles of Keycloak's own clients, each with the roles that it includes.
_ROLES: dict[str, dict[str, list[str]]] = {
    "account": {
        "manage-account": ["manage-account-links"],
        "manage-account-links": [],
        "manage-consent": ["view-consent"],
        "view-applications": [],
        "view-consent": [],
        "view-groups": [],
        "view-profile": [],
        "delete-account": [],
    },
    "broker": {"read-token": []},
}
_NEED_SCOPES = ("account", "account-console", "admin-cli", "security-admin-console")


def notices_for(realm: Json) -> Iterator[str]:
    """Yields a notice for each part that an export lacks, before it is cleaned.

    A hand-written file has no version, and may leave out what it likes.
    """
    if "keycloakVersion" not in realm:
        return
    again = "Export it again with groups, roles and clients."
    if "clients" not in realm:
        yield f"missing: the realm’s clients. Tenants get only Keycloak’s own. {again}"
    if "roles" not in realm:
        yield f"missing: the realm’s groups and roles, also service accounts’. Tenants get only Keycloak’s own. {again}"
    exported = {each.get("serviceAccountClientId") for each in realm.get("users", ())}
    clients = [
        RealmResource(ResourceType.CLIENT, each["clientId"])
        for each in realm.get("clients", ())
        if each.get("serviceAccountsEnabled")
    ]
    if lacking := [each.name for each in clients if each.name not in exported and not each.is_built_in]:
        yield (
            f"missing: the service accounts of {some_of(lacking)}, so tenants get them without their roles and groups. "
            "kc.sh writes them into the realm’s file when it is run with --file, and not with --dir."
        )


def add_built_in_roles(realm: Json, realm_name: str) -> None:
    """Adds to an import the roles of those of Keycloak's own clients that it has without any."""
    clients = {each["clientId"] for each in realm.get("clients", ())}
    lacking = [name for name in _ROLES if name in clients and name not in realm.get("roles", {}).get("client", {})]
    for client in lacking:
        realm.setdefault("roles", {}).setdefault("client", {})[client] = [
            {"name": name, "description": f"${{role_{name}}}", "composites": {"client": {client: included}}}
            for name, included in _ROLES[client].items()
        ]
    default = DEFAULT_ROLE.replace(f"${{{REALM_NAME}}}", realm_name)
    if "account" in lacking and default not in [each["name"] for each in realm["roles"].setdefault("realm", [])]:
        composites = {"client": {"account": ["view-profile", "manage-account"]}}
        realm["roles"]["realm"].append({"name": default, "composites": composites})
        for account in realm.get("users", ()):
            account.setdefault("realmRoles", [default])


async def add_built_in_scopes(api: Api, imported: Json) -> None:
    """Gives a new realm's default scopes to those of Keycloak's own clients that were made before the scopes."""
    clients = {each["clientId"] for each in imported.get("clients", ())}
    for name in [name for name in _NEED_SCOPES if name not in clients and "clientScopes" in imported]:
        for client in await api.get("clients", clientId=name):
            for use in ("default", "optional"):
                for scope in await api.get(f"default-{use}-client-scopes"):
                    if scope.get("protocol") == "openid-connect" and scope["name"] not in client[f"{use}ClientScopes"]:
                        await api.put("clients", client["id"], f"{use}-client-scopes", scope["id"])
