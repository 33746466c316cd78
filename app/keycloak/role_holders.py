"""Finds out who would lose a role, including those who hold it through a group or a composite role."""

from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from app.keycloak.admin import Api
from app.saga.errors import Permanent
from app.saga.run import Json

_PAGE = 100

RoleName = tuple[str | None, str]  # the client's `clientId`, or None for a realm role, and the role's name


@dataclass
class RoleHolders:
    """Finds the holders of a realm's roles.

    The service accounts of the blueprint's own clients do not count, since the blueprint decides their roles.
    """

    realm: Api
    export: Json
    _of_organizations: set[RoleName] | None = field(default=None, init=False)

    @classmethod
    async def read(cls, realm: Api) -> "RoleHolders":
        return cls(realm, await realm.export() or {})

    async def of_role(self, role: RoleName) -> list[str]:
        """Names the kinds of holders that the role has, for use in a sentence. Empty if nobody holds it."""
        roles = self._with_composites(role)
        holders = {
            "users": any([await self._has_users(*self._api_path(each), "users") for each in roles]),
            "members of groups": any([await self.has_members(each["id"]) for each in self._groups_with(roles)]),
            "groups of organizations": await self._is_given_in_an_organization(roles),
        }
        return [kind for kind, exist in holders.items() if exist]

    async def has_members(self, group_id: str) -> bool:
        """True if the group or one of its subgroups has members.

        Those of subgroups count because they inherit its roles.
        """
        for each in _with_subgroups([self._groups[group_id]] if group_id in self._groups else []):
            if await self._has_users("groups", each["id"], "members"):
                return True
        return False

    def composites_with(self, role: RoleName) -> list[RoleName]:
        """Returns the roles that contain this one directly."""
        return list(self._composites_by_part.get(role, ()))

    @cached_property
    def _composites_by_part(self) -> dict[RoleName, list[RoleName]]:
        roles, composites = self.export.get("roles", {}), defaultdict(list)
        for client, listed in [(None, roles.get("realm", ())), *roles.get("client", {}).items()]:
            for role in listed:
                for part in _names(role.get("composites", {}), "realm", "client"):
                    composites[part].append((client, role["name"]))
        return composites

    @cached_property
    def _groups(self) -> dict[str, Json]:
        return {each["id"]: each for each in _with_subgroups(self.export.get("groups", []))}

    @cached_property
    def _groups_by_role(self) -> dict[RoleName, list[Json]]:
        groups = defaultdict(list)
        for group in self._groups.values():
            for role in _roles_of(group):
                groups[role].append(group)
        return groups

    @cached_property
    def _client_ids(self) -> dict[str, str]:
        return {each["clientId"]: each["id"] for each in self.export.get("clients", ())}

    @cached_property
    def _own_service_accounts(self) -> set[str]:
        ours = {entry.id for entry in self.realm.inventory.entries.values()}
        clients = {name for name, client_id in self._client_ids.items() if client_id in ours}
        return {each["id"] for each in self.export.get("users", ()) if each.get("serviceAccountClientId") in clients}

    def _with_composites(self, role: RoleName) -> set[RoleName]:
        found, pending = set(), [role]
        while pending:
            found.add(last := pending.pop())
            pending += [each for each in self.composites_with(last) if each not in found]
        return found

    def _groups_with(self, roles: set[RoleName]) -> list[Json]:
        return [group for role in roles for group in self._groups_by_role.get(role, ())]

    def _api_path(self, role: RoleName) -> tuple[str, ...]:
        client, name = role
        return ("clients", self._client_ids[client], "roles", name) if client else ("roles", name)

    async def _has_users(self, *api_path: str) -> bool:
        users = await self.realm.find(*api_path, max=len(self._own_service_accounts) + 1) or ()
        return any(each["id"] not in self._own_service_accounts for each in users)

    async def _is_given_in_an_organization(self, roles: set[RoleName]) -> bool:
        """True if a group of an organization has one of the roles.

        Neither the export nor a role's list of groups has these groups. They are always the tenant's own.
        Like the export, they are read once.
        """
        try:
            if self._of_organizations is None:
                self._of_organizations = {
                    role
                    async for organization in self._pages("organizations")
                    async for group in self._organizations_groups(("organizations", organization["id"], "groups"))
                    for role in _roles_of(group)
                }
        except Permanent as error:
            if error.status != 403:
                raise
            return bool(self.export.get("organizationsEnabled"))  # what cannot be seen does not count as absent
        return not roles.isdisjoint(self._of_organizations)

    async def _organizations_groups(self, api_path: tuple[str, ...], *parent: str) -> AsyncIterator[Json]:
        async for group in self._pages(*api_path, *parent):
            yield await self.realm.get(*api_path, group["id"])  # a list of subgroups lacks their roles
            async for subgroup in self._organizations_groups(api_path, group["id"], "children"):
                yield subgroup

    async def _pages(self, *api_path: str) -> AsyncIterator[Json]:
        """Yields every item of a paged list.

        Yields nothing if Keycloak answers 404, as it does in a realm without organizations.
        """
        for start in count(0, _PAGE):
            page = await self.realm.find(*api_path, first=start, max=_PAGE) or ()
            for each in page:
                yield each
            if len(page) < _PAGE:
                return


def _with_subgroups(groups: list[Json]) -> Iterator[Json]:
    for group in groups:
        yield group
        yield from _with_subgroups(group.get("subGroups", []))


def _roles_of(group: Json) -> set[RoleName]:
    return _names(group, "realmRoles", "clientRoles")


def _names(holder: Json, of_realm: str, of_clients: str) -> set[RoleName]:
    by_client = [(None, holder.get(of_realm, ())), *holder.get(of_clients, {}).items()]
    return {(client, name) for client, names in by_client for name in names}
