"""Reads the document in which the API and the editor give all of a tenant's overrides. No I/O."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from app.blueprint import features as declared
from app.keycloak.realm_file import fragments, merging, values
from app.keycloak.realm_file.edits import Edit, Verb, edits_of
from app.keycloak.realm_file.for_tenant import SECRET
from app.keycloak.realm_file.model import resources_of
from app.saga.errors import Invalid
from app.saga.run import Json
from app.saga.storage.json_limits import parse_object, storable
from app.tenants import features, overrides
from app.tenants.overrides import Override, Target
from app.tenants.provision.state import TenantState
from app.wording import capitalised

KEYS = ("realm", "features", "removed", "unmanaged")


def parse(t: TenantState, given: Json) -> list[Override]:
    """Returns the overrides that a document gives. One that the tenant has already keeps its reason and its date."""
    if unknown := sorted(given.keys() - {*KEYS, "items"}):
        raise Invalid({unknown[0][:50]: f"Is not a field of the overrides. There are: {', '.join(KEYS)}."})
    below = _with_absent_objects(t, t.layered.below_edits)
    edits = [*edits_of(_fragment(t, "realm", given), below), *_removals(t, given)]
    found = [Override(Target.REALM, edit, edit.value_in(below) if edit.verb is Verb.SET else None) for edit in edits]
    found += [*_features(t, given), *_unmanaged(t, given.get("unmanaged"))]
    known = {each.id: each for each in t.overrides}
    place = {each: number for number, each in enumerate(known)}
    return [
        known[each.id] if each.id in known and _is_same(known[each.id].edit.value, each.edit.value) else each
        for each in sorted(overrides.united((), found), key=lambda each: place.get(each.id, len(place)))
    ]


def _with_absent_objects(t: TenantState, export: Json) -> Json:
    """Names the objects that overrides are about and that the tenant has lost, or they would be read as new ones."""
    export = copy.deepcopy(export)
    for each in t.inactive_overrides:
        merging.merge(export, each.edit.holder_as_fragment())
    return export


def _is_same(one: Any, other: Any) -> bool:
    return values.canonical(one) == values.canonical(other) and type(one) is type(other)


def _object(name: str, given: Json) -> Json:
    """A form sends the object as text."""
    value = given.get(name) or {}
    if isinstance(value, str):
        return storable(parse_object(value, name), name)
    if not isinstance(value, dict):
        raise Invalid({name: "Must be a JSON object."})
    return value


def _fragment(t: TenantState, name: str, given: Json) -> Json:
    """Returns a fragment with the tenant's values for its variables. A secret one stays a variable."""
    try:
        fragment = fragments.parse(_object(name, given), t.blueprint.realm.variables)
    except ValueError as error:
        raise Invalid({name: " ".join(str(error).splitlines()[:5])}) from None
    if refused := [each for each in fragment.notices if not each.startswith("kept as text")]:
        raise Invalid({name: f"Nothing was done, because not all of it could be used. {capitalised(refused[0])}"})
    for resource in resources_of(fragment.realm):
        for path, value in values.leaves(resource.values).items():
            if SECRET.fullmatch(path) and value and str(value).strip("${}") not in t.services.secret_variables:
                raise Invalid(
                    {
                        name: f"{resource.what}: {path} is a secret, and everyone who can see the tenant can read its "
                        "overrides. Use a variable of the blueprint’s that comes from the environment."
                    }
                )
    public = {key: each for key, each in t.layered.variables.items() if not each.is_secret}
    return dict(replace(t.layered.base, variables=public).filled(fragment.realm))


def _removals(t: TenantState, given: Json) -> Iterator[Edit]:
    for edit in edits_of(_fragment(t, "removed", given), _with_absent_objects(t, t.layered.whole)):
        if edit.verb is not Verb.ADD or isinstance(edit.value, dict):
            raise Invalid(
                {"removed": "Can hold only members of lists that the tenant has, such as redirect addresses."}
            )
        yield replace(edit, verb=Verb.REMOVE)


def _features(t: TenantState, given: Json) -> list[Override]:
    wanted, below = _object("features", given), features.of_overlays(t.blueprint, t.overlays)
    known = overrides.as_document(t.overrides)["features"]  # one of these may have left the blueprint
    new = {name: value for name, value in wanted.items() if name in features.differing(known, wanted)}
    for sentence in declared.faults_in(new, t.blueprint.features):
        raise Invalid({"features": sentence})
    return [Override.of_feature(name, value, below.get(name)) for name, value in wanted.items()]


def _unmanaged(t: TenantState, given: Any) -> list[Override]:
    known = {each.name: each for each in t.overrides if each.target is Target.UNMANAGED}
    keys = given.splitlines() if isinstance(given, str) else given or []
    if not (isinstance(keys, list) and all(isinstance(key, str) and key in known for key in keys)):
        raise Invalid(
            {"unmanaged": "Can list only resources that are unmanaged already. To add one, keep its difference."}
        )
    return [known[key] for key in keys]
