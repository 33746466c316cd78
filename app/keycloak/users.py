"""Accounts, their groups and roles, and links to an identity provider."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from time import time
from typing import ClassVar

from app.keycloak.admin import Api
from app.keycloak.base import InRealm, first
from app.keycloak.groups import Group, Role
from app.saga.errors import Transient
from app.saga.resource import Difference
from app.saga.run import Json


def username_for(email: str) -> str:
    """Returns the username for an address.

    Keycloak allows `o'brien@` in an address but not in a username. People sign in by address anyway.
    """
    plain = re.sub(r"[^a-z0-9._+@-]", "", email)
    return email if plain == email else f"{hashlib.sha256(email.encode()).hexdigest()[:8]}.{plain}"[:255]


def name_fields(name: str) -> Json:
    """Splits a person's name into the two fields that an account has."""
    given, _, family = name.partition(" ")
    return {"firstName": given, "lastName": family.strip()}


@dataclass(frozen=True)
class User(InRealm):
    """A user's account. Only its creation is ours: afterwards its name and address are the person's own to change."""

    email: str
    name: str
    extra: Json = field(default_factory=dict, repr=False)
    known_id: str | None = field(default=None, kw_only=True)  # finds it even after a change of address
    fallback_name: str = field(default="", kw_only=True)  # the user name of an account without an address
    # The request that creates the account also creates these, so they need no requests of their own.
    created_with: Sequence["Membership | IdentityLink"] = field(default=(), kw_only=True, repr=False, compare=False)

    def describe(self) -> str:
        return f"Account of {self.email or self.fallback_name} in realm {self.realm.name}"

    @property
    def account_id(self) -> str | None:
        return self._inventory.id_of(self.inventory_key) or self.known_id

    async def find(self) -> Json | None:
        return await self.by_id() or await self.by_address()

    async def by_id(self) -> Json | None:
        found: Json | None = await self.realm.find("users", self.account_id) if self.account_id else None
        return found

    async def by_address(self) -> Json | None:
        if self.email:
            return first(await self.realm.find("users", email=self.email, exact=True), email=self.email)
        return first(await self.realm.find("users", username=self.username, exact=True), username=self.username)

    @property
    def username(self) -> str:
        return username_for(self.email or self.fallback_name)

    async def listed(self, *parts: str, **params: object) -> list[Json]:
        """Returns one of the account's lists, which is empty if there is no account."""
        found = await self.find()
        return list(await self.realm.get("users", found["id"], *parts, **params)) if found else []

    def representation(self) -> Json:
        body = {"username": self.username, "email": self.email or None, **name_fields(self.name), "enabled": True}
        return body | self.extra

    async def create(self) -> None:
        await self.realm.post("users", body=await self._creation_body())

    async def _creation_body(self) -> Json:
        body = self.representation()
        for each in self.created_with:
            await each.join_account(body)
        return body


@dataclass(frozen=True)
class Membership(InRealm):
    """A user's membership of a group."""

    user: User
    group: Group

    def describe(self) -> str:
        return f"{self.user.email} in group {self.group.path}"

    @property
    def inventory_name(self) -> str | None:
        return self.user.slot and f"{self.user.slot}/{self.group.inventory_name}"

    async def find(self) -> Json | None:
        group = await self.group.find()
        return {} if group and first(await self.user.listed("groups", max=1000), id=group["id"]) else None

    async def compare(self) -> list[Difference]:
        return await super().compare() if await self.user.find() else []  # the account says that itself

    def _missing(self) -> Difference:
        sentence = f"{self.user.email} is not in group {self.group.path} of realm {self.realm.name}."
        return Difference(self.describe(), "", "present", "missing", sentence=sentence)

    async def create(self) -> None:
        user, group = await self.user.existing(), await self.group.existing()
        await self.realm.put("users", user["id"], "groups", group["id"])

    async def join_account(self, new_account: Json) -> None:
        if self.group.has_plain_path and (group := await self.group.find()):
            new_account.setdefault("groups", []).append(group["path"])


