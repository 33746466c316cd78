"""suspend-tenant shuts a tenant, and deletes nothing."""

from dataclasses import replace
from uuid import UUID

import sqlalchemy as sa

from app.keycloak.realms import SessionsEnded
from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.definition import Phase, Saga, step
from app.saga.resource import Resource
from app.saga.run import Run
from app.saga.status import Action, RunStatus
from app.tenants import lifecycle, next_check, records
from app.tenants.operations.offboard.saga import (
    OffboardingState,
    disable_database_login,
    disable_realm,
    note_what_is_enabled,
)
from app.tenants.records import OnRecord
from app.tenants.spec import BY_BILLING, Stage


@step("EndSessions", "End every session")
def end_sessions(t: OffboardingState) -> list[Resource]:
    return [SessionsEnded(t.own_realm)]


@step("Completed", "Mark the tenant as suspended")
def suspended(t: OffboardingState) -> list[Resource]:
    columns = ["suspended_at", *(["billing_suspended_at"] if t.all_values.get(BY_BILLING) else [])]
    return [OnRecord(t.id, "The tenant is suspended", dict.fromkeys(columns, sa.func.now()))]


async def _follow_status(tx: Commit, run: Run) -> None:
    await next_check.again_when_finished(tx, run)
    if run.status is RunStatus.COMPLETED:
        await lifecycle.enter(tx, UUID(run.state["tenant_id"]), Stage.SUSPENDED, "suspended")


suspend_tenant: Saga[OffboardingState] = Saga(
    "suspend-tenant",
    "Suspend a tenant",
    version=1,
    state=OffboardingState,
    searchable=records.SEARCHABLE,
    on_status=_follow_status,
    actions={
        Action.COMPENSATE: Rule(
            means="The suspension is called off, and the realm and the database are opened again.",
            afterwards="The suspension was called off.",
        ),
        Action.ABANDON: Rule(
            means=(
                "The tenant counts as active, but what has been locked stays locked. To unlock it, compensate instead."
            ),
            afterwards="The tenant is not suspended, but may be partly locked. Check for drift to see which parts.",
        ),
    },
    phases=[
        Phase("Lock", note_what_is_enabled, (disable_realm, disable_database_login), end_sessions),
        Phase("Done", replace(suspended, no_return=True)),
    ],
)
