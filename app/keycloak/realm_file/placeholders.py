"""Finds the placeholders of other tools, such as Helm or envsubst, which Tenantry does not fill in.

One that Keycloak would refuse is a fault. One that it would store as text gets a notice, since it may be meant so.
"""

import re
from collections.abc import Collection, Iterator
from typing import Any

from app.keycloak.realm_file.cleaning import REALM_NAME
from app.keycloak.realms.defaults import DEFAULTS
from app.saga.run import Json

_FOREIGN = re.compile(
    r"""\$\{(?:env|sys|system|file|var|local)[:.][^{}]*\}  # Keycloak's own import, Quarkus, Terraform
    | \$\{\w+:[^{}]*\}                                     # a shell's or Spring's, with a default
    | \$?\{\{[^{}]+\}\}                                    # Helm, Jinja, GitHub Actions
    | \$\([A-Za-z_][\w.]*\)                                # keycloak-config-cli, Kubernetes
    | \#\{[\w.]+\}\#? | <%=.+?%>                           # Azure Pipelines, Octopus, ERB
    | \$[A-Z][A-Z0-9_]{2,}\b                               # envsubst
    | \b__[A-Z][A-Z0-9_]+__\b | %[A-Z][A-Z0-9]*_[A-Z0-9_]+% | @[A-Z][A-Z0-9_]+@  # sed, Windows, Maven
    """,
    re.VERBOSE,
)
# Elsewhere `${name}` is the key of a translation. In an address, Keycloak knows only these.
_IN_BRACES = re.compile(r"\$\{([^{}]+)\}")
_KEYCLOAKS_OWN = ("authBaseUrl", "authAdminUrl", "application.session.host", REALM_NAME)
_ADDRESS = re.compile(r"(?i).*(urls?|uris?|origins)(\[\d+\])?")
_VALIDATED_ADDRESS = re.compile(
    r"clients\[.*\]\.(rootUrl|baseUrl|adminUrl|attributes\.(back|front)channel\.logout\.url)"
    r"|identityProviders\[.*\]\.config\.(authorization|token|userInfo|jwks|logout|singleSignOnService)Url"
)
_REDIRECT = re.compile(r"clients\[.*\]\.(redirectUris\[\d+\]|attributes\.post\.logout\.redirect\.uris)")
_SWITCH = re.compile(r"(\w+\[[^]]*\]\.)?(\w+(Enabled|Allowed|Required|Protected)|enabled|publicClient|verifyEmail)")


def faults_in(realm: Json, variables: Collection[str]) -> list[str]:
    found = _placeholders(realm, variables)
    return [f"{place}: {_explained(each)}" for place, text, each in found if _is_refused(place, text, each)]


def notices_for(realm: Json, variables: Collection[str]) -> list[str]:
    first_places = {each: place for place, _, each in reversed(list(_placeholders(realm, variables)))}
    return [f"kept as text: in {place}, {_explained(each)}" for each, place in sorted(first_places.items())]


def _explained(placeholder: str) -> str:
    return (
        f"{placeholder[:80]} looks like another tool’s placeholder, which Tenantry does not fill in. "
        "Write ${NAME}, and give NAME a value in realm.variables."
    )


def _is_refused(place: str, text: str, placeholder: str) -> bool:
    if _VALIDATED_ADDRESS.fullmatch(place):
        return text.startswith(placeholder) or "{" in placeholder
    if _REDIRECT.fullmatch(place):
        return placeholder.startswith(("{{", "<%"))
    return isinstance(DEFAULTS.get(place), int) or bool(_SWITCH.fullmatch(place))


def _placeholders(realm: Json, variables: Collection[str]) -> Iterator[tuple[str, str, str]]:
    """Yields the place of each, the text that it stands in, and the placeholder."""
    known = {f"${{{name}}}" for name in (*variables, *_KEYCLOAKS_OWN)}
    for place, text in _texts(realm, ""):
        found = _FOREIGN.findall(text)
        if _ADDRESS.fullmatch(place):  # names in capitals are ours, and have a fault of their own
            found += [each[0] for each in _IN_BRACES.finditer(text) if not re.match(r"[A-Z_0-9]+$|vault\.", each[1])]
        yield from ((place, text, each) for each in dict.fromkeys(found) if each not in known)


def _texts(value: Any, place: str) -> Iterator[tuple[str, str]]:
    """Yields each key and each text with its place, such as `clients[web].redirectUris[0]`."""
    if isinstance(value, str):
        yield place, value
    elif isinstance(value, list):
        for number, each in enumerate(value):
            name = isinstance(each, dict) and (each.get("clientId") or each.get("alias") or each.get("name"))
            yield from _texts(each, f"{place}[{name or number}]")
    elif isinstance(value, dict) and not place.startswith("localizationTexts."):  # translations have their own syntax
        for key, each in value.items():
            yield place, key
            yield from _texts(each, f"{place}.{key}".lstrip("."))
