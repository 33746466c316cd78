"""The owner's one account in the shared realm, which several tenants may have in common, and theirs in the tenant's."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.keycloak.addresses import AddressHolder, is_unclaimed, unproven
from app.keycloak.admin import SHARED_KEYCLOAK
from app.keycloak.base import MARK, attribute
from app.keycloak.groups import Group
from app.keycloak.return_links import return_link
from app.keycloak.users import Membership, User, UserRole, has_password_link, send_password_link
from app.messaging.smtp import SMTP
from app.saga.errors import Clash, Permanent
from app.saga.resource import Consequence, Difference, Fate, Resource
from app.saga.run import Json
from app.tenants import inventory, records
from app.tenants.services import Services
from app.tenants.tables import tenants

FORMER_OWNERS = "former_shared_account_ids"  # a fact of the spec
DOUBTFUL = "address"  # the key of the difference for an account that became a member on an unproven address


@dataclass(frozen=True)
class SharedOwnerAccount(AddressHolder):
    """The owner's account in the shared realm.

    Its address also counts as proven if Tenantry's own record shows that it created the account for that address.
    """

    db: AsyncEngine = field(kw_only=True)

    async def is_theirs(self, account: Json) -> bool:
        if await self._was_made_for_them(account):
            return True
        return account.get("email") == self.email and await super().is_theirs(account)

    async def is_doubtful(self, account: Json) -> bool:
        """True if nothing proves that the account belongs to the owner.

        The inventory holds the proof, so the address may change afterwards. Older memberships were made without one.
        """
        entry = self.inventory_entry
        return not (entry and entry.applied.get("proven")) and not await self.is_theirs(account)

    async def existing(self) -> Json:
        account = await super().existing()
        if await self.is_doubtful(account):
            raise unproven(self.realm, account, self.email)
        return account

    async def compare(self) -> list[Difference]:
        account = await self.find()
        if account is None or not await self.is_doubtful(account):
            return await super().compare()
        sentence = (
            f"The tenant’s owner is the account “{account['username']}” in realm {self.realm.name}, "
            f"and nothing shows that its holder reads mail at {self.email}."
        )
        return [Difference(self.describe(), DOUBTFUL, "verified", "not verified", sentence=sentence)]

    def is_tenantrys(self, account: Json) -> bool:
        entry = self.inventory_entry
        return bool(attribute(account, MARK) or (entry and entry.id == account["id"] and entry.applied.get("made")))

    async def _known(self) -> Json | None:
        account = await self.by_id()
        return None if account is None or await self.is_doubtful(account) else account

    def _applied_to(self, found: Json) -> Json:
        return {"proven": self.email, "made": self.is_tenantrys(found)}

    def _missing(self) -> Difference:
        return _no_owner(self)

    async def _was_made_for_them(self, account: Json) -> bool:
        with suppress(ValueError):  # no mark of ours
            made_for = UUID(attribute(account, MARK) or "")
            async with self.db.connect() as db:
                tenant = await records.find(db, id=made_for)
            # Where another installation made it, its user name tells, which nobody can edit in this realm.
            return tenant.order.owner_email == self.email if tenant else bool(account["username"] == self.username)
        return False


@dataclass(frozen=True)
class OwnerWithPassword(AddressHolder):
    """The owner's account in the tenant's realm, with a password of its own.

    In that realm, even a verified account at the owner's address may be a successor's.
    """

    async def is_theirs(self, account: Json) -> bool:
        return await is_unclaimed(self.realm, account)

    async def _make(self) -> str | None:
        try:
            return await super()._make()
        except Permanent as error:
            if "error-" not in error.problem.detail:
                raise
        # The realm's user profile wants other names, or more. It will ask the owner at the first sign-in.
        return await self._import()

    def _not_theirs(self, account: Json) -> Permanent:
        return Clash(
            f"The account at {self.email} in realm {self.realm.name} is in use, and is not the owner’s.",
            "It was left untouched. Have the tenant change its address or delete it, then retry.",
        )

    def _applied_to(self, found: Json) -> Json:
        return {"email": self.email}

    def _missing(self) -> Difference:
        return _no_owner(self)


@dataclass(frozen=True)
class LocalOwner(OwnerWithPassword):
    """The owner's account in the tenant's realm, linked to the one in the shared realm. It has no password."""

    shared: User = field(kw_only=True)

    async def is_theirs(self, account: Json) -> bool:
        links, shared = await self.realm.get("users", account["id"], "federated-identity"), await self.shared.existing()
        return any(link["userId"] == shared["id"] for link in links) or await super().is_theirs(account)


class OwnersRole(UserRole):
    """A role that is assigned to the tenant's owner."""

    @property
    def inventory_name(self) -> str | None:
        return self.user.slot and f"{self.user.slot}/{self.role.inventory_name}"

    async def _role_id(self) -> str | None:
        """Returns the role's current id. A repair may have recreated the role."""
        return (await self.role.ours() or {}).get("id")

    async def compare(self) -> list[Difference]:
        return await super().compare() if await self.user.find() else []  # the account says that itself


def _no_owner(account: User) -> Difference:
    sentence = f"The tenant has no owner: the account of {account.email} is gone from realm {account.realm.name}."
    return Difference(account.describe(), "", "present", "missing", sentence=sentence)


