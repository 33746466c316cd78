"""Finds people's accounts by e-mail address.

An address that its holder can edit identifies them only once it is verified.
"""

import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from uuid import uuid4

from app.keycloak.admin import Api
from app.keycloak.base import InRealm, merged
from app.keycloak.users import User
from app.saga import calls
from app.saga.errors import Permanent, Transient
from app.saga.run import Json


async def is_unclaimed(realm: Api, account: Json) -> bool:
    """True if nobody can sign in to the account, except through a link that is mailed to its address."""
    if account.get("federationLink"):
        return False
    for way_in in ("credentials", "federated-identity", "sessions"):
        if await realm.get("users", account["id"], way_in):
            return False
    return True


async def has_proven_address(realm: Api, account: Json) -> bool:
    return bool(account.get("emailVerified")) or await is_unclaimed(realm, account)


def unproven(realm: Api, account: Json, email: str) -> Permanent:
    return Permanent(
        f"An account in realm {realm.name} has claimed the address {email}, but nobody has verified it.",
        f"It was left untouched. Find out who holds the account “{account['username']}”. If the address is theirs, "
        "mark it as verified in Keycloak; if not, change the account back to its holder’s own address. Then try again.",
    )


async def import_accounts(realm: Api, accounts: Sequence[Json]) -> None:
    """Imports accounts, which keeps their given ids, unlike a creation.

    An account whose name or address is taken is left out.
    """
    default_role = (await realm.get())["defaultRole"]["name"]
    users = [account | {"realmRoles": [default_role]} for account in accounts]
    await realm.post("partialImport", body={"ifResourceExists": "SKIP", "users": users})
    realm.forget()


@dataclass(frozen=True)
class AddressHolder(User):
    """The account of whoever reads mail at this address. One that merely claims the address is never taken for it."""

    async def is_theirs(self, account: Json) -> bool:
        return await has_proven_address(self.realm, account)

    def is_named_for_address(self, account: Json) -> bool:
        """Whether it has a user name that Tenantry gives to an account which it creates for this address."""
        return bool(re.fullmatch(rf"([0-9a-f]{{8}}\.)?{re.escape(self.username)}", account["username"]))

    async def find(self) -> Json | None:
        """Looks up the account by its id, or else by address.

        Once the id is known, a successor at the same address is someone else.
        """
        return await self.by_id() if self.account_id else await self.by_address()

    async def ensure(self) -> Json:
        account = await self._known() or await self._made_or_proven()
        calls.note(self.describe(), calls.Effect.ALREADY_SO)  # unless it was just made
        self._remember(account)
        return self.facts(account)

    async def _known(self) -> Json | None:
        return await self.by_id()

    async def _made_or_proven(self) -> Json:
        made = None if await self.by_address() else await self._make()
        account: Json | None = (made and await self.realm.find("users", made)) or await self.by_address()
        if account is None:
            raise Transient(f"{self.describe()} is not there after it was created.", "Look in Keycloak’s log.")
        if account["id"] != made and not await self.is_theirs(account):
            raise self._not_theirs(account)
        return account

    def _not_theirs(self, account: Json) -> Permanent:
        return unproven(self.realm, account, self.email)

    async def _make(self) -> str | None:
        """Creates the account, and returns an id that it has only if this call created it."""
        made = await self.realm.post("users", body=await self._creation_body())
        if made is None and self.email and not await self.by_address():
            # Someone has moved on from this address, and it is still their user name. Keycloak lets no request but
            # an import give it to another account, and at sign-in it looks at addresses first.
            username = f"{secrets.token_hex(4)}.{self.username}"[:255]
            made = await self._import(username=username)
        calls.note(self.describe(), calls.Effect.CREATED)
        return made

    async def _import(self, **values: str) -> str:
        new_id = str(uuid4())
        await import_accounts(self.realm, [self.representation() | values | {"id": new_id}])
        return new_id


@dataclass(frozen=True)
class VerifiedChanges(InRealm):
    """Makes a realm verify changes of address.

    People cannot edit theirs: they ask for a new one, and get it by a link that is mailed there.
    """

    PLACE = ("authentication", "required-actions", "UPDATE_EMAIL")

    def describe(self) -> str:
        return f"Verification of a new address in realm {self.realm.name}"

    def wanted(self) -> Json:
        return {"enabled": True, "config": {"verifyEmail": "true"}}

    async def find(self) -> Json | None:
        found: Json | None = await self.realm.find(*self.PLACE)
        return found

    async def create(self) -> None:
        action = {"providerId": "UPDATE_EMAIL", "name": "Update Email"}
        await self.realm.post("authentication", "register-required-action", body=action)

    async def correct(self, found: Json) -> None:
        await self.realm.put(*self.PLACE, body=merged(found, self.wanted()))
