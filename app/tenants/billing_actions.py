"""Takes the actions that are due on tenants' schedules. Every worker calls it."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from uuid import UUID

import sqlalchemy as sa
import structlog

from app.access.roles import Role
from app.saga import status as runs
from app.saga.errors import Refused, StepError
from app.saga.operating import actions
from app.saga.operating.actions import Request
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit, run_store
from app.tenants import approvals, entry_point, lifecycle, records
from app.tenants.announcing import announce
from app.tenants.entry_point import Confirmation
from app.tenants.operation import Preview
from app.tenants.operations.offboard.operation import OFFBOARD
from app.tenants.operations.suspension.operation import RESUME, SUSPEND
from app.tenants.records import TenantRecord
from app.tenants.spec import BY_BILLING, IN_SERVICE, Spec, Stage
from app.tenants.subscription import account as accounts
from app.tenants.subscription.account import Account
from app.tenants.subscription.notices import ACTOR, mail_owner
from app.tenants.subscription.schedule import Action
from app.tenants.tables import tenants

log = structlog.get_logger()

AT_A_TIME = 20
AFTER_AN_ERROR = timedelta(minutes=1)
WHILE_BUSY = timedelta(seconds=5)
AT_LEAST_EVERY = timedelta(hours=1)  # The blueprint's periods may have changed.
NEVER = datetime(9999, 1, 1, tzinfo=UTC)  # Unlike null, this ends if a deleted tenant is brought back.

# Unlike an operator's suspension, this one is not urgent, so it abandons no other run.
_SUSPEND = replace(SUSPEND, interrupts=())


async def take_due_actions(engine: Engine) -> None:
    due = sa.select(tenants.c.id).where(tenants.c.billing_due_at <= sa.func.now()).order_by(tenants.c.billing_due_at)
    chosen = due.limit(AT_A_TIME).with_for_update(key_share=True, skip_locked=True)
    claim = sa.update(tenants).where(tenants.c.id.in_(chosen)).values(billing_due_at=sa.func.now() + AFTER_AN_ERROR)
    async with engine.db.begin() as db:
        claimed = list(await db.scalars(claim.returning(tenants.c.id)))
    for tenant_id in claimed:
        try:
            await _look_after(engine, tenant_id)
        except StepError as error:
            log.warning("billing put off", tenant=str(tenant_id), cause=error.problem.scrubbed(engine.secrets).cause)
        except Exception:  # One tenant must not hold up the others.
            log.exception("billing failed", tenant=str(tenant_id))


async def _look_after(engine: Engine, tenant_id: UUID) -> None:
    """Takes a tenant's due actions and records them in one transaction, under the lock that a payment also takes."""
    async with engine.transaction() as tx:
        account = await accounts.read(tx.db, engine.services.blueprint, await lifecycle.lock(tx.db, tenant_id))
        schedule, done = account.schedule, account.schedule.done
        later = [schedule.now + AT_LEAST_EVERY, *(at for at in schedule.pending.values() if at > schedule.now)]
        for action in (each for each in schedule.due if each in schedule.pending):
            try:
                done += [action] if await _ACTIONS[action](tx, account) else []
            except Refused:  # Another run is in the way.
                later.append(schedule.now + WHILE_BUSY)
                break
        due_at = NEVER if account.tenant.released_at else min(later)
        await records.update(tx.db, tenant_id, billing_done=done, billing_due_at=due_at)
        if done != schedule.done:
            await run_store.announce(tx.db, tenant_id)
    if Action.OFFBOARD in schedule.due and Action.OFFBOARD not in done and _is_shut_by_billing(account.tenant.spec):
        await _offboard(engine, account.tenant)


# Each of these returns whether its action has been taken. One that needs another stage is tried again when the tenant
# enters that stage.


async def _remind(tx: Tx, account: Account) -> bool:
    tenant = account.tenant
    if tenant.stage is not Stage.ACTIVE:
        return False
    await mail_owner(tx, account, Action.REMIND)
    end = account.schedule.times[Action.SUSPEND].astimezone(UTC).isoformat()
    await announce(tx, tenant.id, "trial_ending", tenant.stage, trial_ends_at=end)
    return True


async def _warn_of_failed_payment(tx: Tx, account: Account) -> bool:
    return await _warn(
        tx, account, Action.WARN_OF_FAILED_PAYMENT, "Nothing is suspended unless the subscription lapses."
    )


async def _warn_of_lapse(tx: Tx, account: Account) -> bool:
    remedy = f"Unless it is paid, the tenant is suspended on {account.suspends_at:%Y-%m-%d %H:%M} UTC."
    return await _warn(tx, account, Action.WARN_OF_LAPSE, remedy)


