"""Checks that Keycloak has the themes and providers that a file names.

It would silently accept most missing ones, and fail at a sign-in.
"""

from collections.abc import Iterable, Iterator

from app.keycloak.admin import Admin
from app.keycloak.realm_file.things import RETIRED, Sort, Thing, walk
from app.saga.errors import Permanent
from app.saga.run import Json
from app.wording import some_of

_STEP_IN = {"form-flow": "form-action", "client-flow": "client-authenticator"}

Need = tuple[tuple[str, ...], str, str]  # the kinds of provider that would do, its name, and who needs it


async def require_installed(admin: Admin, realm: Json, things: Iterable[Thing]) -> None:
    needs = [each for each in (*_of_realm(realm), *(n for thing in things for n in _of(thing))) if "${" not in each[1]]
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


def _of(thing: Thing) -> Iterator[Need]:
    values, who = thing.values, thing.what
    if thing.sort is Sort.MAPPER:
        yield ("protocol-mapper",), values["protocolMapper"], who
    elif thing.sort is Sort.PROVIDER:
        yield ("identity_provider", "social"), values["providerId"], who
    elif thing.sort is Sort.PROVIDER_MAPPER:
        yield ("identity-provider-mapper",), values["identityProviderMapper"], who
    elif thing.sort is Sort.ACTION and thing.name not in RETIRED:
        yield ("required-action",), values["providerId"], who
    elif thing.sort is Sort.ATTRIBUTE:
        yield from ((("validator",), name, who) for name in values["validations"] or ())
    elif thing.sort is Sort.CLIENT and (theme := values.get("attributes", {}).get("login_theme")):
        yield ("login theme",), theme, who
    elif thing.sort is Sort.FLOW and not thing.raw.get("builtIn"):  # an import takes old ones out of Keycloak's own
        for parent in (thing.raw, *(step | step["flow"] for _, step in walk(thing.raw["steps"]) if "flow" in step)):
            kind = _STEP_IN.get(parent["providerId"], "authenticator")
            yield from (((kind,), step["authenticator"], who) for step in parent["steps"] if "flow" not in step)
