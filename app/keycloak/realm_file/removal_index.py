"""What the removals from one realm need to know about the whole of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.keycloak.role_holders import RoleHolders


@dataclass(frozen=True)
class RemovalIndex:
    """Lookups that are built once for each export, so that a removal need not go through the realm or the file."""

    live: RealmSnapshot
    wanted: Sequence[RealmResource]  # the file's resources

    @cached_property
    def holders(self) -> RoleHolders:
        return RoleHolders(self.live.api, self.live.export)

    def is_wanted(self, found: RealmResource) -> bool:
        """True if the file gives this resource of the realm, under whatever key."""
        return (found.type, self.live.id_of(found)) in self._wanted_ids

    def is_ours(self, found: RealmResource) -> bool:
        return self.live.id_of(found) in self._our_ids

    @cached_property
    def _wanted_ids(self) -> set[tuple[ResourceType, str]]:
        return {(found.type, self.live.id_of(found)) for found in map(self.live.locate, self.wanted) if found}

    @cached_property
    def _our_ids(self) -> set[str | None]:
        return {entry.id for entry in self.live.api.inventory.entries.values()}
