"""Roles and groups."""

from dataclasses import dataclass, field
from typing import ClassVar

from app.keycloak.admin import SHARED, Api
from app.keycloak.base import BUILT_IN, KEY_MARK, MARK, InRealm, OwnedResource, attribute, first, in_a_key, merged
from app.saga.run import Json

_FEW = 20


@dataclass(frozen=True)
class Role(OwnedResource):
    """A realm role."""

    name: str

    def describe(self) -> str:
        return f"Role {self.name}"

    @property
    def inventory_name(self) -> str:
        return self.slot or f"role:{in_a_key(self.name)}"

    def wanted(self) -> Json:
        return {"name": self.name}

    async def look(self) -> Json | None:
        """Looks up the role in the list of all roles.

        Keycloak has that in its cache, and one request then serves for every role.
        """
        return first(await self.realm.find("roles", briefRepresentation=False), name=self.name)

    async def look_by_id(self, known_id: str) -> Json | None:
        found: Json | None = await self.realm.find("roles-by-id", known_id)
        return found

    async def create(self) -> None:
        await self.realm.post("roles", body=self._body())

    def join(self, new_realm: Json) -> None:
        if self.name not in BUILT_IN:
            self._join(new_realm.setdefault("roles", {"realm": []})["realm"], self._body())

    async def correct(self, found: Json) -> None:
        await self.realm.put("roles-by-id", found["id"], body=found | self.wanted())
        self.realm.forget()  # groups list their roles by name

    async def delete(self, found: Json) -> None:
        await self.realm.delete("roles-by-id", found["id"])

    def _body(self) -> Json:
        return self.wanted() | {"attributes": {MARK: [self.owner]} if self.owner else {KEY_MARK: [self._key_mark]}}


@dataclass(frozen=True)
class Group(OwnedResource):
    """A group or subgroup."""

    difference_phrases: ClassVar = {f"attributes.{MARK}": "has lost Tenantry’s ownership attribute"}

    name: str
    attributes: dict[str, str | None] = field(default_factory=dict)
    parent: "Group | None" = None
    known_by: str | None = field(default=None, kw_only=True)  # one of the attributes, whose value only it has

    @classmethod
    def at(cls, realm: Api, path: str) -> "Group":
        """Returns the group at a path. As in Keycloak, `~/` stands for a slash in a name."""
        above, _, name = path.replace("~/", "\0").rpartition("/")
        return cls(realm, name.replace("\0", "/"), parent=cls.at(realm, above) if above else None)

    def describe(self) -> str:
        return f"Group {self.path} in realm {self.realm.name}"

    @property
    def path(self) -> str:
        return f"{self.parent.path if self.parent else ''}/{self.name}"

    @property
    def has_plain_path(self) -> bool:
        """False if a name in its path has a slash, so that Keycloak could take the path for another group's."""
        return "/" not in self.name and (self.parent is None or self.parent.has_plain_path)

    @property
    def inventory_name(self) -> str:
        return self.slot or f"{self.parent.inventory_name + '/' if self.parent else ''}group:{in_a_key(self.name)}"

    def wanted(self) -> Json:
        attributes = self.attributes | {MARK: self.owner}
        return {"name": self.name, "attributes": {key: [value] for key, value in attributes.items() if value}}

    async def look(self) -> Json | None:
        api_path: tuple[str, ...] = ("groups",)
        if self.parent:
            parent = await self.parent.find()
            if parent is None:
                return None
            api_path = ("groups", parent["id"], "children")
        whole = {"briefRepresentation": False, "subGroupsCount": False}
        if self.realm.scope != SHARED:  # which has a group for each tenant
            listed = await self.realm.find(*api_path, **whole, max=_FEW) or []
            if len(listed) < _FEW:  # one request serves for them all
                return first(listed, name=self.name)
        return first(await self.realm.find(*api_path, **whole, search=self.name, exact=True, max=1000), name=self.name)

    async def look_by_id(self, known_id: str) -> Json | None:
        found: Json | None = await self.realm.find("groups", known_id)
        return found

    async def create(self) -> None:
        below = ((await self.parent.existing())["id"], "children") if self.parent else ()
        await self.realm.post("groups", *below, body=self._body())

    def join(self, new_realm: Json) -> None:
        if self.parent is None:
            self._join(new_realm.setdefault("groups", []), self._body())

    async def correct(self, found: Json) -> None:
        await self.realm.put("groups", found["id"], body=merged({"attributes": found.get("attributes")}, self.wanted()))

    async def delete(self, found: Json) -> None:
        await self.realm.delete("groups", found["id"])

    def is_ours(self, found: Json) -> bool:
        return self._has_our_value(found) or super().is_ours(found)

    def _body(self) -> Json:
        return merged(self.wanted(), {"attributes": {KEY_MARK: [self._key_mark]}} if self._key_mark else {})

    def _has_our_value(self, found: Json) -> bool:
        return self.known_by is not None and attribute(found, self.known_by) == self.attributes[self.known_by]

    async def _ours_given(self, named: Json | None) -> Json | None:
        found = await super()._ours_given(named)
        if found is None and self.known_by and not self.inventory_entry and self._inventory.adoptable is not None:
            having = f"{self.known_by}:{self.attributes[self.known_by]}"
            listed = await self.realm.find("groups", q=having, populateHierarchy=False, briefRepresentation=False)
            return next(filter(self._has_our_value, listed or ()), None)
        return found


@dataclass(frozen=True)
class GroupRole(InRealm):
    """A realm role that is granted to a group."""

    group: Group
    role: Role

    def describe(self) -> str:
        return f"Role {self.role.name} for group {self.group.path}"

    @property
    def inventory_name(self) -> str:
        return f"{self.group.inventory_name}/{self.role.inventory_name}"

    async def find(self) -> Json | None:
        group, role = await self.group.find(), await self.role.find()
        if group and role and role["name"] in group.get("realmRoles", ()):
            return {"id": f"{group['id']}/{role['id']}"}
        return None

    async def create(self) -> None:
        group, role = await self.group.existing(), await self.role.existing()
        await self.realm.post("groups", group["id"], "role-mappings", "realm", body=[role])

    def join(self, new_realm: Json) -> None:
        group = first(new_realm.get("groups"), name=self.group.name)
        if group and (role := first(new_realm.get("roles", {}).get("realm"), name=self.role.name)):
            group.setdefault("realmRoles", []).append(role["name"])
            self._remember({"id": f"{group['id']}/{role['id']}"})


def group_name(typed: str) -> str:
    """Returns a name without slashes, which would make the group's path ambiguous, in tokens too.

    Attributes keep the name as typed.
    """
    return typed.replace("/", "-")
