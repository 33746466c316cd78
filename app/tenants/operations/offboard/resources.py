"""The resources of offboarding's steps, which delete what the tenant has and close its record."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa

from app.erp.adopted import AdoptedDatabase
from app.erp.database import TenantDatabase
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import Realm
from app.orchestration.scope import UndoByHand
from app.saga.commit import Commit
from app.saga.errors import Transient
from app.saga.resource import Fate, Resource, Wrapper
from app.saga.run import NOTE, Json
from app.tenants import inventory, lifecycle, next_check, records
from app.tenants.invoicing import issue_and_void, payments, subscriptions
from app.tenants.spec import Stage

TENANT_DELETED = "tenantry.tenant-deleted"


class Deleted(Wrapper):
    """The deletion of a resource, which a second lookup confirms.

    It is removed as an undo would remove it, so only if it is this tenant's.
    """

    def describe(self) -> str:
        return f"Gone: {self.inner.describe()}"

    async def ensure(self) -> Json:
        await self.inner.remove()
        if left := [line.what for line in await self.inner.preview_undo() if line.fate is Fate.REMOVED]:
            raise Transient(f"{left[0]} is still there after it was deleted.", "Look in that server’s log, then retry.")
        return {}


class Undone(Wrapper):
    """The reversal of a resource, as the undo of the step that created it would do it.

    One that only a person can undo leaves a note, since no retry would ever let the offboarding go on.
    """

    def describe(self) -> str:
        return f"Undone: {self.inner.describe()}"

    async def ensure(self) -> Json:
        try:
            await self.inner.remove()
        except UndoByHand as left:
            return {NOTE + self.stable_key: left.note}
        return {}

    async def record(self, tx: Commit) -> Json:
        await self.inner.unrecord(tx)
        return {}


@dataclass(frozen=True)
class AccessSnapshot(Resource):
    """A snapshot of whether the realm and the database login are enabled.

    It is a step of its own, so that the facts are committed before anything changes them.
    """

    realm: Realm
    database: TenantDatabase | AdoptedDatabase | None

    @property
    def needs(self) -> tuple[str, ...]:
        return (KEYCLOAK, ERP_SERVER) if self.database else (KEYCLOAK,)

    def describe(self) -> str:
        return "Whether the realm and the database login are enabled"

    async def ensure(self) -> Json:
        found, role = await self.realm.ours() or {}, await self.database.look() if self.database else {}
        return {"realm_was_enabled": bool(found.get("enabled")), "login_was_allowed": bool(role.get("can_log_in"))}


@dataclass(frozen=True)
class DeletionRecord(Resource):
    """The record that the tenant is deleted, which frees its subdomain."""

    tenant_id: UUID

    def describe(self) -> str:
        return "The tenant is deleted, and its subdomain is free"

    async def record(self, tx: Commit) -> Json:
        tenant = await records.by_id(tx.db, self.tenant_id)
        await tx.lock((await records.first_run_of(tx.db, tenant.id)).id)  # as a payment does
        if not tenant.activated_at:  # it was never delivered
            await issue_and_void.reverse_invoice(tx.db, tenant.id)
            await payments.flag_for_refund(tx.db, tenant.id, "The tenant was deleted before it was finished.")
        elif tenant.spec.trial_ends_at:  # its trial was never converted
            await issue_and_void.void_unpaid(tx.db, tenant.id)
        await subscriptions.cancel_subscription(tx.db, tenant.id)
        await next_check.forget(tx.db, tenant.id)
        await records.update(tx.db, tenant.id, released_at=sa.func.now())
        await lifecycle.enter(tx, tenant.id, Stage.DELETED, "deleted")
        await inventory.clear(tx.db, tenant.id)  # after the event, which takes the issuer from it
        await tx.publish(TENANT_DELETED, {"tenant_id": str(tenant.id)})
        return {}
