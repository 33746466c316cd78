"""Narrows a plan to what differs between two specs of one tenant. Nothing in this module does I/O."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from app.keycloak.clients import Client
from app.keycloak.realm_file import values
from app.keycloak.realm_file.applied import Applied
from app.keycloak.realm_file.applied_values import AppliedValues
from app.keycloak.realm_file.deltas import Delta
from app.keycloak.realms import Settings
from app.keycloak.some_values import SomeValues
from app.saga.resource import Converging, Resource
from app.saga.run import Json
from app.tenants.planning.desired import TenantStep
from app.tenants.provision.existing import ExistingTenant


@dataclass(frozen=True)
class Scope:
    """Some resources of some steps."""

    steps: Sequence[TenantStep]
    descriptions: Mapping[str, str]  # of each resource, by its key
    deltas: Mapping[str, Mapping[str, Delta]]  # for a resource that both specs want, the values in which they differ

    @classmethod
    def between(cls, one: ExistingTenant, other: ExistingTenant, steps: Sequence[TenantStep]) -> "Scope":
        """Returns the resources that the two states want differently."""
        old, new = _resources(one, steps), _resources(other, steps)
        deltas = {key: _differing(_wanted(old[key]), _wanted(new[key])) for key in old.keys() & new.keys()}
        affected = {key: each.describe() for key, each in (old | new).items() if deltas.get(key, True)}
        return cls(steps, {key: what for key, what in affected.items() if not other.leaves_alone(key)}, deltas)

    def reversed(self) -> "Scope":
        """Returns the scope that takes this one's changes back."""
        deltas = {
            key: {path: Delta(path, each.new, each.old) for path, each in by_path.items()}
            for key, by_path in self.deltas.items()
        }
        return replace(self, deltas=deltas)

    def select(self, resources: Sequence[Resource]) -> list[Resource]:
        """Returns the resources in scope, each narrowed to the values that differ if it can be."""
        return [self._narrowed(each) for each in resources if each.stable_key in self.descriptions]

    def _narrowed(self, resource: Resource) -> Resource:
        deltas = self.deltas.get(resource.stable_key)
        if deltas and isinstance(resource, Applied):
            return AppliedValues(resource.contents, resource.resource, deltas)
        return SomeValues(resource, deltas) if deltas and isinstance(resource, Client | Settings) else resource


def _resources(t: ExistingTenant, steps: Sequence[TenantStep]) -> dict[str, Converging | Applied]:
    without_inventory = ExistingTenant(None, t.engine, t.all_values)
    every = [each for step in steps for each in step.resources(without_inventory)]
    return {each.stable_key: each for each in every if isinstance(each, Converging | Applied)}


def _wanted(resource: Converging | Applied) -> Json:
    return values.leaves(resource.resource.values if isinstance(resource, Applied) else resource.wanted())


def _differing(old: Json, new: Json) -> dict[str, Delta]:
    return {path: Delta(path, old.get(path), new.get(path)) for path in old | new if old.get(path) != new.get(path)}
