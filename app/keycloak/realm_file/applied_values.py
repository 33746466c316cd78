"""Compares and applies only some values of one resource of the realm file."""

from collections.abc import Mapping
from dataclasses import dataclass

from app.keycloak.realm_file import values
from app.keycloak.realm_file.applied import Applied
from app.keycloak.realm_file.deltas import Delta
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource
from app.keycloak.realm_file.values import Change
from app.saga.resource import Difference, Kind
from app.saga.run import Json


@dataclass(frozen=True)
class AppliedValues(Applied):
    """Makes these changes to the resource. Other differences, and a missing resource, are left to a check."""

    deltas: Mapping[str, Delta]  # by their paths

    async def ensure(self) -> Json:
        return await super().ensure() if self.find(await self.contents.existing_snapshot()) else {}

    def _missing(self, live: RealmSnapshot) -> list[Difference]:
        return []

    def _changes(self, found: RealmResource) -> list[Change]:
        due = [each for each in super()._changes(found) if each.path in self.deltas]
        changes = [
            Change(each.path, self.deltas[each.path].applied_to(each.found), each.found, Kind.BEHIND)
            for each in due
            if self.deltas[each.path].is_of_a_set
        ]
        return [each for each in due if not self.deltas[each.path].is_of_a_set] + [
            each for each in changes if not values.same(each.expected, each.found)
        ]

    def _is_safe(self, change: Change) -> bool:
        return self.deltas[change.path].is_of_a_set or super()._is_safe(change)

    def _remember(self, found: RealmResource, before: Json) -> Json:
        """Records only these values as applied, so that the next check still finds the other differences."""
        inventory, earlier = self.contents.inventory, self._applied
        super()._remember(found, before)
        whole = inventory.entries[self.stable_key]
        sides = {
            side: {path: value for path, value in earlier.get(side, {}).items() if path not in self.deltas}
            | {path: value for path, value in whole.applied[side].items() if path in self.deltas}
            for side in ("given", "became", "before")
        }
        for path, delta in self.deltas.items():
            if delta.is_of_a_set and sides["given"].get(path) == delta.new:  # or else it is sealed, as a secret
                sides["became"].pop(path, None)
                for side in (each for each in ("given", "became") if path in earlier.get(each, {})):
                    sides[side][path] = delta.applied_to(earlier[side][path])
        inventory.note(whole.key, whole.what, whole.id, earlier | sides)
        return sides["became"]
