"""Tries each overlay against the blueprint's realm file and the other overlays, for an example tenant."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import combinations

from app.blueprint import tenant_file
from app.blueprint.model import Blueprint
from app.blueprint.overlays import Overlay
from app.keycloak.admin import Admin
from app.keycloak.realm_file import support, values
from app.keycloak.realm_file.edits import Edit, Verb, edits_of
from app.keycloak.realm_file.for_tenant import TenantFile
from app.keycloak.realm_file.layered import LayeredFile
from app.saga.run import Json
from app.wording import shown

_SUBDOMAIN = "example"


def faults_in(blueprint: Blueprint) -> Iterator[str]:
    """Yields a line for each mistake in an overlay. One may build on another that all its tenants have too."""
    for overlay in (each for each in blueprint.overlays if each.realm):
        yield from (f"overlays.{overlay.name}: {fault}" for fault in _with(blueprint, overlay).faults()[:30])


async def require_installed(blueprint: Blueprint, keycloak: Admin) -> None:
    """Raises Permanent if Keycloak lacks a theme or a provider that the realm file or an overlay names."""
    await support.require_installed(keycloak, blueprint.realm.file.realm, blueprint.realm.file.resources)
    for file in (_with(blueprint, each) for each in blueprint.overlays if each.realm):
        await support.require_installed(keycloak, file.realm, file.resources)


def conflicts_in(blueprint: Blueprint) -> Iterator[str]:
    """Yields a sentence for each value that two layers of one tenant can give differently. The later layer wins."""
    base = _example_file(blueprint, [])
    for overlay in blueprint.overlays:
        for edit, other in _replaced(base.filled(overlay.fragment.realm), base.below_edits):
            yield f"The overlay {overlay.name} replaces a value of the blueprint’s. {_told(edit, other)}"
    for first, second in combinations(blueprint.overlays, 2):
        if not first.overlaps(second):
            continue
        both = f"Conflict: a tenant can have the overlays {first.name} and {second.name}, and {second.name} wins."
        for edit, other in _replaced(*(base.filled(each.fragment.realm) for each in (second, first))):
            yield f"{both} {_told(edit, other)}"
        for name, value in second.features.items():
            if (other := first.features.get(name, value)) != value:
                yield f"{both} The feature {name} is {shown(value)}, in place of {shown(other)}."


def one_tenants_addresses_in(blueprint: Blueprint) -> Iterator[str]:
    """Yields a warning for each address that looks like a tenant's. An export of a real tenant has those."""
    before, placeholder, after = blueprint.address().partition("{subdomain}")
    pattern = rf"{re.escape(before)}[a-z0-9-]+{re.escape(after)}(?![\w.-])"
    files = {f"the overlay {each.name}": each.fragment.realm for each in blueprint.overlays}
    for name, export in ({"the realm file": blueprint.realm.file.realm} | files).items() if placeholder else ():
        for address in sorted(set(re.findall(pattern, json.dumps(export)))):
            yield (
                f"Warning: {name} has {address}, which could be one tenant’s address, and gives it to other tenants. "
                "If it is one, use a variable for {app_url} in its place."
            )


def _with(blueprint: Blueprint, overlay: Overlay) -> LayeredFile:
    return _example_file(blueprint, [each for each in blueprint.overlays if overlay.implies(each)])


def _example_file(blueprint: Blueprint, overlays: Sequence[Overlay]) -> LayeredFile:
    """Returns the realm file that a tenant with these overlays would get."""
    known = {"subdomain": _SUBDOMAIN, "app_url": blueprint.address(subdomain=_SUBDOMAIN)}
    known |= {"base_domain": blueprint.base_domain, "product_name": blueprint.product_name}
    variables = tenant_file.variables_for(blueprint, lambda name: known.get(name, name))
    file = TenantFile(blueprint.realm.file, _SUBDOMAIN, "", variables, str, blueprint.realm.own_settings)
    fragments = [file.filled(each.fragment.realm) for each in overlays]
    return tenant_file.with_layers(blueprint, file, _SUBDOMAIN, blueprint.has, fragments)


def _replaced(fragment: Json, below: Json) -> Iterator[tuple[Edit, object]]:
    for edit in edits_of(fragment, below):
        if edit.verb is Verb.SET and (other := edit.value_in(below)) is not None and not values.same(edit.value, other):
            yield edit, other


def _told(edit: Edit, other: object) -> str:
    return f"{edit.subject} is {shown(edit.value)[:100]}, in place of {shown(other)[:100]}."
