"""The owner's one account in the shared realm, which several tenants may have in common."""

from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncEngine

from app.keycloak.addresses import AddressHolder
from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import MARK
from app.keycloak.groups import Group
from app.keycloak.users import Membership, User, has_password_link, send_password_link
from app.messaging.smtp import SMTP
from app.saga.resource import Consequence, Difference, Fate, Resource
from app.saga.run import Json
from app.tenants import records
from app.tenants.services import Services


@dataclass(frozen=True)
class OwnerOfOrder(AddressHolder):
    """Tenantry's own record also proves an address: that it made this account for it."""

    db: AsyncEngine = field(kw_only=True)

    async def is_theirs(self, account: Json) -> bool:
        if await self._was_made_for_them(account):
            return True
        return account.get("email") == self.email and await super().is_theirs(account)

    async def _was_made_for_them(self, account: Json) -> bool:
        with suppress(KeyError, ValueError):  # no mark of ours
            made_for = UUID(account.get("attributes", {})[MARK][0])
            async with self.db.connect() as db:
                tenant = await records.find(db, id=made_for)
            # Where another installation made it, its user name tells, which nobody can edit in this realm.
            return tenant.order.owner_email == self.email if tenant else bool(account["username"] == self.username)
        return False


@dataclass(frozen=True)
class SharedAccount(Resource):
    """The tie to a tenant is membership of that tenant's group, so the account itself is never rewritten.

    The lock keeps one tenant's undo from deleting the account just as another tenant is being tied to it.
    """

    needs = (KEYCLOAK,)
    needs_undo = is_marked = True

    services: Services
    user: User
    tie: Group

    def describe(self) -> str:
        return f"{self.user.describe()}, tied to this tenant"

    async def ensure(self) -> Json:
        await self.tie.ensure()
        async with self.services.lock(f"owner:{self.user.email}"):
            facts = await self.user.ensure()
            await Membership(self.user.realm, self.user, self.tie).ensure()
        return facts

    async def remove(self) -> None:
        async with self.services.lock(f"owner:{self.user.email}"):
            await self.tie.remove()
            account = await self.user.find()
            if account and not await self._why_keep(account):
                await self.user.realm.delete("users", account["id"])

    async def compare(self) -> list[Difference]:
        return await self.user.compare() or await Membership(self.user.realm, self.user, self.tie).compare()

    async def preview_undo(self) -> list[Consequence]:
        lines = await self.tie.preview_undo()
        if account := await self.user.find():
            why = await self._why_keep(account)
            lines.append(Consequence(Fate.KEPT if why else Fate.REMOVED, self.user.describe(), why))
        return lines

    async def _why_keep(self, account: Json) -> str:
        if MARK not in (account.get("attributes") or {}):
            return "It existed before Tenantry needed it."
        groups = await self.user.realm.get("users", account["id"], "groups", briefRepresentation=False, max=2)
        return "Another tenant shares it." if any(not self.tie.is_ours(group) for group in groups) else ""


@dataclass(frozen=True)
class PasswordLink(Resource):
    """Keycloak's own mail, for an account that has neither a password nor a link that still works."""

    needs = (KEYCLOAK, SMTP)

    services: Services
    user: User

    def describe(self) -> str:
        return f"A link for {self.user.email} to set a password, unless there is one"

    async def ensure(self) -> Json:
        async with self.services.lock(f"owner:{self.user.email}"):
            account_id = (await self.user.existing())["id"]
            if await self.user.realm.get("users", account_id, "credentials"):
                return {}
            if not await self._is_sent(account_id):
                await send_password_link(self.user.realm, account_id, self.user.email, self._lifespan)
                await self.services.ledger.note(f"password-link.{account_id}", self.user.email, "Set a password")
        return {}

    async def preview_undo(self) -> list[Consequence]:
        account = await self.user.find()
        if account and await self.services.ledger.has(f"password-link.{account['id']}", self._lifespan):
            return [Consequence(Fate.IRREVERSIBLE, f"Password link to {self.user.email}", "It cannot be unsent.")]
        return []

    @property
    def _lifespan(self) -> timedelta:
        return timedelta(hours=self.services.blueprint.mail.password_link_hours)

    async def _is_sent(self, account_id: str) -> bool:
        if await self.services.ledger.has(f"password-link.{account_id}", self._lifespan):
            return True
        return await has_password_link(self.user.realm, account_id, self._lifespan)
