"""offboard-tenant: shut out at once, deleted after a grace period during which an undo restores everything."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa

from app.erp.database import LoginDisabled, TenantDatabase
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import Realm, RealmDisabled
from app.saga.actions import Request
from app.saga.authority import Rule
from app.saga.definition import Phase, Saga, Skip, Step, Wait, step
from app.saga.engine import Engine, Tx
from app.saga.errors import Refused, Transient
from app.saga.resource import Consequence, Fate, Resource, Wrapper
from app.saga.run import Json, Run
from app.saga.state import Value
from app.saga.status import Action, RunStatus, StepStatus
from app.tenants import billing, checks, inventory, lifecycle, payments, records
from app.tenants.later import Later, own_steps
from app.tenants.provision import groups, invoice, realm
from app.tenants.provision.handover import OUT_OF_REACH
from app.tenants.provision.state import Provisioning
from app.tenants.records import Tenant

DELETE_NOW = "delete-now"
TENANT_DELETED = "tenantry.tenant-deleted"


class Offboarding(Later):
    grace_days = Value[float]()
    realm_was_enabled = Value[bool | None]()
    login_was_allowed = Value[bool | None]()
    partly_deleted = Value[bool | None]()  # by an earlier offboarding, which was abandoned

    @property
    def database(self) -> TenantDatabase:
        return self.services.tenant_database(self.subdomain, self.tenant_id, self.inventory)

    @property
    def in_shared_realm(self) -> list[Resource]:
        tie = [] if self.legacy_database else groups.sync_user_to_business_owner_realm.resources(self)
        return [self.broker_client, *tie]

    @property
    def everything(self) -> list[Resource]:
        return [
            *self.in_shared_realm,
            *realm.create_realm.resources(self),
            *([] if self.legacy_database else [self.database]),
        ]


class Gone(Wrapper):
    """Removed as an undo would remove it, so only if it is this tenant's; then looked for again."""

    def describe(self) -> str:
        return f"Gone: {self.inner.describe()}"

    async def ensure(self) -> Json:
        await self.inner.remove()
        if left := [line.what for line in await self.inner.preview_undo() if line.fate is Fate.REMOVED]:
            raise Transient(f"{left[0]} is still there after it was deleted.", "Look in that server’s log, then retry.")
        return {}


class Undone(Wrapper):
    """Taken back as the undo of the step that made it would."""

    def describe(self) -> str:
        return f"Undone: {self.inner.describe()}"

    async def ensure(self) -> Json:
        await self.inner.remove()
        return {}

    async def record(self, tx: Tx) -> Json:
        await self.inner.unrecord(tx)
        return {}


@dataclass(frozen=True)
class AsItStands(Resource):
    """A step of its own, so that the facts are committed before anything changes them."""

    realm: Realm
    database: TenantDatabase | None

    @property
    def needs(self) -> tuple[str, ...]:
        return (KEYCLOAK, ERP_SERVER) if self.database else (KEYCLOAK,)

    def describe(self) -> str:
        return "Whether the realm and the database login are enabled"

    async def ensure(self) -> Json:
        found, role = await self.realm.ours() or {}, await self.database.look() if self.database else {}
        return {"realm_was_enabled": bool(found.get("enabled")), "login_was_allowed": bool(role.get("can_log_in"))}


@dataclass(frozen=True)
class Closed(Resource):
    tenant_id: UUID

    def describe(self) -> str:
        return "The tenant is deleted, and its subdomain is free"

    async def record(self, tx: Tx) -> Json:
        tenant = await records.by_id(tx.db, self.tenant_id)
        if not tenant.activated_at:  # it was never delivered
            await tx.lock((await records.first_run(tx.db, tenant)).id)  # as a payment does
            await billing.reverse_invoice(tx.db, tenant.id)
            await payments.flag_for_refund(tx.db, tenant.id, "The tenant was deleted before it was finished.")
        await billing.cancel_subscription(tx.db, tenant.id)
        await checks.forget(tx.db, tenant.id)
        await inventory.clear(tx.db, tenant.id)
        await records.update(tx.db, tenant.id, released_at=sa.func.now())
        await tx.publish(TENANT_DELETED, {"tenant_id": str(tenant.id)})
        return {}


