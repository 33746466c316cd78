"""offboard-tenant: shut out at once, deleted after a grace period during which an undo restores everything."""

from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from typing import Any, cast
from uuid import UUID

from app.blueprint.parts import Part
from app.erp.database import LoginDisabled
from app.keycloak.realms import BackchannelLogout, RealmDisabled
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, Step, Wait, step
from app.saga.errors import Refused
from app.saga.resource import Resource
from app.saga.run import Run, Signal
from app.saga.running.engine import Tx
from app.saga.state import Value
from app.saga.status import Action, RunStatus
from app.tenants import lifecycle, next_check, records
from app.tenants.backups.records import Kind
from app.tenants.backups.taking import NewBackup
from app.tenants.operations.offboard.resources import AccessSnapshot, Deleted, DeletionRecord, Undone
from app.tenants.provision import groups
from app.tenants.provision.added_steps import added_in
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.run_once import RunOnce
from app.tenants.provision.saga import provision_tenant
from app.tenants.provision.state import TenantState
from app.tenants.spec import DatabaseSource, Origin, Stage

DELETE_NOW = "delete-now"
_BACKUP = "backup"  # the optional part of a run that backs the tenant up


class OffboardingState(ExistingTenant):
    """The state of offboard-tenant, and of suspend-tenant, which shuts a tenant in the same way."""

    grace_days = Value[float]()
    realm_was_enabled = Value[bool | None]()
    login_was_allowed = Value[bool | None]()
    partly_deleted = Value[bool | None]()  # by an earlier offboarding, which was abandoned

    def has(self, part: str) -> bool:
        return bool(self.all_values.get("backs_up")) if part == _BACKUP else super().has(part)

    @property
    def has_own_database(self) -> bool:
        return self.database_spec.source not in (DatabaseSource.NONE, DatabaseSource.LEGACY)

    @property
    def in_shared_realm(self) -> list[Resource]:
        owner = [] if self.origin is Origin.MIGRATED else groups.sync_user_to_business_owner_realm.resources(self)
        return [self.broker_client, *owner] if self.has(Part.SHARED_OWNERS) else []

    @property
    def everything(self) -> list[Resource]:
        return [
            *self.in_shared_realm,
            self.own_realm,
            *([self.database] if self.has_own_database else []),
        ]


GRACE = Wait[OffboardingState](
    DELETE_NOW, "the end of the grace period", lambda t: timedelta(days=t.grace_days), for_a_person=True, is_timer=True
)
NOT_OURS = Skip("The database was there before Tenantry, and stays.")


@step("NoteWhatIsEnabled", "Record what is enabled")
def note_what_is_enabled(t: OffboardingState) -> list[Resource] | Skip:
    if t.realm_was_enabled is not None:
        return Skip("An earlier offboarding, which was abandoned, has already recorded this.")
    return [AccessSnapshot(t.own_realm, t.database if t.has_own_database else None)]


@step("DisableRealm", "Disable the realm")
def disable_realm(t: OffboardingState) -> list[Resource]:
    return [RealmDisabled(t.realm, t.tenant_id, t.realm_was_enabled is not False and not t.is_suspended)]


@step("DisableDatabaseLogin", "Disable the database login", part=Part.ERP)
def disable_database_login(t: OffboardingState) -> list[Resource] | Skip:
    was_allowed = t.login_was_allowed is not False and not t.is_suspended
    return [LoginDisabled(t.database, was_allowed)] if t.has_own_database else NOT_OURS


@step("WaitOutGracePeriod", "Wait for the grace period to end", wait=GRACE)
def wait_out_grace_period(t: OffboardingState) -> list[Resource]:
    return []


@step("BackUp", "Take a last backup", optional=True, part=_BACKUP)
def back_up(t: OffboardingState) -> list[Resource]:
    return [NewBackup(t.engine, t.run, t.id, Kind.BEFORE_DELETION, t.database_spec.is_managed)]


@step(
    "DeleteFromSharedRealm",
    "Delete the broker client and the owner’s membership",
    no_return=True,
    part=Part.SHARED_OWNERS,
)
def delete_from_shared_realm(t: OffboardingState) -> list[Resource]:
    return [Deleted(each) for each in t.in_shared_realm]


@step("DeleteRealm", "Delete the realm", timeout=timedelta(minutes=3), no_return=True)
def delete_realm(t: OffboardingState) -> list[Resource]:
    """Added steps that have no step of their own in this run are undone first, since they may need the realm."""
    by_step = t.added_steps.resources_to_undo()
    others = [each for name, made in by_step.items() if f"Undo{name}" not in t.run.steps for each in made]
    return [*map(Undone, reversed(others)), Deleted(t.own_realm)]


@step("DropDatabase", "Drop the database and its role", part=Part.ERP)
def drop_database(t: OffboardingState) -> list[Resource] | Skip:
    return [Deleted(t.database)] if t.has_own_database else NOT_OURS


@step("Completed", "Confirm that all is gone")
def completed(t: OffboardingState) -> list[Resource]:
    return [*map(Deleted, t.everything), DeletionRecord(t.id)]


