"""Turns the differences of one resource into overrides. No I/O.

Where an export can hold the kept values, only those are overridden, and the rest of the resource is managed as before.
Otherwise, as for a flow or something that was deleted, the whole resource is left as it is.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from app.keycloak.realm_file import fragments, merging, values
from app.keycloak.realm_file.edits import Edit, Verb, edits_of
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.keycloak.some_values import path_of
from app.saga.resource import Kind
from app.tenants import features
from app.tenants.overrides import Override, Target
from app.tenants.planning import desired
from app.tenants.planning.plan import Change
from app.tenants.provision.state import TenantState

_SETTINGS = [f"realm/settings:{name}" for name in ("login", "headers", "themes", "listeners", "events", "admin-events")]
_SCHEMA_STEPS = [step.name for step in desired.DATABASE_STEPS[:3]]
_UNKNOWN = object()


def why_not(change: Change) -> str | None:
    """Says why a difference cannot be kept."""
    if change.kind is Kind.DATA_LOST:
        return "Lost data cannot be kept. Restore a backup, or offboard the tenant."
    if change.step in _SCHEMA_STEPS:
        return "A database must have every migration, and the login that Tenantry gave it."
    if change.resource == "realm":
        return "A realm must keep its name and its mark. To shut the tenant, suspend it."
    return None


def overrides_for(t: TenantState, chosen: Sequence[Change], changes: Sequence[Change]) -> list[Override]:
    """Returns the overrides that keep the chosen ones among a resource's differences.

    If any of those was made by hand, they keep only such. Otherwise they hold off the blueprint's changes.
    """
    key = changes[0].resource
    kept = [each for each in chosen if _was_changed_by_hand(t, each)] or chosen
    if key == features.KEY:
        if all(each.found is not None and each.expected is not None for each in kept):
            below = features.of_overlays(t.blueprint, t.overlays)
            return [Override.of_feature(each.key, each.found, below[each.key]) for each in kept]
    elif (resource := _in_an_export(t, key)) and all(_is_a_value(resource, each) for each in kept):
        return [override for each in kept for override in _edits(t, resource, each)]
    has_dependents = any(each.found == "missing" or each.kind is Kind.CLASH for each in changes)
    return [Override.unmanaged(key, changes[0].what, has_dependents, [[each.key, each.expected] for each in changes])]


def _in_an_export(t: TenantState, key: str) -> RealmResource | None:
    if key in _SETTINGS:
        return RealmResource(ResourceType.SETTINGS)
    editable = {*(each.key for each in t.layered.resources), *(each.inventory_key for each in t.clients.values())}
    return next((each for each in resources_of(t.layered.whole) if each.key == key and key in editable), None)


def _is_a_value(resource: RealmResource, change: Change) -> bool:
    is_its_name = change.key == "parent" or change.key in (merging.identity(resource.raw) or ())
    is_a_secret = any(str(each).startswith("[secret") for each in (change.expected, change.found))
    is_a_binding = change.key.startswith("authenticationFlowBindingOverrides")
    return bool(change.key and fragments.holding(resource, {}) is not None) and not (
        is_its_name or is_a_secret or is_a_binding
    )


def _edits(t: TenantState, resource: RealmResource, change: Change) -> Iterator[Override]:
    path = path_of(change.key)
    parent, _, name = path.rpartition("/") if "/" not in path else path.partition("/")
    found = type(change.expected)() if change.found is None else change.found

    def edits(value: Any) -> list[Edit]:
        return list(edits_of(fragments.holding(resource, values.patched({}, {path: value})) or {}, t.layered.whole))

    applied = _applied(t, change)
    had = merging.members(name, change.expected if applied is _UNKNOWN else applied, parent)
    has = merging.members(name, found, parent)
    if has is None or had is None:
        for edit in edits(found) if has is None else edits(merging.as_stored(name, has)):
            yield Override(Target.REALM, edit, edit.value_in(t.layered.below_edits) if edit.verb is Verb.SET else None)
        return
    if not _was_changed_by_hand(t, change):
        had = merging.members(name, change.expected, parent) or []
    for verb, listed in ((Verb.ADD, [e for e in has if e not in had]), (Verb.REMOVE, [e for e in had if e not in has])):
        yield from (Override(Target.REALM, replace(edit, verb=verb)) for edit in edits(merging.as_stored(name, listed)))


def _applied(t: TenantState, change: Change) -> Any:
    """Returns the value that Tenantry last applied, as the inventory has it."""
    applied = entry.applied if (entry := t.inventory.entries.get(change.resource)) else {}
    known = applied["given"] | applied.get("became", {}) if "given" in applied else values.leaves(applied)
    return known.get(path_of(change.key), _UNKNOWN)


def _was_changed_by_hand(t: TenantState, change: Change) -> bool:
    applied = _applied(t, change)
    return not change.is_from_blueprint or (applied is not _UNKNOWN and not values.same(applied, change.found))
