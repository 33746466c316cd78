"""The context in which one realm file is applied to one realm."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from app.keycloak.admin import Api
from app.keycloak.realm_file import support, values
from app.keycloak.realm_file.for_tenant import TenantFile
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.saga.errors import Permanent
from app.saga.inventory import Entry, Inventory
from app.saga.run import Json


@dataclass
class RealmFileContext:
    """What the resources of one file share: the file, the inventory, and one snapshot of the realm."""

    api: Api
    file: TenantFile
    given_elsewhere: Collection[str | None] = ()  # the keys of what the blueprint's other parts want
    _live: RealmSnapshot | None = None
    _has_looked = False
    _is_supported = False

    @property
    def inventory(self) -> Inventory:
        return self.api.inventory

    @cached_property
    def resources(self) -> list[RealmResource]:
        """The file's resources.

        One that was renamed where the file was exported has kept its id, and takes over its entry.
        """
        wanted = {each.key for each in self.file.resources}
        unwanted = {key: entry for key, entry in self.entries.items() if key not in wanted}
        by_id = {(entry.applied["sort"], entry.applied.get("id_in_file")): key for key, entry in unwanted.items()}
        former: dict[str, str] = {}
        for resource in self.file.resources:
            can_be_renamed = resource.own_id and resource.type not in (
                ResourceType.PROVIDER,
                ResourceType.MAPPER,
                ResourceType.PROVIDER_MAPPER,
            )
            old = (can_be_renamed and by_id.get((resource.type, resource.own_id))) or resource.key_with(former)
            if old in unwanted:
                self.inventory.rename(old, resource.key)
            if entry := self.inventory.entries.get(resource.key):
                former[resource.key] = entry.key
        return self.file.resources

    @property
    def entries(self) -> dict[str, Entry]:
        return {key: entry for key, entry in self.inventory.entries.items() if "sort" in entry.applied}

    async def look(self) -> RealmSnapshot | None:
        """Returns the snapshot of the realm, which is read once. Returns None if the realm is gone."""
        if not self._has_looked:
            self._live, self._has_looked = await RealmSnapshot.read(self.api), True
        return self._live

    async def existing(self, again: bool = False) -> RealmSnapshot:
        self._has_looked &= not again
        if (live := await self.look()) is None:
            raise Permanent(f"Realm {self.api.name} is missing.", "Check the tenant for drift, and repair it.")
        return live

    async def require_support(self) -> None:
        if not self._is_supported:
            await support.require_installed(self.api.admin, self.file.realm, self.file.resources)
            self._is_supported = True

    def remember(
        self, thing: RealmResource, found: RealmResource | None, before: Json, *, is_keycloaks: bool = False
    ) -> Json:
        """Records a resource in the inventory, and returns the values that were not kept as given.

        Without `found`, Keycloak has dropped it from the import.
        """
        assert self._live is not None
        applied = values.on_record(thing, found, self.file.sealed, before)
        applied |= {"sort": thing.type, "id_in_file": thing.own_id}
        applied |= {"built_in": True} if is_keycloaks or thing.is_built_in else {}
        self.inventory.note(thing.key, thing.what, self._live.id_of(found) if found else None, applied)
        return dict(applied["became"])
