"""The context in which one realm file is applied to one realm."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from app.keycloak.admin import Api
from app.keycloak.realm_file import support, values
from app.keycloak.realm_file.for_tenant import TenantFile
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import RealmResource, ResourceType
from app.keycloak.realm_file.readers import PROFILE_TYPES, READERS
from app.keycloak.realm_file.removal_index import RemovalIndex
from app.saga.errors import Permanent
from app.saga.inventory import Entry, Inventory
from app.saga.run import Json

REMOVALS_PER_EXPORT = 200
REALM_FILE, CONFIGURATION = "the realm file", "this tenant’s configuration"


@dataclass
class RealmFileContext:
    """What the resources of one file share: the file, the inventory, and one snapshot of the realm.

    An export takes longer the larger the realm is. So after a write, only the resource that was written is read again.
    """

    api: Api
    file: TenantFile
    given_elsewhere: Collection[str | None] = ()  # the keys of what the blueprint's other parts want
    source: str = REALM_FILE  # what messages call the file
    _live: RealmSnapshot | None = None
    _has_looked = False
    _is_supported = False
    _writes = 0  # since the export
    _removals = 0  # among those writes
    _last_read = ""  # the key of the resource that has been read again since the last write
    _removal_index: RemovalIndex | None = field(default=None, init=False)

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

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(each.key for each in self.resources)

    @property
    def entries(self) -> dict[str, Entry]:
        return {key: entry for key, entry in self.inventory.entries.items() if "sort" in entry.applied}

    async def look(self) -> RealmSnapshot | None:
        """Returns a snapshot whose export is newer than the last write. Returns None if the realm is gone."""
        if self._writes or not self._has_looked:
            self._live, self._has_looked = await RealmSnapshot.read(self.api), True
            self._writes = self._removals = 0
        return self._live

    async def existing(self, again: bool = False) -> RealmSnapshot:
        self._has_looked &= not again
        if (live := await self.look()) is None:
            raise Permanent(f"Realm {self.api.name} is missing.", "Check the tenant for drift, and repair it.")
        return live

    async def snapshot(self) -> RealmSnapshot | None:
        """Like `look`, but only the snapshot's resources include the writes so far, and its export may not."""
        return self._live if self._has_looked else await self.look()

    async def existing_snapshot(self) -> RealmSnapshot:
        return await self.snapshot() or await self.existing()

    async def refresh(self, resource: RealmResource) -> RealmSnapshot:
        """Reads a resource again before it is overwritten, since someone may have changed it during earlier writes."""
        live = await self.existing_snapshot()
        if not self._writes or self._last_read == resource.key:
            return live
        found = resource if live.named(resource.key) is resource else live.locate(resource)
        if resource.type in PROFILE_TYPES:  # even a creation overwrites the whole user profile
            await self._read_alone(live, resource, None)
        elif found and found.values and not await self._read_alone(live, found, found.own_id):
            return await self.existing(again=True)
        self._last_read = resource.key
        return live

    async def read_back(self, resource: RealmResource, known_id: str | None) -> RealmSnapshot:
        """Reads a resource that has just been created or changed. If it is not found, the export decides."""
        live = await self.existing_snapshot()
        self._writes, self._last_read = self._writes + 1, resource.key
        return live if await self._read_alone(live, resource, known_id) else await self.existing(again=True)

    async def read_back_removal(self, found: RealmResource) -> RealmSnapshot:
        """Reads a resource that has just been deleted. If it is still found, the export decides."""
        live = await self.existing_snapshot()
        self._writes, self._removals, self._last_read = self._writes + 1, self._removals + 1, ""
        if found.type not in READERS or await self._read_alone(live, found, found.own_id):
            return await self.existing(again=True)
        live.drop(found)
        return live

    async def _read_alone(self, live: RealmSnapshot, resource: RealmResource, known_id: str | None) -> bool:
        self.api.forget()
        return resource.type in READERS and await READERS[resource.type](live, resource, known_id)

    async def before_removal(self) -> None:
        """Exports the realm again, unless the only writes since the last export were a limited number of removals.

        Only the export shows all that depends on a resource, such as the composite roles that contain a role.
        """
        if self._writes > self._removals or self._removals >= REMOVALS_PER_EXPORT:
            await self.look()

    def removal_index(self, live: RealmSnapshot) -> RemovalIndex:
        if self._removal_index is None or self._removal_index.live is not live:
            self._removal_index = RemovalIndex(live, self.resources)
        return self._removal_index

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