@dataclass(frozen=True)
class UserRole(InRealm):
    """A realm role that is granted to a user."""

    user: User
    role: Role

    def describe(self) -> str:
        return f"Role {self.role.name} for {self.user.email}"

    async def find(self) -> Json | None:
        return first(await self.user.listed("role-mappings", "realm"), id=await self._role_id())

    async def create(self) -> None:
        user, role = await self.user.existing(), await self.role.existing()
        await self.realm.post("users", user["id"], "role-mappings", "realm", body=[role])

    async def withdraw(self) -> None:
        if mapping := await self.find():
            await self.realm.delete(
                "users", (await self.user.existing())["id"], "role-mappings", "realm", body=[mapping]
            )
        self._inventory.drop(self.inventory_key)

    async def _role_id(self) -> str | None:
        entry = self.inventory_entry
        return str(entry.applied["role_id"]) if entry else (await self.role.ours() or {}).get("id")

    def _id_in(self, found: Json) -> None:
        return None

    def _applied_to(self, found: Json) -> Json:
        return {"role_id": found["id"]}


@dataclass(frozen=True)
class IdentityLink(InRealm):
    """A federated identity, which links an account to one in another realm."""

    difference_phrases: ClassVar = {"account": "leads to another account"}

    user: User
    remote: User  # in the realm after which the provider is named

    @property
    def needs(self) -> tuple[str, ...]:
        return *self.realm.needs, *self.remote.needs

    def describe(self) -> str:
        return f"Link from {self.user.email} to the account in {self.remote.realm.name}"

    @property
    def inventory_name(self) -> str | None:
        return self.user.slot and f"{self.user.slot}/link"

    def wanted(self) -> Json:
        return {"account": "the same"}

    async def find(self) -> Json | None:
        link = first(await self.user.listed("federated-identity"), identityProvider=self.remote.realm.name)
        remote = await self.remote.find() or {}
        return link and {
            "id": link["userId"],
            "account": "the same" if remote.get("id") == link["userId"] else "another",
        }

    async def compare(self) -> list[Difference]:
        return await super().compare() if await self.user.find() and await self.remote.find() else []

    async def create(self) -> None:
        body = await self._body()
        await self.realm.post(*await self._api_path(), body=body)

    async def join_account(self, new_account: Json) -> None:
        new_account["federatedIdentities"] = [await self._body()]

    async def correct(self, found: Json) -> None:
        await self.realm.post("users", (await self.user.existing())["id"], "logout", body=None)  # whoever came by it
        await self.realm.delete(*await self._api_path())
        await self.create()

    async def _body(self) -> Json:
        remote = await self.remote.existing()
        return {"identityProvider": self.remote.realm.name, "userId": remote["id"], "userName": remote["username"]}

    async def _api_path(self) -> tuple[str, ...]:
        return "users", (await self.user.existing())["id"], "federated-identity", self.remote.realm.name


class LinkNotSent(Transient):
    """Keycloak could not send the e-mail with a password link."""


async def send_password_link(
    realm: Api, account_id: str, email: str, lifespan: timedelta, return_link: Json | None = None
) -> None:
    """Has Keycloak mail a link to set a password. `return_link` comes from `app.keycloak.return_links`."""
    try:
        params = {"lifespan": int(lifespan.total_seconds())} | (return_link or {})
        actions = ["UPDATE_PASSWORD", "VERIFY_EMAIL"]  # From Keycloak 26.8 on, only the second verifies the address.
        await realm.put("users", account_id, "execute-actions-email", body=actions, **params)
    except Transient as error:
        if "Failed to send" not in error.problem.detail:
            raise
        remedy = "The mail server may have refused the address. The mail server’s reply is in Keycloak’s log."
        raise LinkNotSent(
            f"Keycloak could not mail a password link to {email}.", remedy, error.problem.detail
        ) from error


async def has_password_link(realm: Api, account_id: str, lifespan: timedelta) -> bool:
    """True if a password link was sent that is still valid.

    It asks the realm's admin events, which know even if the reply to our request was lost.
    """
    events = await realm.get("admin-events", resourcePath=f"users/{account_id}/execute-actions-email", max=1)
    return any(event["time"] / 1000 > time() - lifespan.total_seconds() for event in events)