async def _warn(tx: Tx, account: Account, kind: Action, remedy: str) -> bool:
    subdomain = account.tenant.subdomain
    if account.tenant.stage is not Stage.ACTIVE:
        return False
    await mail_owner(tx, account, kind)
    await tx.alert(f"{subdomain} has not paid", _why_suspended(account), remedy, f"/tenants/{subdomain}")
    return True


async def _suspend(tx: Tx, account: Account) -> bool:
    tenant = account.tenant
    if tenant.stage is Stage.SUSPENDED:
        await lifecycle.require_free(tx.db, tenant, IN_SERVICE)  # The run in the way may be ending the suspension.
    if tenant.stage is not Stage.ACTIVE:
        return tenant.spec.is_suspended_by_billing
    request = Request(ACTOR, _why_suspended(account))
    await entry_point.start_prepared(tx, _SUSPEND, tenant.id, Preview(inputs={BY_BILLING: True}), request)
    await mail_owner(tx, account, "trial-ended" if account.is_on_trial else "subscription-suspended")
    return True


async def _resume(tx: Tx, account: Account) -> bool:
    tenant, request = account.tenant, Request(ACTOR, "The reason for the suspension no longer holds.")
    if tenant.stage is Stage.OFFBOARDING:
        return not await _call_off_offboarding(tx, tenant, request)
    await entry_point.start_prepared(tx, RESUME, tenant.id, Preview(), request)
    return True


async def _call_off_offboarding(tx: Tx, tenant: TenantRecord, request: Request) -> bool:
    """Compensates an offboarding that Tenantry began. If it cannot, it alerts the operators and returns False."""
    run = await tx.lock(tenant.run_id)
    if run.status in runs.UNDOING:
        return True
    started = await audit.newest_of_tenant(tx.db, tenant.id, OFFBOARD.saga.name)
    is_ours = started is not None and started.actor == ACTOR
    why_not = actions.obstacle(tx.engine, run, runs.Action.COMPENSATE) if is_ours else "A person began that."
    if why_not:
        title = f"{tenant.subdomain} owes nothing, but is being offboarded"
        remedy = "Compensate the offboarding and end the suspension, or refund what was paid."
        await tx.alert(title, why_not, remedy, f"/tenants/{tenant.subdomain}", run.id)
    else:
        await actions.command(tx, run, runs.Action.COMPENSATE, request)
    return not why_not


async def _is_offboarding_decided(tx: Tx, account: Account) -> bool:
    """Offboarding needs other systems for its preview, so it starts after the transaction.

    It counts as taken once it has begun, or once a person has rejected it.
    """
    end = account.schedule.times[Action.SUSPEND]
    for action in (OFFBOARD.saga.name, f"approval-{approvals.Status.REJECTED}"):
        entry = await audit.newest_of_tenant(tx.db, account.tenant.id, action)
        if entry and entry.at >= end and entry.detail.get("operation", OFFBOARD.name) == OFFBOARD.name:
            return True
    return False


async def _offboard(engine: Engine, tenant: TenantRecord) -> None:
    """Starts the offboarding as an admin would, so it waits for approval where that is required.

    A request that nobody decides on lapses after a day, and is then made again.
    """

    def unless(spec: Spec) -> str | None:
        is_as_read = _is_shut_by_billing(spec) and spec.trial_ends_at == tenant.spec.trial_ends_at
        return None if is_as_read else "The trial has been converted or extended."

    request = Request(ACTOR, "The trial ended, and was never converted.", roles=frozenset({Role.ADMIN}))
    try:
        await entry_point.start(engine, replace(OFFBOARD, unless=unless), tenant, {}, request, Confirmation())
    except (approvals.AwaitsApproval, Refused) as reason:
        log.info("offboarding not started", tenant=tenant.subdomain, cause=str(reason))


def _is_shut_by_billing(spec: Spec) -> bool:
    return spec.stage is Stage.SUSPENDED and spec.is_suspended_by_billing


def _why_suspended(account: Account) -> str:
    if account.subscription is None:
        return "The trial has ended."
    return f"The subscription is {account.subscription.status.replace('_', ' ')}."


_ACTIONS: dict[Action, Callable[[Tx, Account], Awaitable[bool]]] = {
    Action.REMIND: _remind,
    Action.WARN_OF_FAILED_PAYMENT: _warn_of_failed_payment,
    Action.WARN_OF_LAPSE: _warn_of_lapse,
    Action.SUSPEND: _suspend,
    Action.OFFBOARD: _is_offboarding_decided,
    Action.RESUME: _resume,
}
