"""Compares and applies only some values of one resource of the realm file."""

from collections.abc import Collection
from dataclasses import dataclass

from app.keycloak.realm_file.applied import Applied
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource
from app.keycloak.realm_file.values import Change
from app.saga.resource import Difference
from app.saga.run import Json


@dataclass(frozen=True)
class AppliedValues(Applied):
    """Keeps these values as the realm file has them. Other differences, and a missing resource, are left to a check."""

    paths: Collection[str]

    async def ensure(self) -> Json:
        return await super().ensure() if self.find(await self.contents.existing_snapshot()) else {}

    def _missing(self, live: RealmSnapshot) -> list[Difference]:
        return []

    def _changes(self, found: RealmResource) -> list[Change]:
        return [each for each in super()._changes(found) if each.path in self.paths]

    def _remember(self, found: RealmResource, before: Json) -> Json:
        """Records only these values as applied, so that the next check still finds the other differences."""
        inventory, earlier = self.contents.inventory, self._applied
        super()._remember(found, before)
        whole = inventory.entries[self.stable_key]
        sides = {
            side: {path: value for path, value in earlier.get(side, {}).items() if path not in self.paths}
            | {path: value for path, value in whole.applied[side].items() if path in self.paths}
            for side in ("given", "became", "before")
        }
        inventory.note(whole.key, whole.what, whole.id, earlier | sides)
        return sides["became"]
