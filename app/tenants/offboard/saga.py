"""offboard-tenant: shut out at once, deleted after a grace period during which an undo restores everything."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any
from uuid import UUID

from app.blueprint.parts import Part
from app.erp.adopted import AdoptedDatabase
from app.erp.database import LoginDisabled, TenantDatabase
from app.keycloak.realms import BackchannelLogout, RealmDisabled
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, Skip, Step, Wait, step
from app.saga.errors import Refused
from app.saga.resource import Resource
from app.saga.run import Run
from app.saga.state import Value
from app.saga.status import Action, RunStatus
from app.tenants import lifecycle, next_check, records
from app.tenants.announcing import announce
from app.tenants.offboard.resources import AsItStands, Closed, Gone, Undone
from app.tenants.provision import groups
from app.tenants.provision.built_tenant import Later, own_steps
from app.tenants.provision.state import Provisioning

DELETE_NOW = "delete-now"


class Offboarding(Later):
    grace_days = Value[float]()
    realm_was_enabled = Value[bool | None]()
    login_was_allowed = Value[bool | None]()
    partly_deleted = Value[bool | None]()  # by an earlier offboarding, which was abandoned

    @property
    def database(self) -> TenantDatabase | AdoptedDatabase:
        return self.services.database_of(self.subdomain, self.tenant_id, self.inventory, self.adopted_database)

    @property
    def has_own_database(self) -> bool:
        return self.has(Part.ERP) and not self.legacy_database

    @property
    def in_shared_realm(self) -> list[Resource]:
        tie = [] if self.legacy_database else groups.sync_user_to_business_owner_realm.resources(self)
        return [self.broker_client, *tie] if self.has(Part.SHARED_OWNERS) else []

    @property
    def everything(self) -> list[Resource]:
        return [
            *self.in_shared_realm,
            self.own_realm,
            *([self.database] if self.has_own_database else []),
        ]


GRACE = Wait[Offboarding](
    DELETE_NOW, "the end of the grace period", lambda t: timedelta(days=t.grace_days), for_a_person=True, is_timer=True
)
_NOT_OURS = Skip("The database was there before Tenantry, and stays.")


@step("NoteWhatIsEnabled", "Note what is enabled")
def note_what_is_enabled(t: Offboarding) -> list[Resource] | Skip:
    if t.realm_was_enabled is not None:
        return Skip("The offboarding that was abandoned had noted it.")
    return [AsItStands(t.own_realm, t.database if t.has_own_database else None)]


@step("DisableRealm", "Disable the realm")
def disable_realm(t: Offboarding) -> list[Resource]:
    return [RealmDisabled(t.realm, t.tenant_id, t.realm_was_enabled is not False and not t.is_suspended)]


@step("DisableDatabaseLogin", "Disable the database login", part=Part.ERP)
def disable_database_login(t: Offboarding) -> list[Resource] | Skip:
    was_allowed = t.login_was_allowed is not False and not t.is_suspended
    return _NOT_OURS if t.legacy_database else [LoginDisabled(t.database, was_allowed)]


@step("WaitOutGracePeriod", "Wait out the grace period", wait=GRACE)
def wait_out_grace_period(t: Offboarding) -> list[Resource]:
    return []


@step("DeleteFromSharedRealm", "Delete the broker client and the owner’s tie", no_return=True, part=Part.SHARED_OWNERS)
def delete_from_shared_realm(t: Offboarding) -> list[Resource]:
    return [Gone(each) for each in t.in_shared_realm]


@step("DeleteRealm", "Delete the realm", timeout=timedelta(minutes=3), no_return=True)
def delete_realm(t: Offboarding) -> list[Resource]:
    return [Gone(t.own_realm)]


@step("DropDatabase", "Drop the database and its role", part=Part.ERP)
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


async def _follow_status(tx: Commit, run: Run) -> None:
    if (
        run.status is RunStatus.COMPENSATING
        and (await lifecycle.hold(tx.db, UUID(run.state["tenant_id"]))).run_id != run.id
    ):
        raise Refused("A later run has taken this one’s place.")
    await next_check.again_when_finished(tx, run)
    if run.status is RunStatus.COMPENSATED:
        stage = lifecycle.stage_of(await records.by_id(tx.db, UUID(run.state["tenant_id"])), run)
        if stage in lifecycle.IN_SERVICE:
            await announce(tx, run.state["tenant_id"], "activated" if stage == "active" else "suspended", stage)


def _why_not_restore(t: Offboarding) -> str | None:
    return (
        "An earlier offboarding has deleted part of this tenant, so it can only be finished."
        if t.partly_deleted
        else None
    )


# A suspension shares `disable_realm`, and ends the sessions in a step of its own.
_disable_and_log_out = replace(
    disable_realm, wants=lambda t: [*disable_realm.resources(t), BackchannelLogout(t.own_realm)]
)
_DISABLE = (_disable_and_log_out, disable_database_login, wait_out_grace_period)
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
