"""Finds the mistakes in a realm file that Keycloak would answer with a bare 500, or silently ignore."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import chain

from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.saga.run import Json

LONGEST = 255
# Keycloak keeps each of these in a column of that length. What is in a free-form map can be longer.
_LIMITED = (
    "redirectUris",
    "webOrigins",
    "rootUrl",
    "baseUrl",
    "adminUrl",
    "name",
    "clientId",
    "alias",
    "description",
    "displayName",
)
_FREE_FORM = ("config", "attributes", "userProfile", "localizationTexts")
_VARIABLE = re.compile(r"\$\{([A-Z][A-Z0-9_]*)(?::[^}]*)?\}|\$\((?:env|file|sys|url|javascript):[^)]*\)")
_KEYCLOAKS_OWN = ("ALIAS", "UUID", "NAMEID")  # in an identity provider's template for user names
_REQUIREMENTS = ("REQUIRED", "ALTERNATIVE", "CONDITIONAL", "DISABLED", "OPTIONAL")


def faults_in(realm: Json, variables: Collection[str]) -> list[str]:
    return [*in_variables(realm, variables), *in_structure(realm)]


def in_structure(realm: Json) -> list[str]:
    """Returns a sentence for each part that is there twice, is incomplete, or refers to one that is missing."""
    for each in chain(realm.get("scopeMappings", ()), *realm.get("clientScopeMappings", {}).values()):
        if not {"client", "clientScope", "clientTemplate"} & set(each):
            return ["scopeMappings: one names neither a client nor a client scope."]
    return [*_in_flows(realm), *_in_resources(resources_of(realm))]


def limited_texts(value: object, key: str = "") -> Iterator[tuple[str, str]]:
    """Yields the key and text of each value that has a variable, and that Keycloak refuses if it is too long."""
    if isinstance(value, dict) and key not in _FREE_FORM:
        for inner, each in value.items():
            yield from limited_texts(each, inner)
    elif isinstance(value, list):
        for each in value:
            yield from limited_texts(each, key)
    elif isinstance(value, str) and key in _LIMITED and "${" in value:
        yield key, value


def in_variables(realm: Json, variables: Collection[str]) -> Iterator[str]:
    for found in _VARIABLE.finditer(json.dumps(realm)):
        if not found[1] or found[0] != f"${{{found[1]}}}":
            yield f"{found[0][:80]} is not a form of variable that Tenantry reads. Write ${{NAME}}."
        elif found[1] not in (*variables, *_KEYCLOAKS_OWN):
            yield f"{found[0]} has no value in realm.variables."


def _in_resources(resources: list[RealmResource]) -> Iterator[str]:
    keys = Counter(each.key for each in resources)
    for each in resources:
        if keys[each.key] > 1 and not each.target:
            yield f"{each.what} is there twice."
        for other in (each.holder, each.target, *referred_to_by(each)):
            if other and other.key not in keys and not other.is_built_in:
                who = each.holder if each.holder and other is each.target else each
                yield f"{who.what} needs {other.what[0].lower()}{other.what[1:]}, which the file does not have."
        for key in ("name", "clientId", "alias", "description"):
            if len(str(each.values.get(key, ""))) > LONGEST:
                yield f"{each.what[:100]}: {key} is longer than {LONGEST} characters."
        is_open = each.raw.get("publicClient") or each.raw.get("bearerOnly")
        if is_open and each.raw.get("authorizationServicesEnabled") and not each.is_built_in:
            yield f"{each.what} has authorization settings, so it can be neither public nor bearer-only."


def referred_to_by(resource: RealmResource) -> Iterator[RealmResource]:
    values = resource.values
    flows = [value for key, value in values.items() if re.search("[a-z]Flow(Alias)?$", key)]
    flows += values.get("authenticationFlowBindingOverrides", {}).values()
    yield from (RealmResource(ResourceType.FLOW, alias) for alias in flows if alias and isinstance(alias, str))
    if resource.type is ResourceType.ATTRIBUTE and values["group"]:
        yield RealmResource(ResourceType.ATTRIBUTE_GROUP, values["group"])


def _in_flows(realm: Json) -> Iterator[str]:
    flows = realm.get("authenticationFlows", ())
    aliases = Counter(flow["alias"] for flow in flows)
    configs = {each["alias"] for each in realm.get("authenticatorConfig", ())}
    steps = [(flow["alias"], step) for flow in flows for step in flow["authenticationExecutions"]]
    yield from (f"Authentication flow {alias} is there twice." for alias in aliases if aliases[alias] > 1)
    for flow in flows:
        if len(str(flow.get("description", ""))) > LONGEST:
            yield f"Authentication flow {flow['alias']}: description is longer than {LONGEST} characters."
    for alias, step in steps:
        if "flowAlias" in step and step["flowAlias"] not in aliases:
            yield f"Authentication flow {alias} needs the subflow {step['flowAlias']}, which the file does not have."
        if step.get("authenticatorConfig") and step["authenticatorConfig"] not in configs:
            yield f"Authentication flow {alias} needs the authenticatorConfig {step['authenticatorConfig']}."
        if not {"flowAlias", "authenticator"} & set(step):
            yield f"Authentication flow {alias} has a step with neither an authenticator nor a flowAlias."
        if step["requirement"] not in _REQUIREMENTS:
            yield f"Authentication flow {alias}: {step['requirement']} is not a valid requirement."
