"""Roles and groups."""

from dataclasses import dataclass, field

from app.keycloak.base import MARK, InRealm, Marked, first, merged
from app.saga.run import Json


@dataclass(frozen=True)
class Role(InRealm):
    name: str

    def describe(self) -> str:
        return f"Role {self.name}"

    async def find(self) -> Json | None:
        found: Json | None = await self.realm.find("roles", self.name)
        return found

    async def create(self) -> None:
        await self.realm.post("roles", body={"name": self.name})


@dataclass(frozen=True)
class Group(Marked):
    name: str
    attributes: dict[str, str | None] = field(default_factory=dict)
    parent: "Group | None" = None

    def describe(self) -> str:
        return f"Group {self.path} in realm {self.realm.name}"

    @property
    def path(self) -> str:
        return f"{self.parent.path if self.parent else ''}/{self.name}"

    def wanted(self) -> Json:
        attributes = self.attributes | {MARK: self.owner}
        return {"name": self.name, "attributes": {key: [value] for key, value in attributes.items() if value}}

    async def look(self) -> Json | None:
        place: tuple[str, ...] = ("groups",)
        if self.parent:
            parent = await self.parent.find()
            if parent is None:
                return None
            place = ("groups", parent["id"], "children")
        listed = await self.realm.find(*place, search=self.name, exact=True, briefRepresentation=False, max=1000)
        return first(listed, name=self.name)

    async def create(self) -> None:
        below = ((await self.parent.existing())["id"], "children") if self.parent else ()
        await self.realm.post("groups", *below, body=self.wanted())

    async def correct(self, found: Json) -> None:
        await self.realm.put("groups", found["id"], body=merged({"attributes": found.get("attributes")}, self.wanted()))

    async def delete(self, found: Json) -> None:
        await self.realm.delete("groups", found["id"])


@dataclass(frozen=True)
class GroupRole(InRealm):
    group: Group
    role: Role

    def describe(self) -> str:
        return f"Role {self.role.name} for group {self.group.path}"

    async def find(self) -> Json | None:
        group = await self.group.find() or {}
        return {} if self.role.name in group.get("realmRoles", ()) else None

    async def create(self) -> None:
        group, role = await self.group.existing(), await self.role.existing()
        await self.realm.post("groups", group["id"], "role-mappings", "realm", body=[role])


def group_name(typed: str) -> str:
    """A slash would make the group's path ambiguous, in tokens too. Attributes keep the name as typed."""
    return typed.replace("/", "-")
