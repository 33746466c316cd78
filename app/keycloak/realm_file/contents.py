"""The context in which one realm file is applied to one realm."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from app.keycloak.admin import Api
from app.keycloak.realm_file import support, values
from app.keycloak.realm_file.for_tenant import TenantFile
from app.keycloak.realm_file.live import Live
from app.keycloak.realm_file.things import Sort, Thing
from app.saga.errors import Permanent
from app.saga.inventory import Entry, Inventory
from app.saga.run import Json


@dataclass
class Contents:
    """What the resources of one file share: the file, the inventory, and one snapshot of the realm."""

    api: Api
    file: TenantFile
    given_elsewhere: Collection[str | None] = ()  # the keys of what the blueprint's other parts want
    _live: Live | None = None
    _has_looked = False
    _is_supported = False

    @property
    def inventory(self) -> Inventory:
        return self.api.inventory

    @cached_property
    def things(self) -> list[Thing]:
        """The file's resources.

        One that was renamed where the file was exported has kept its id, and takes over its entry.
        """
        wanted = {each.key for each in self.file.things}
        unwanted = {key: entry for key, entry in self.entries.items() if key not in wanted}
        by_id = {(entry.applied["sort"], entry.applied.get("id_in_file")): key for key, entry in unwanted.items()}
        former: dict[str, str] = {}
        for thing in self.file.things:
            can_be_renamed = thing.own_id and thing.sort not in (Sort.PROVIDER, Sort.MAPPER, Sort.PROVIDER_MAPPER)
            old = (can_be_renamed and by_id.get((thing.sort, thing.own_id))) or thing.key_with(former)
            if old in unwanted:
                self.inventory.rename(old, thing.key)
            if entry := self.inventory.entries.get(thing.key):
                former[thing.key] = entry.key
        return self.file.things

    @property
    def entries(self) -> dict[str, Entry]:
        return {key: entry for key, entry in self.inventory.entries.items() if "sort" in entry.applied}

    async def look(self) -> Live | None:
        """Returns the snapshot of the realm, which is read once. Returns None if the realm is gone."""
        if not self._has_looked:
            self._live, self._has_looked = await Live.read(self.api), True
        return self._live

    async def existing(self, again: bool = False) -> Live:
        self._has_looked &= not again
        if (live := await self.look()) is None:
            raise Permanent(f"Realm {self.api.name} is missing.", "Check the tenant for drift, and repair it.")
        return live

    async def require_support(self) -> None:
        if not self._is_supported:
            await support.require_installed(self.api.admin, self.file.realm, self.file.things)
            self._is_supported = True

    def remember(self, thing: Thing, found: Thing | None, before: Json, *, is_keycloaks: bool = False) -> Json:
        """Records a resource in the inventory, and returns the values that were not kept as given.

        Without `found`, Keycloak has dropped it from the import.
        """
        assert self._live is not None
        applied = values.on_record(thing, found, self.file.sealed, before)
        applied |= {"sort": thing.sort, "id_in_file": thing.own_id}
        applied |= {"built_in": True} if is_keycloaks or thing.is_built_in else {}
        self.inventory.note(thing.key, thing.what, self._live.id_of(found) if found else None, applied)
        return dict(applied["became"])
