"""Reads a realm and its users, from the admin API and, where that is allowed, from Keycloak's database."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

from app.keycloak.admin import Api
from app.keycloak.copying import database
from app.keycloak.copying.contents import Path, RealmContents, group_paths, masks_in
from app.keycloak.copying.database import KeycloakDatabase
from app.saga.errors import Transient
from app.saga.run import Json

LOST_CREDENTIALS = "lostCredentials"  # Tenantry's own key in a user: the types of those that could not be read
_PAGE = 100
_AT_ONCE = 4
_OF_THE_API = ("access", "userProfileMetadata", "totp", "disableableCredentialTypes")


@dataclass(frozen=True)
class RealmReader:
    """Reads one realm."""

    realm: Api
    export: Json
    db: KeycloakDatabase | None

    async def contents(self) -> RealmContents:
        masked = self.export | await self._organizations()
        own = {client["id"]: client.get("secret") for client in await self.realm.get("clients")}
        secrets: list[tuple[Path, Any]] = await self.db.component_configs(masked) if self.db else []
        for path in masks_in(masked):
            if path[::2] == ["clients", "secret"]:
                secrets.append((path, own.get(masked["clients"][path[1]]["id"])))
            elif self.db:
                secrets.append((path, await self.db.secret_at(masked, path)))
        return RealmContents(masked, [each for each in secrets if each[1] is not None], self.db is not None)

    def users(self) -> AsyncIterator[Json]:
        """Yields each user as an export has it. Service accounts are part of `contents`."""
        if self.db:
            return self.db.users(self.export["id"], group_paths(self.export.get("groups", [])))
        return self._users_from_the_api()

    async def _users_from_the_api(self) -> AsyncIterator[Json]:
        turns = asyncio.Semaphore(_AT_ONCE)

        async def whole(user: Json) -> Json | None:
            async with turns:
                return await self._whole(user)

        async for page in pages(self.realm, "users", briefRepresentation=False):
            for user in filter(None, await asyncio.gather(*map(whole, page))):
                yield user

    async def _whole(self, user: Json) -> Json | None:
        """Adds a user's roles, groups and links. Returns None for one that has just been deleted."""
        at = self.realm.at("users", user["id"])
        roles, links = await at.find("role-mappings"), await at.find("federated-identity")
        groups, credentials = await at.find("groups", max=-1), await at.find("credentials")
        if None in (roles, links, groups, credentials):
            return None
        of_clients = roles.get("clientMappings", {})
        return {key: value for key, value in user.items() if key not in _OF_THE_API} | {
            "realmRoles": [role["name"] for role in roles.get("realmMappings", ())],
            "clientRoles": {name: [role["name"] for role in each["mappings"]] for name, each in of_clients.items()},
            "groups": [group["path"] for group in groups],
            "federatedIdentities": links,
            LOST_CREDENTIALS: sorted({each["type"] for each in credentials}),
        }

    async def _organizations(self) -> Json:
        if not self.export.get("organizationsEnabled"):
            return {}
        listed = pages(self.realm, "organizations", briefRepresentation=False)
        return {"organizations": [await self._organization(each) async for page in listed for each in page]}

    async def _organization(self, listed: Json) -> Json:
        at = self.realm.at("organizations", listed["id"])
        members = [
            {key: member[key] for key in ("id", "username", "membershipType")}
            async for page in pages(at, "members")
            for member in page
        ]
        providers = [{"alias": each["alias"]} for each in await at.get("identity-providers")]
        groups = await _groups(at, "groups") if await at.find("groups", max=1) else []
        for group_id in group_paths(groups):
            holders = {each["id"] async for page in pages(at, "groups", group_id, "members") for each in page}
            for member in (each for each in members if each["id"] in holders):
                member.setdefault("groups", []).append(group_id)
        return listed | {"members": members, "identityProviders": providers} | ({"groups": groups} if groups else {})


async def _groups(organization: Api, *parts: str) -> list[Json]:
    found = [each async for page in pages(organization, *parts, briefRepresentation=False) for each in page]
    return [each | {"subGroups": await _groups(organization, "groups", each["id"], "children")} for each in found]


@asynccontextmanager
async def reader(realm: Api, database_url: str | None) -> AsyncIterator[RealmReader]:
    if (export := await realm.export()) is None:
        raise Transient(f"Realm {realm.name} was renamed or deleted just now.")
    async with AsyncExitStack() as stack:
        db = await stack.enter_async_context(database.snapshot(database_url)) if database_url else None
        if db:
            await db.require_realm(export["id"], export["realm"])
        yield RealmReader(realm, export, db)


async def pages(api: Api, *parts: str, **params: Any) -> AsyncIterator[list[Json]]:
    for first in count(0, _PAGE):
        api.forget()  # or its cache would come to hold every page
        yield (page := await api.get(*parts, first=first, max=_PAGE, **params))
        if len(page) < _PAGE:
            return
