"""A tenant's features, as the catalog has them.

The inventory records them, so that a change of the blueprint reaches the application with the tenant's roll-out, after
the tables and clients that a feature may need.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field

from app.blueprint.model import Blueprint
from app.blueprint.overlays import Overlay
from app.saga.inventory import Inventory
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import Json
from app.wording import shown

KEY = "features"


def of_overlays(blueprint: Blueprint, overlays: Iterable[Overlay]) -> Json:
    """Returns the features of a tenant that has these overlays and no overrides."""
    return blueprint.features | {name: value for each in overlays for name, value in each.features.items()}


def applied_in(inventory: Inventory) -> Json:
    return dict(inventory.entries[KEY].applied) if KEY in inventory.entries else {}


def differing(old: Json, new: Json) -> list[str]:
    """Returns the names of the features that differ. Python's own comparison would take 1 for true."""
    return [name for name in old | new if repr(old.get(name)) != repr(new.get(name))]


def sentence_for(name: str, old: Json, new: Json) -> str:
    if name not in new:
        return f"The feature {name} is no longer in the blueprint."
    if name not in old:
        return f"The feature {name} is new, and becomes {shown(new[name])}."
    return f"The feature {name} changes from {shown(old[name])} to {shown(new[name])}."


@dataclass(frozen=True)
class Features(Resource):
    """The features that the catalog returns."""

    values: Json
    inventory: Inventory = field(repr=False, compare=False)

    @property
    def stable_key(self) -> str:
        return KEY

    def describe(self) -> str:
        return "The features in the catalog"

    async def ensure(self) -> Json:
        if self.values:
            self.inventory.note(KEY, self.describe(), None, self.values)
        else:
            self.inventory.drop(KEY)
        return {}

    async def compare(self) -> list[Difference]:
        old, new = applied_in(self.inventory), self.values
        return [
            Difference(
                self.describe(),
                name,
                new.get(name),
                old.get(name),
                Kind.BEHIND,
                sentence_for(name, old, new),
                risk=Risk.SAFE,
            )
            for name in differing(old, new)
        ]
