"""What a realm holds at one moment."""

from dataclasses import dataclass
from functools import cached_property

from app.keycloak.admin import Api
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.saga.errors import Permanent
from app.saga.run import Json


@dataclass(frozen=True)
class RealmSnapshot:
    """A snapshot of a realm in Keycloak, read from its export."""

    api: Api
    export: Json

    @classmethod
    async def read(cls, api: Api) -> "RealmSnapshot | None":
        api.forget()
        export = await api.export()
        return cls(api, export | {"userProfile": await api.get("users", "profile")}) if export else None

    @cached_property
    def resources(self) -> list[RealmResource]:
        return resources_of(self.export)

    def named(self, key: str) -> RealmResource | None:
        return self._by_key.get(key)

    def with_id(self, sort: ResourceType, known_id: str | None) -> RealmResource | None:
        return self._by_id.get((sort, known_id))

    def id_of(self, found: RealmResource | None) -> str:
        """Returns a resource's id. One that has none of its own goes by its key, and a link by the ids of its ends."""
        if found is None:
            return "realm"
        if found.target:
            return f"{self.id_of(found.holder)}/{self.id_of(found.target)}"
        return (found.own_id or self._by_key.get(found.key, found).own_id) or found.key

    def locate(self, thing: RealmResource) -> RealmResource | None:
        """Finds a resource of the file in the realm: by the id in the inventory, or else by its name."""
        known = None if thing.target else self.with_id(thing.type, self.api.inventory.id_of(thing.key))
        return known or self.find_by_name(thing)

    def find_by_name(self, thing: RealmResource) -> RealmResource | None:
        """Finds the resource that has this name in the same holder, whatever the holder is called now."""
        now_called = {}
        for end in filter(None, (thing.holder, thing.target)):
            if (found := self.locate(end)) is None:
                return None
            now_called[end.key] = found.key
        return self.named(thing.key_with(now_called))

    def existing(self, thing: RealmResource | None) -> RealmResource:
        """Like `locate`, but raises Permanent if the resource is missing. Resources that depend on it call this."""
        assert thing is not None
        if (found := self.locate(thing)) is None:
            raise Permanent(
                f"{thing.what} is missing from realm {self.api.name}.",
                "Add it to the realm file, or check the tenant for drift and repair it.",
            )
        return found

    @cached_property
    def _by_key(self) -> dict[str, RealmResource]:
        return {each.key: each for each in self.resources}

    @cached_property
    def _by_id(self) -> dict[tuple[ResourceType, str | None], RealmResource]:
        return {(each.type, self.id_of(each)): each for each in self.resources}
