"""Checks that Keycloak has the themes and providers that a file names.

It would silently accept most missing ones, and fail at a sign-in.
"""

from collections.abc import Iterable, Iterator

from app.keycloak.admin import Admin
from app.keycloak.realm_file.model import RETIRED, RealmResource, ResourceType, walk
from app.saga.errors import Permanent
from app.saga.run import Json
from app.wording import some_of

_STEP_IN = {"form-flow": "form-action", "client-flow": "client-authenticator"}

Need = tuple[tuple[str, ...], str, str]  # the kinds of provider that would do, its name, and who needs it


async def require_installed(admin: Admin, realm: Json, things: Iterable[RealmResource]) -> None:
    needs = [
        each for each in (*_of_realm(realm), *(n for resource in things for n in _of(resource))) if "${" not in each[1]
    ]
    known = await admin.installed(lambda known: not _lacking(needs, known))
    if lacking := _lacking(needs, known):
        remedy = "Install it in Keycloak, or take it out of the realm file. Then retry."
        raise Permanent(f"Keycloak lacks {some_of(lacking, 5)}.", remedy, clean=True)


def _lacking(needs: list[Need], known: set[tuple[str, str]]) -> list[str]:
    missing = {(kinds[0], name): who for kinds, name, who in needs if known.isdisjoint((k, name) for k in kinds)}
    return [f"the {kind.replace('-', ' ').replace('_', ' ')} “{name}” ({who})" for (kind, name), who in missing.items()]


def _of_realm(realm: Json) -> Iterator[Need]:
    for kind in ("login", "account", "admin", "email"):
        if name := realm.get(f"{kind}Theme"):
            yield (f"{kind} theme",), str(name), "Realm settings"
    yield from ((("eventsListener",), name, "Realm settings") for name in realm.get("eventsListeners", ()))
    for each in realm.get("components", {}).get("org.keycloak.storage.UserStorageProvider", ()):
        yield ("storage",), each["providerId"], f"User federation {each.get('name')}"
    for client in realm.get("clients", ()):
        for each in client.get("authorizationSettings", {}).get("policies", ()):
            yield ("policy",), str(each.get("type")), f"Policy {each['name']} of client {client['clientId']}"


def _of(resource: RealmResource) -> Iterator[Need]:
    values, who = resource.values, resource.what
    if resource.type is ResourceType.MAPPER:
        yield ("protocol-mapper",), values["protocolMapper"], who
    elif resource.type is ResourceType.PROVIDER:
        yield ("identity_provider", "social"), values["providerId"], who
    elif resource.type is ResourceType.PROVIDER_MAPPER:
        yield ("identity-provider-mapper",), values["identityProviderMapper"], who
    elif resource.type is ResourceType.ACTION and resource.name not in RETIRED:
        yield ("required-action",), values["providerId"], who
    elif resource.type is ResourceType.ATTRIBUTE:
        yield from ((("validator",), name, who) for name in values["validations"] or ())
    elif resource.type is ResourceType.CLIENT and (theme := values.get("attributes", {}).get("login_theme")):
        yield ("login theme",), theme, who
    elif resource.type is ResourceType.FLOW and not resource.raw.get(
        "builtIn"
    ):  # an import takes old ones out of Keycloak's own
        for parent in (
            resource.raw,
            *(step | step["flow"] for _, step in walk(resource.raw["steps"]) if "flow" in step),
        ):
            kind = _STEP_IN.get(parent["providerId"], "authenticator")
            yield from (((kind,), step["authenticator"], who) for step in parent["steps"] if "flow" not in step)
