"""What a buyer may know about their order. Nothing here comes from an error, a note or another tenant."""

from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.queries.progress import progress
from app.saga.errors import NotFound
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.saga.status import DONE, UNDOING, RunStatus
from app.saga.storage import run_store
from app.tenants import records, signups
from app.tenants.invoicing import payments
from app.tenants.order import Order
from app.tenants.provision import handover, invoice
from app.tenants.provision.state import TenantState
from app.tenants.records import TenantRecord
from app.tenants.spec import Stage
from app.tenants.subscription import account as accounts
from app.tenants.subscription.account import Account, PaymentLink
from app.tenants.subscription.schedule import Action
from app.tenants.subscription.status import LAPSED


class Status(StrEnum):
    """Where an order stands, for its buyer."""

    UNCONFIRMED = "unconfirmed"
    UNDELIVERABLE = "undeliverable"
    EXPIRED = "expired"
    UNAVAILABLE = "unavailable"
    AWAITING_PAYMENT = "awaiting_payment"
    PREPARING = "preparing"
    DELAYED = "delayed"
    CANCELLED = "cancelled"
    READY = "ready"
    PAYMENT_FAILED = "payment_failed"
    SUBSCRIPTION_LAPSED = "subscription_lapsed"
    TRIAL_ENDED = "trial_ended"
    UNPAID = "unpaid"
    REOPENING = "reopening"
    SUSPENDED = "suspended"
    CLOSED = "closed"


_GOING = (RunStatus.PENDING, RunStatus.RUNNING, RunStatus.WAITING)


@dataclass(frozen=True)
class OrderStatus:
    status: Status
    order: Order
    progress: int = 0
    steps: tuple[tuple[str, bool], ...] = ()  # the key of each one's text, and whether it is done
    payment: PaymentLink | None = None
    app_url: str | None = None
    trial_ends_at: datetime | None = None
    suspends_at: datetime | None = None
    closes_at: datetime | None = None


async def read(engine: Engine, order_id: UUID) -> OrderStatus:
    async with engine.snapshot() as db:
        signup = await signups.find(db, order_id)
        if signup and not signup.tenant_id:
            return OrderStatus(await _before_confirmation(db, signup), signup.order)
        if (tenant := await records.find(db, id=signup.tenant_id if signup else order_id)) is None:
            raise NotFound("There is no such order.")
        account = await accounts.read(db, engine.services.blueprint, tenant)
        link = await accounts.payment_link(db, engine.services.blueprint, account)
        if tenant.stage is Stage.PROVISIONING:
            return await _while_provisioning(db, tenant, link)
    is_open = tenant.stage is Stage.ACTIVE
    status = _once_built(account)
    return OrderStatus(
        status,
        tenant.order,
        100 if tenant.activated_at else 0,
        payment=link,
        app_url=TenantState(None, engine, tenant.spec.as_state()).sign_in_url if is_open else None,
        trial_ends_at=tenant.spec.trial_ends_at if account.is_on_trial else None,
        suspends_at=account.schedule.pending.get(Action.SUSPEND) if is_open else None,
        closes_at=account.schedule.pending.get(Action.OFFBOARD) if status is Status.TRIAL_ENDED else None,
    )


async def _before_confirmation(db: AsyncConnection, signup: signups.Signup) -> Status:
    if signup.state is not signups.State.UNCONFIRMED:
        return Status(signup.state)
    if await records.is_taken(db, signup.order.subdomain):
        return Status.UNAVAILABLE
    return Status.UNDELIVERABLE if signup.mail_error else Status.UNCONFIRMED


async def _while_provisioning(db: AsyncConnection, tenant: TenantRecord, link: PaymentLink | None) -> OrderStatus:
    run = await run_store.load(db, tenant.run_id)
    if run.status in UNDOING or run.status is RunStatus.ABANDONED:
        return OrderStatus(Status.CANCELLED, tenant.order)
    must_pay = payments.awaits_payment(run) and invoice.send_invoice_email.name in run.steps
    is_paid = must_pay and await payments.is_paid(db, tenant.checkout_id)
    steps = (*([("pay", is_paid)] if must_pay else []), *_steps_of(run))
    so_far = progress(run, await records.erp_run(db, tenant.id))
    found = OrderStatus(Status.PREPARING, tenant.order, so_far, steps, trial_ends_at=tenant.spec.trial_ends_at)
    if must_pay and not is_paid and link:
        return replace(found, status=Status.AWAITING_PAYMENT, payment=link)
    is_held_up = run.status not in _GOING or run.current.blocked_on
    return replace(found, status=Status.DELAYED) if is_held_up else found


def _steps_of(run: Run) -> list[tuple[str, bool]]:
    """Sums the run's steps up in two or three. Each is done when the run has got past it."""
    names, database = list(run.steps), handover.trigger_erp_provisioning.name
    welcome = handover.send_notification.name
    followed_by = {"sign_in": database, "data": welcome} if database in names else {"sign_in": welcome}

    def has_reached(name: str) -> bool:
        return name in names and all(run.steps[each].status in DONE for each in names[: names.index(name)])

    return [*((key, has_reached(name)) for key, name in followed_by.items()), ("finish", False)]


def _once_built(account: Account) -> Status:
    tenant = account.tenant
    if tenant.stage is Stage.UNDONE:
        return Status.CANCELLED
    if tenant.stage is Stage.ACTIVE:
        if not (account.subscription and account.is_behind):
            return Status.READY
        return Status.SUBSCRIPTION_LAPSED if account.subscription.status in LAPSED else Status.PAYMENT_FAILED
    if tenant.spec.stays_closed:
        return Status.SUSPENDED if tenant.stage is Stage.SUSPENDED else Status.CLOSED
    if Action.RESUME in account.schedule.times:
        return Status.REOPENING
    return Status.TRIAL_ENDED if account.is_on_trial else Status.UNPAID