def _undoing(own: Step[TenantState]) -> Step[OffboardingState]:
    def wants(t: OffboardingState) -> list[Resource] | Skip:
        """What the tenant got after it was built may depend on this step, so any that is left is undone first."""
        by_step = t.added_steps.resources_to_undo()
        if own.name not in by_step:
            return Skip("It had made nothing.")
        later = [each for made in by_step.values() for each in made if isinstance(each, RunOnce)]
        made = [each for each in by_step[own.name] if not isinstance(each, RunOnce)]
        return [*map(Undone, reversed([*made, *later]))]

    return Step(
        f"Undo{own.name}",
        f"Undo: {own.title}",
        wants,
        own.undo_retry,
        timeout=own.timeout,
        no_return=True,
        wait=own.undo_wait,
    )


async def _follow_status(tx: Commit, run: Run) -> None:
    tenant_id = UUID(run.state["tenant_id"])
    if run.status is RunStatus.COMPENSATING and (await lifecycle.lock(tx.db, tenant_id)).run_id != run.id:
        raise Refused("A later run has taken this one’s place.")
    await next_check.again_when_finished(tx, run)
    if run.status is RunStatus.COMPLETED:
        await _delete_former_copies(cast(Tx, tx), tenant_id)
    if run.status is RunStatus.COMPENSATED:
        tenant = await records.by_id(tx.db, tenant_id)
        if tenant.spec.is_suspended:
            await lifecycle.enter(tx, tenant_id, Stage.SUSPENDED, "suspended")
        elif tenant.activated_at:
            await lifecycle.enter(tx, tenant_id, Stage.ACTIVE, "activated")
        else:
            await lifecycle.enter(tx, tenant_id, Stage.PROVISIONING)


async def _delete_former_copies(tx: Tx, tenant_id: UUID) -> None:
    """Ends the grace period of what the tenant has left in other cells."""
    for each in await records.unfinished_runs(tx.db, tenant_id, records.DELETE_FORMER_COPY):
        with suppress(Refused):  # It is past its grace period already.
            await tx.apply(await tx.lock(each.id), Signal(DELETE_NOW, {}))


def _why_not_restore(t: OffboardingState) -> str | None:
    return (
        "An earlier offboarding has deleted part of this tenant, so it can only be finished."
        if t.partly_deleted
        else None
    )


def _if_it_was_shut(t: OffboardingState) -> tuple[str, str] | None:
    if t.is_suspended:
        means = "The offboarding is called off. The tenant is still suspended, so its people cannot sign in."
        return means, "The offboarding was called off, which left the tenant suspended as before."
    if t.realm_was_enabled is False:
        means = "The offboarding is called off. The realm was disabled before it began, and stays disabled."
        return means, "The offboarding was called off, which left the realm disabled as before."
    return None


# A suspension shares `disable_realm`, and ends the sessions in a step of its own.
_disable_and_log_out = replace(
    disable_realm, wants=lambda t: [*disable_realm.resources(t), BackchannelLogout(t.own_realm)]
)

offboard_tenant: Saga[OffboardingState] = Saga(
    "offboard-tenant",
    "Offboard a tenant",
    version=3,
    state=OffboardingState,
    timeout=timedelta(days=2),  # the blueprint limits the undo of its own steps
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    # An operator may help it along. Whether it happens is for an admin to say.
    actions={
        Action.PAUSE: Rule("admin", "Nothing more is disabled or deleted until it is resumed."),
        Action.RESUME: Rule(
            "admin", "The offboarding goes on, and deletes the tenant once its grace period has ended."
        ),
        Action.CORRECT: Rule("admin"),
        Action.SKIP: Rule("admin", "The tenant is deleted without a last backup."),
        Action.COMPENSATE: Rule(
            "admin",
            "The offboarding is called off. The tenant is as it was before, and its people can sign in again.",
            "The offboarding was called off, which put the tenant back as it was.",
            _why_not_restore,
            even_if_abandoned=True,
            reworded=_if_it_was_shut,
        ),
        Action.ABANDON: Rule(
            "admin",
            "The offboarding stops where it is. The tenant is neither restored nor deleted until an admin does either.",
            "The tenant is still being offboarded. Offboard it again to finish, or compensate to restore it.",
        ),
    },
    signals={DELETE_NOW: Rule("admin")},
    phases=[
        Phase(
            "Disable",
            note_what_is_enabled,
            _disable_and_log_out,
            disable_database_login,
            wait_out_grace_period,
            back_up,
        ),
        Phase("Delete", delete_from_shared_realm, delete_realm, drop_database, completed),
    ],
)


def for_tenants_of(built_by: Saga[Any], base: Saga[OffboardingState] = offboard_tenant) -> Saga[OffboardingState]:
    """Returns the version for tenants that this version of provision-tenant built.

    It has a step to undo each of the blueprint's own steps, so that it can wait for a remote worker's reply.
    """
    own = [each for name, each in added_in(built_by).items() if name not in provision_tenant.steps]
    if built_by.name != provision_tenant.name or built_by.version < 1000 or not own:
        return base
    disable, delete = base.phases
    phases = [disable, Phase("The blueprint’s own steps", *map(_undoing, reversed(own))), delete]
    return replace(base, version=version_for(base.version, built_by.version), phases=phases)


def version_for(offboarding: int, provisioning: int) -> int:
    """Returns a number that no other pair of versions gets: 2001 for 2 and 1001, and 1002001 for 2 and 2001."""
    base, extension = divmod(provisioning, 1000)
    return (base - 1) * 1_000_000 + offboarding * 1000 + extension
