"""What a realm holds, as far as it has been read."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

from app.keycloak.admin import Api
from app.keycloak.realm_file.model import RealmResource, ResourceType, resources_of
from app.saga.errors import Permanent
from app.saga.run import Json


@dataclass
class _Index:
    """A snapshot's resources by key, by id, and by the key of their holder or target."""

    by_key: dict[str, RealmResource]
    by_id: dict[tuple[ResourceType, str | None], RealmResource] = field(default_factory=dict)
    by_end: dict[str, dict[RealmResource, None]] = field(default_factory=lambda: defaultdict(dict))

    def id_of(self, found: RealmResource | None) -> str:
        if found is None:
            return "realm"
        if found.target:
            return f"{self.id_of(found.holder)}/{self.id_of(found.target)}"
        return (found.own_id or self.by_key.get(found.key, found).own_id) or found.key

    def add(self, resource: RealmResource) -> None:
        self.by_key[resource.key] = self.by_id[resource.type, self.id_of(resource)] = resource
        for end in filter(None, (resource.holder, resource.target)):
            self.by_end[end.key][resource] = None

    def remove(self, resource: RealmResource) -> None:
        self.by_id.pop((resource.type, self.id_of(resource)), None)
        if self.by_key.get(resource.key) is resource:
            del self.by_key[resource.key]
        for end in filter(None, (resource.holder, resource.target)):
            self.by_end[end.key].pop(resource, None)


@dataclass(frozen=True)
class RealmSnapshot:
    """A snapshot of a realm in Keycloak, read from its export.

    `put` and `drop` bring single resources up to date. They leave `export` as it was read.
    """

    api: Api
    export: Json

    @classmethod
    async def read(cls, api: Api) -> "RealmSnapshot | None":
        api.forget()
        export = await api.export()
        return cls(api, export | {"userProfile": await api.get("users", "profile")}) if export else None

    @property
    def resources(self) -> list[RealmResource]:
        return list(self._index.by_id.values())

    def named(self, key: str) -> RealmResource | None:
        return self._index.by_key.get(key)

    def with_id(self, sort: ResourceType, known_id: str | None) -> RealmResource | None:
        return self._index.by_id.get((sort, known_id))

    def id_of(self, found: RealmResource | None) -> str:
        """Returns a resource's id. One that has none of its own goes by its key, and a link by the ids of its ends."""
        return self._index.id_of(found)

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

    def attached_to(self, found: RealmResource) -> list[RealmResource]:
        """Returns the resources that have this one as their holder or their target."""
        return list(self._index.by_end.get(found.key, ()))

    def with_dependents(self, found: RealmResource) -> list[RealmResource]:
        """Returns a resource and all that Keycloak would delete with it. Holders come first, and links last."""
        listed = [found]
        for each in listed:
            listed += self.attached_to(each)
        order = list(ResourceType)
        return sorted(dict.fromkeys(listed), key=lambda each: (each is not found, order.index(each.type)))

    def put(self, found: RealmResource) -> None:
        """Adds a resource, or replaces the one with its id. If it was renamed or moved, its dependents follow it."""
        former = self.with_id(found.type, self.id_of(found))
        if former is None or former.key == found.key:
            if former:
                self._index.remove(former)
            self._index.add(found)
            return
        dependents, moved = self.with_dependents(former)[1:], {former.key: found}
        self.drop(former)
        self._index.add(found)
        for each in dependents:
            holder, target = (end and moved.get(end.key, end) for end in (each.holder, each.target))
            parent = {"parent": holder.name} if holder and each.type is ResourceType.GROUP else {}
            moved[each.key] = replace(each, holder=holder, target=target, values=each.values | parent)
            self._index.add(moved[each.key])

    def drop(self, found: RealmResource) -> None:
        """Removes a resource and its dependents."""
        if present := self.with_id(found.type, self.id_of(found)):
            for each in reversed(self.with_dependents(present)):  # a link's id is made of those of its ends
                self._index.remove(each)

    @cached_property
    def _index(self) -> _Index:
        resources = resources_of(self.export)
        index = _Index({each.key: each for each in resources})
        for each in resources:
            index.add(each)
        return index
