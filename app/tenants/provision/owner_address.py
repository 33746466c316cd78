"""Corrects an owner's mistyped address, which is possible until somebody has used the account."""

from dataclasses import dataclass, field, replace
from uuid import UUID

import sqlalchemy as sa

from app.blueprint.parts import Part
from app.erp.server import ERP_SERVER, Login
from app.keycloak.addresses import import_accounts, is_unclaimed, unproven
from app.keycloak.admin import KEYCLOAK
from app.keycloak.users import User
from app.saga.commit import Commit
from app.saga.errors import Permanent
from app.saga.resource import Resource
from app.saga.run import NOTE, Json
from app.tenants import records
from app.tenants.invoicing.owners import Owner
from app.tenants.provision.owner_account import SharedAccount
from app.tenants.provision.state import TenantState
from app.tenants.provision.users import as_owner
from app.tenants.tables import invoices, owners, tenants


async def require_correctable(t: TenantState) -> None:
    """Raises Permanent unless the owner's accounts can be moved to `t.owner_email`. It changes nothing."""
    local, has_shared = t.owner_account, t.has(Part.SHARED_OWNERS)
    if not local.account_id:
        return
    await t.own_realm.existing()
    if in_use := await _used_account(t):
        raise Permanent(
            f"The owner’s account {in_use.get('email', '')} has a password or has been signed in to, so its address "
            "can no longer be corrected.",
            "To give the tenant to another address, an admin can choose “Change” once the tenant is active.",
        )
    if (other := await local.by_address()) and other["id"] != local.account_id:
        raise Permanent(
            f"Another user of this tenant already has the address {t.owner_email}.",
            "To make that user the owner, an admin can choose “Change” once the tenant is active.",
        )
    if has_shared and (found := await t.shared_account.by_address()) and not await t.shared_account.is_theirs(found):
        raise unproven(t.owners_realm, found, t.owner_email)


async def _used_account(t: TenantState) -> Json | None:
    """Returns an account at the mistyped address that somebody can sign in to, if there is one."""
    account = await _at_another_address(t.password_account)
    if account and not await is_unclaimed(t.password_account.realm, account):
        return account
    local = await _at_another_address(t.owner_account)  # Its link to the shared account is Tenantry's own.
    ways_in = [await t.realm.get("users", local["id"], each) for each in ("credentials", "sessions")] if local else []
    return local if any(ways_in) else None


async def _at_another_address(user: User) -> Json | None:
    account = await user.by_id()
    return account if account and account.get("email") != user.email else None


@dataclass(frozen=True)
class OwnerAddressCorrection(Resource):
    """The owner's accounts, and their row in the database, at the corrected address.

    Keycloak lets nobody edit a user name, so the accounts are replaced. The one in the tenant's realm keeps its id, by
    which the database knows the owner. A link that was mailed to the mistyped address stops working.
    """

    t: TenantState = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:
        return KEYCLOAK, *self.t.password_account.needs, *([ERP_SERVER] if self._login else [])

    def describe(self) -> str:
        return f"The owner’s accounts have the address {self.t.owner_email}"

    async def ensure(self) -> Json:
        t, shared = self.t, self.t.shared_account
        facts: Json = {}
        await require_correctable(t)
        if t.has(Part.SHARED_OWNERS):
            if mistyped := await _at_another_address(shared):
                former = replace(shared, email=mistyped.get("email", ""))
                await SharedAccount(t.services, former, t.owners_group).remove()  # unless another tenant needs it
                t.inventory.drop(shared.inventory_key)
                shared = replace(shared, known_id=None)
            facts |= await SharedAccount(t.services, shared, t.owners_group).ensure()
            await self._store_inventory()
        await self._replace_local_account()
        for resource in as_owner(t, t.owner_account, shared):
            facts |= await resource.ensure()
        await self._store_inventory()
        if login := self._login:
            async with login.raw() as db:
                update = "UPDATE users SET email = $1 WHERE identity_id::text = $2"
                await db.execute(update, t.owner_email, facts["user_id"])
        elif t.has(Part.ERP) and t.services.erp_is_outside:
            facts[NOTE + "address"] = "Your own service may have been given the mistyped address. Correct it there too."
        return facts

    @property
    def _login(self) -> Login | None:
        """The login to the tenant's database, if Tenantry has put a row for the owner there."""
        t = self.t
        if t.has(Part.COMPANY_ROWS) and t.database_spec.is_managed and not t.services.erp_is_outside:
            return t.services.erp_login(
                t.subdomain, t.tenant_id, prefix=t.database_spec.prefix, rotation=t.database_rotation
            )
        return None

    async def _replace_local_account(self) -> None:
        local = self.t.owner_account
        if mistyped := await _at_another_address(local):
            await local.realm.delete("users", mistyped["id"])
        if local.account_id and not await local.by_id():
            await import_accounts(local.realm, [local.representation() | {"id": local.account_id}])

    async def _store_inventory(self) -> None:
        """Stores the inventory at once. An attempt that fails later, as on a second typo, would store nothing."""
        async with self.t.engine.transaction() as tx:
            await self.t.store_memory(tx)


async def record_address(tx: Commit, t: TenantState) -> Json:
    """Puts the corrected address on the tenant's record and on the invoices that were made out to the mistyped one."""
    await records.update(tx.db, t.id, owner_email=t.owner_email)
    former: UUID | None = await tx.db.scalar(sa.select(tenants.c.owner_id).where(tenants.c.id == t.id))
    if former is None:
        return {}
    facts = await Owner(t.services.db, t.id, t.owner_email, t.owner_name, t.phone).record(tx)
    billed = sa.update(invoices).where(invoices.c.tenant_id == t.id, invoices.c.owner_id == former)
    await tx.db.execute(billed.values(owner_id=UUID(facts["owner_id"])))
    unused = (~sa.exists().where(table.c.owner_id == former) for table in (tenants, invoices))
    await tx.db.execute(sa.delete(owners).where(owners.c.id == former, *unused))
    return facts