GRACE = Wait[Offboarding](
    DELETE_NOW, "the end of the grace period", lambda t: timedelta(days=t.grace_days), for_a_person=True, is_timer=True
)
_NOT_OURS = Skip("The database was there before Tenantry, and stays.")


@step("NoteWhatIsEnabled", "Note what is enabled")
def note_what_is_enabled(t: Offboarding) -> list[Resource] | Skip:
    if t.realm_was_enabled is not None:
        return Skip("The offboarding that was abandoned had noted it.")
    return [AsItStands(t.own_realm, None if t.legacy_database else t.database)]


@step("DisableRealm", "Disable the realm")
def disable_realm(t: Offboarding) -> list[Resource]:
    return [RealmDisabled(t.realm, t.tenant_id, t.realm_was_enabled is not False)]


@step("DisableDatabaseLogin", "Disable the database login")
def disable_database_login(t: Offboarding) -> list[Resource] | Skip:
    return _NOT_OURS if t.legacy_database else [LoginDisabled(t.database, t.login_was_allowed is not False)]


@step("WaitOutGracePeriod", "Wait out the grace period", wait=GRACE)
def wait_out_grace_period(t: Offboarding) -> list[Resource]:
    return []


@step("DeleteFromSharedRealm", "Delete the broker client and the owner’s tie", no_return=True)
def delete_from_shared_realm(t: Offboarding) -> list[Resource]:
    return [Gone(each) for each in t.in_shared_realm]


@step("DeleteRealm", "Delete the realm", timeout=timedelta(minutes=3))
def delete_realm(t: Offboarding) -> list[Resource]:
    return [Gone(each) for each in realm.create_realm.resources(t)]


@step("DropDatabase", "Drop the database and its role")
def drop_database(t: Offboarding) -> list[Resource] | Skip:
    return _NOT_OURS if t.legacy_database else [Gone(t.database)]


@step("Completed", "Confirm that all is gone")
def completed(t: Offboarding) -> list[Resource]:
    return [*map(Gone, t.everything), Closed(t.id)]


def _undone(t: Offboarding, steps: Sequence[Step[Provisioning]]) -> list[Resource]:
    return [Undone(each) for own in reversed(steps) for each in reversed(own.resources(t.as_first_run))]


def _undoing(own: Step[Provisioning]) -> Step[Offboarding]:
    def wants(t: Offboarding) -> list[Resource] | Skip:
        return _undone(t, [own]) if own.name in [each.name for each in t.own_steps] else Skip("It had made nothing.")

    return Step(
        f"Undo{own.name}",
        f"Undo: {own.title}",
        wants,
        own.undo_retry,
        timeout=own.timeout,
        no_return=True,
        wait=own.undo_wait,
    )


async def _follow_status(tx: Tx, run: Run) -> None:
    if (
        run.status is RunStatus.COMPENSATING
        and (await lifecycle.hold(tx.db, UUID(run.state["tenant_id"]))).run_id != run.id
    ):
        raise Refused("A later run has taken this one’s place.")
    await checks.again_when_finished(tx, run)


def _why_not_restore(t: Offboarding) -> str | None:
    return (
        "An earlier offboarding has deleted part of this tenant, so it can only be finished."
        if t.partly_deleted
        else None
    )


_DISABLE = (disable_realm, disable_database_login, wait_out_grace_period)
_DELETE = (delete_realm, drop_database, completed)