@dataclass(frozen=True)
class SharedAccount(Resource):
    """The owner's shared account, and its membership of the tenant's group.

    Only the membership connects it to a tenant, so the account itself is never rewritten. The lock keeps one tenant's
    undo from deleting the account just as it joins another tenant's group.
    """

    needs = (SHARED_KEYCLOAK,)
    needs_undo = is_marked = True

    services: Services
    user: SharedOwnerAccount
    tie: Group

    @property
    def stable_key(self) -> str:
        return self.user.stable_key

    def describe(self) -> str:
        return f"{self.user.describe()}, tied to this tenant"

    async def ensure(self) -> Json:
        await self.tie.ensure()
        async with self.services.lock(f"owner:{self.user.email}"):
            former = self.user.account_id
            facts = await replace(self.user, created_with=[self._membership]).ensure()
            if former not in (None, self.user.account_id):
                await self.user.realm.delete("users", str(former), "groups", (await self.tie.existing())["id"])
            await self._membership.ensure()
        return facts

    async def remove(self) -> None:
        async with self.services.lock(f"owner:{self.user.email}"):
            await self.tie.remove()
            account = await self.user.find()
            if account and not await self._why_keep(account):
                await self.user.realm.delete("users", account["id"])
            # At once and not in the commit, or two tenants that end together would each keep it for the other.
            async with self.services.db.begin() as db:
                await inventory.forget(db, self._tenant_id, str(self.user.inventory_key))

    async def compare(self) -> list[Difference]:
        await self.tie.compare()  # enters it in the inventory; its name and mark give nobody anything
        return await self.user.compare() or await self._membership.compare()

    async def preview_undo(self) -> list[Consequence]:
        lines = await self.tie.preview_undo()
        if account := await self.user.find():
            why = await self._why_keep(account)
            lines.append(Consequence(Fate.KEPT if why else Fate.REMOVED, self.user.describe(), why))
        return lines

    @property
    def _membership(self) -> Membership:
        return Membership(self.user.realm, self.user, self.tie)

    @property
    def _tenant_id(self) -> UUID:
        return UUID(self.tie.owner)

    async def _why_keep(self, account: Json) -> str:
        if not self.user.is_tenantrys(account):
            return "It existed before Tenantry needed it."
        groups = await self.user.realm.get("users", account["id"], "groups", briefRepresentation=False, max=2)
        async with self.services.db.connect() as db:
            known = await inventory.is_in_another(db, self._tenant_id, str(self.user.inventory_key), account["id"])
            has_stepped_down = await _is_former_owner_elsewhere(db, self._tenant_id, account["id"])
        if known or any(not self.tie.is_ours(group) for group in groups):
            return "Another tenant shares it."
        return "Its holder signs in with it to a tenant that they used to own." if has_stepped_down else ""


async def _is_former_owner_elsewhere(db: AsyncConnection, tenant_id: UUID, account_id: str) -> bool:
    """True if the account belongs to a former owner of another tenant.

    A former owner has left that tenant's group, but their account there is still linked to this one.
    """
    found = sa.exists().where(
        tenants.c.facts.contains({FORMER_OWNERS: [account_id]}),
        tenants.c.id != tenant_id,
        tenants.c.released_at.is_(None),
        tenants.c.facts["shared_account_id"].astext != account_id,
    )
    return bool(await db.scalar(sa.select(found)))


def password_link_key(account_id: str, occasion: str = "") -> str:
    """Returns the key under which the ledger records a password link."""
    return f"password-link.{account_id}" + (f".{occasion}" if occasion else "")


@dataclass(frozen=True)
class PasswordLink(Resource):
    """Keycloak's own e-mail with a link to set a password.

    It goes to an account that has no password. Without `occasion`, it is not sent while an earlier link still works.
    """

    is_irreversible = True

    services: Services
    user: User
    app_url: str = ""  # where the person is led afterwards
    client_id: str | None = None  # the client of Tenantry's own that leads there, if it is not the application's
    occasion: str = ""  # one new link is sent for each

    @property
    def needs(self) -> tuple[str, ...]:
        return *self.user.needs, SMTP

    def describe(self) -> str:
        return f"A link for {self.user.email} to set a password, unless there is one"

    async def ensure(self) -> Json:
        async with self.services.lock(f"owner:{self.user.email}"):
            account_id = (await self.user.existing())["id"]
            if await self.user.realm.get("users", account_id, "credentials"):
                return {}
            if not await self._is_sent(account_id):
                await self._send(account_id)
        return {}

    async def _send(self, account_id: str) -> None:
        realm, email = self.user.realm, self.user.email
        back = await return_link(realm, self.app_url, self.client_id) if self.app_url else None
        await send_password_link(realm, account_id, email, self._lifespan, back)
        for key in {password_link_key(account_id), password_link_key(account_id, self.occasion)}:
            await self.services.ledger.note(key, email, "Set a password")

    async def preview_undo(self) -> list[Consequence]:
        account = await self.user.find()
        if account and await self.services.ledger.has(password_link_key(account["id"]), self._lifespan):
            return [Consequence(Fate.IRREVERSIBLE, f"Password link to {self.user.email}", "It cannot be unsent.")]
        return []

    @property
    def _lifespan(self) -> timedelta:
        return timedelta(hours=self.services.blueprint.mail.password_link_hours)

    async def _is_sent(self, account_id: str) -> bool:
        if await self.services.ledger.has(password_link_key(account_id, self.occasion), self._lifespan):
            return True
        return not self.occasion and await has_password_link(self.user.realm, account_id, self._lifespan)
