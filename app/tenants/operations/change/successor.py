"""The next owner's account in the tenant's realm, which may be there already."""

from dataclasses import dataclass, field

from app.keycloak.addresses import has_proven_address, unproven
from app.keycloak.base import first
from app.keycloak.users import User
from app.saga.errors import Permanent
from app.saga.run import Json
from app.tenants.provision.owner_account import OwnerWithPassword


@dataclass(frozen=True)
class Successor(OwnerWithPassword):
    """The next owner's account in the tenant's realm.

    An admin has named this address, so an existing user of the tenant will do, if the address is proven. A link to the
    shared realm counts for more than an address: when someone changes theirs there, it stays as it was here.
    """

    shared: User | None = field(kw_only=True)

    async def find(self) -> Json | None:
        return await self.by_id() if self.account_id else await self._linked() or await self.by_address()

    async def is_theirs(self, account: Json) -> bool:
        if holder := await self._holder_of(account):
            return bool(holder["id"] == await self._shared_id())
        return await has_proven_address(self.realm, account)

    async def theirs(self) -> Json | None:
        account = await self.find()
        if account and not await self.is_theirs(account):
            raise self._not_theirs(account)
        return account

    async def get_or_create(self) -> tuple[Json, bool]:
        """Returns the account, and whether this call created it."""
        made = None if await self.find() else await self._make()
        account = await self.theirs() or await self.existing()
        return account, account["id"] == made

    async def _known(self) -> Json | None:
        return await self.by_id() or await self._linked()

    def _not_theirs(self, account: Json) -> Permanent:
        if account.get("emailVerified"):  # so it is linked to someone else
            return super()._not_theirs(account)
        return unproven(self.realm, account, self.email)

    async def _shared_id(self) -> str | None:
        return (await self.shared.find() or {}).get("id") if self.shared else None

    async def _linked(self) -> Json | None:
        if self.shared and (shared_id := await self._shared_id()):
            return first(await self.realm.get("users", idpAlias=self.shared.realm.name, idpUserId=shared_id))
        return None

    async def _holder_of(self, account: Json) -> Json | None:
        """Returns the shared account that signs in to this account, if there is one."""
        if self.shared is None:
            return None
        links = await self.realm.get("users", account["id"], "federated-identity")
        link = first(links, identityProvider=self.shared.realm.name)
        return link and await self.shared.realm.find("users", link["userId"])