offboard_tenant: Saga[Offboarding] = Saga(
    records.OFFBOARD_TENANT,
    "Offboard a tenant",
    version=2,
    state=Offboarding,
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    # An operator may help it along. Whether it happens is for an admin to say.
    actions={
        Action.PAUSE: Rule("admin", "Nothing more is disabled or deleted until it is resumed."),
        Action.RESUME: Rule(
            "admin", "The offboarding goes on, and deletes the tenant once its grace period has ended."
        ),
        Action.CORRECT: Rule("admin"),
        Action.COMPENSATE: Rule(
            "admin",
            "The offboarding is called off. The tenant is as it was before, and its people can sign in again.",
            "The tenant is restored.",
            _why_not_restore,
            even_if_abandoned=True,
        ),
        Action.ABANDON: Rule(
            "admin",
            "The offboarding stops where it is. The tenant is neither restored nor deleted until an admin does either.",
            "The tenant is still being offboarded. Offboard it again to finish, or compensate to restore it.",
        ),
    },
    signals={DELETE_NOW: Rule("admin")},
    phases=[
        Phase("Disable", note_what_is_enabled, *_DISABLE),
        Phase("Delete", delete_from_shared_realm, *_DELETE),
    ],
)

# Version 1 has no step for each of the blueprint's own, so it cannot wait for a remote worker's reply.
_first_deletion = replace(
    delete_from_shared_realm, wants=lambda t: [*_undone(t, t.own_steps), *delete_from_shared_realm.resources(t)]
)
offboard_tenant_1 = replace(
    offboard_tenant, version=1, phases=[Phase("Disable", *_DISABLE), Phase("Delete", _first_deletion, *_DELETE)]
)


def for_tenants_of(built_by: Saga[Any]) -> Saga[Offboarding]:
    """The version that also undoes the blueprint's own steps: 2001 for provision-tenant's 1001, and so on."""
    if not (own := own_steps(built_by)):
        return offboard_tenant
    disable, delete = offboard_tenant.phases
    phases = [disable, Phase("The blueprint’s own steps", *map(_undoing, reversed(own))), delete]
    return replace(offboard_tenant, version=offboard_tenant.version * 1000 + built_by.version % 1000, phases=phases)


async def preview(engine: Engine, tenant: Tenant) -> list[Consequence]:
    async with engine.db.connect() as db:
        await lifecycle.require_idle(db, tenant)
        t = Offboarding(await records.first_run(db, tenant), engine)
    await t.load_memory()
    lines = [line for own in reversed(t.own_steps) for line in await own.preview_undo(t.as_first_run)]
    lines += [line for resource in t.everything for line in await resource.preview_undo()]
    if t.legacy_database:
        lines.append(Consequence(Fate.KEPT, f"Database {t.legacy_database}", _NOT_OURS.reason))
    elif t.services.erp_is_outside:
        lines.append(OUT_OF_REACH)
    if t.invoice_number and tenant.activated_at:
        lines.append(Consequence(Fate.KEPT, f"Invoice {t.invoice_number}", "Invoices and history always stay."))
    elif t.invoice_number:
        lines += await invoice.create_invoice.preview_undo(t)
    return [
        *lines,
        Consequence(
            Fate.IRREVERSIBLE, "The deletion", "Until the grace period ends, compensating restores everything."
        ),
    ]


async def start(engine: Engine, tenant: Tenant, request: Request) -> Run:
    async with engine.transaction() as tx:
        tenant = await lifecycle.hold(tx.db, tenant.id)
        latest = await engine.learn(tx.db, await lifecycle.require_idle(tx.db, tenant))
        saga = for_tenants_of(engine.saga_of(await engine.learn(tx.db, await records.first_run(tx.db, tenant))))
        extra = {"grace_days": engine.services.blueprint.offboarding_grace_days}
        if lifecycle.stage_of(tenant, latest) == "offboarding":
            extra |= _taken_over_from(engine.saga_of(latest), latest)
        return await lifecycle.start(tx, tenant.id, saga.name, extra, request, saga.version)


def _taken_over_from(saga: Saga[Any], abandoned: Run) -> Json:
    begun = [saga.steps[name] for name, each in abandoned.steps.items() if each.status is not StepStatus.PENDING]
    if abandoned.state.get("partly_deleted") or any(each.no_return for each in begun):
        return {"partly_deleted": True, "grace_days": 0}
    if disable_realm.name not in [each.name for each in begun] and "realm_was_enabled" not in abandoned.state:
        return {}
    return {name: abandoned.state.get(name, True) for name in ("realm_was_enabled", "login_was_allowed")}
