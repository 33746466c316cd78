"""Roles and groups that Tenantry made, or gave the owner, and the blueprint no longer gives."""

import re
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.base import BUILT_IN, first
from app.keycloak.role_holders import RoleHolders
from app.saga import calls
from app.saga.inventory import Entry, Inventory
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import NOTE, Json


@dataclass(frozen=True)
class Leftover(Resource):
    """A resource that the blueprint no longer gives, and that `ensure` removes.

    A subclass says how it is found, and what would be lost with it.
    """

    needs = (KEYCLOAK,)
    risk_of_loss: ClassVar[Risk] = Risk.LOSES_DATA

    realm: Api
    entry: Entry
    may_lose: bool  # a person has asked for it

    @property
    def stable_key(self) -> str:
        return self.entry.key

    def describe(self) -> str:
        return f"Removal of: {self.entry.what}"

    async def compare(self) -> list[Difference]:
        found = await self._find_unless_wanted()
        if found is None:
            self._forget()
            return []
        sentence, loss = f"{self.entry.what} is no longer in the blueprint.", await self._loss(found)
        risk = self.risk_of_loss if loss else Risk.SAFE
        return [Difference(self.entry.what, "", "absent", "present", Kind.TO_REMOVE, sentence, loss, risk)]

    async def ensure(self) -> Json:
        if found := await self._find_unless_wanted():
            if not self.may_lose and (loss := await self._loss(found)):
                return {NOTE + self.entry.key: f"{self.entry.what} was left for a person to remove. {loss}"}
            await self._delete(found)
            calls.note(self.describe(), calls.Effect.REMOVED)
        self._forget()
        return {}

    @property
    @abstractmethod
    def _api_path(self) -> tuple[str, ...]: ...

    async def _find_unless_wanted(self) -> Json | None:
        """Looks up the resource, unless another entry wants it.

        After a rename, the same role of the same group is in the inventory under a new key too.
        """
        same = [each for each in self.realm.inventory.entries.values() if each.id == self.entry.id]
        return None if same[1:] else await self._find()

    async def _find(self) -> Json | None:
        found: Json | None = await self.realm.find(*self._api_path)
        return found

    async def _delete(self, found: Json) -> None:
        await self.realm.delete(*self._api_path)

    async def _loss(self, found: Json) -> str:
        return ""

    def _forget(self) -> None:
        self.realm.inventory.drop(self.entry.key)


@dataclass(frozen=True)
class _GroupRole(Leftover):
    """A role that the blueprint takes from a group. If the role or the group goes too, the link waits with it."""

    unwanted_ids: Collection[str | None] = ()

    @property
    def _api_path(self) -> tuple[str, ...]:
        return "groups", str(self.entry.id).partition("/")[0], "role-mappings", "realm"

    async def _find(self) -> Json | None:
        return first(await self.realm.find(*self._api_path), id=str(self.entry.id).partition("/")[2])

    async def _delete(self, found: Json) -> None:
        await self.realm.delete(*self._api_path, body=[found])

    async def _loss(self, found: Json) -> str:
        if not any(end in self.unwanted_ids for end in str(self.entry.id).split("/")):
            return ""
        has_members = await (await RoleHolders.read(self.realm)).has_members(self._api_path[1])
        return "The group has members, who would lose the role." if has_members else ""


class _Group(Leftover):
    @property
    def _api_path(self) -> tuple[str, ...]:
        return "groups", str(self.entry.id)

    async def _loss(self, found: Json) -> str:
        held = [
            name
            for name, part in (("members", "members"), ("subgroups", "children"))
            if await self.realm.get(*self._api_path, part, max=1)
        ]
        return f"It has {' and '.join(held)}, which would be lost with it." if held else ""


class _Role(Leftover):
    @property
    def _api_path(self) -> tuple[str, ...]:
        return "roles-by-id", str(self.entry.id)

    async def _loss(self, found: Json) -> str:
        holders, role = await RoleHolders.read(self.realm), (None, found["name"])
        ours = {entry.id for entry in self.realm.inventory.entries.values()}
        groups = await self.realm.get("roles", found["name"], "groups", max=1000)
        held = await holders.of_role(role)
        if any(f"{group['id']}/{found['id']}" not in ours for group in groups):
            held.append("the tenant’s groups")
        if holders.composites_with(role):
            held.append("other roles")
        return f"It has been given to {' and '.join(held)}, which would lose it." if held else ""


def given_to_owner(inventory: Inventory) -> dict[str, str]:
    """Maps the key of each of the owner's memberships and roles to the id of that group or role."""
    ids = {key: inventory.id_of(key.replace("/owner/", "/", 1)) for key in inventory.entries if "/owner/" in key}
    return {key: each for key, each in ids.items() if each}


class _OfOwner(Leftover):
    risk_of_loss = Risk.CHANGES_ACCESS

    @property
    def _account(self) -> tuple[str, ...]:
        return "users", str(self.realm.inventory.id_of(f"{self.realm.scope}/owner"))

    async def _find_unless_wanted(self) -> Json | None:
        others = given_to_owner(self.realm.inventory)
        given = others.pop(self.entry.key, None)
        if given is None or given in others.values():
            return None
        return first(await self.realm.find(*self._api_path, max=1000), id=given)

    async def _loss(self, found: Json) -> str:
        return "The owner would lose the rights that come with it."

    def _forget(self) -> None:
        self.realm.inventory.drop_alone(self.entry.key)  # being in a subgroup is a membership of its own


class _OwnersGroup(_OfOwner):
    @property
    def _api_path(self) -> tuple[str, ...]:
        return *self._account, "groups"

    async def _delete(self, found: Json) -> None:
        await self.realm.delete(*self._api_path, found["id"])


class _OwnersRole(_OfOwner):
    @property
    def _api_path(self) -> tuple[str, ...]:
        return *self._account, "role-mappings", "realm"

    async def _delete(self, found: Json) -> None:
        await self.realm.delete(*self._api_path, body=[found])


# In the order of removal.
_KINDS: dict[str, type[Leftover]] = {
    "owner(/group:[^/]+)+": _OwnersGroup,
    "owner/role:[^/]+": _OwnersRole,
    "group:[^/]+/role:[^/]+": _GroupRole,
    "group:[^/]+": _Group,
    "role:[^/]+": _Role,
}


def leftovers(realm: Api, step: str, wanted: Collection[str | None], may_lose: bool) -> list[Resource]:
    """Returns a removal for each entry that this step made and whose key is not wanted."""
    built_in = {f"{realm.scope}/role:{name}" for name in BUILT_IN}
    unwanted = [
        e for key, e in sorted(realm.inventory.entries.items()) if e.step == step and key not in {*wanted, *built_in}
    ]
    ids = {entry.id for entry in unwanted}
    return [
        _GroupRole(realm, entry, may_lose, ids) if kind is _GroupRole else kind(realm, entry, may_lose)
        for pattern, kind in _KINDS.items()
        for entry in unwanted
        if re.fullmatch(f"{realm.scope}/{pattern}", entry.key)
    ]
