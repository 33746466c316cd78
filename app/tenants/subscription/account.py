"""A tenant's billing account: its trial, its subscription, what is scheduled for it, and where it can pay."""

from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint.model import Blueprint
from app.saga.storage import run_store
from app.tenants import records
from app.tenants.invoicing import issue_and_void, payments
from app.tenants.price import money
from app.tenants.records import TenantRecord
from app.tenants.spec import Stage
from app.tenants.subscription import provider
from app.tenants.subscription.schedule import Action, Schedule, schedule_for
from app.tenants.subscription.status import LAPSED, Status, Subscription
from app.tenants.tables import invoices, tenants


@dataclass(frozen=True)
class PaymentLink:
    url: str
    amount: str | None = None  # none for the provider's portal, which knows what is owed


@dataclass(frozen=True)
class Account:
    tenant: TenantRecord
    subscription: Subscription | None
    schedule: Schedule

    @property
    def suspends_at(self) -> datetime | None:
        return self.schedule.times.get(Action.SUSPEND)

    @property
    def is_behind(self) -> bool:
        """True if its subscription has a failed payment, or has lapsed."""
        return self.subscription is not None and self.subscription.status in {Status.PAST_DUE, *LAPSED}


async def read(db: AsyncConnection, blueprint: Blueprint, tenant: TenantRecord) -> Account:
    query = sa.select(tenants.c.billing_done, sa.func.clock_timestamp()).where(tenants.c.id == tenant.id)
    taken, now = (await db.execute(query)).one()
    subscription = await provider.of_tenant(db, tenant.id)
    schedule = (
        Schedule({}, now) if tenant.released_at else schedule_for(tenant.spec, subscription, blueprint, now, taken)
    )
    return Account(tenant, subscription, schedule)


async def payment_link(db: AsyncConnection, blueprint: Blueprint, account: Account) -> PaymentLink | None:
    """Returns where the owner can pay what is due, if anything is and paying would help."""
    tenant, subscription, portal = account.tenant, account.subscription, blueprint.subscriptions.portal_url
    is_shut = tenant.spec.is_suspended or tenant.stage is Stage.OFFBOARDING
    if tenant.released_at or (is_shut and not tenant.spec.is_suspended_by_billing):
        return None
    is_canceled = subscription is not None and subscription.status is Status.CANCELED  # Only a new one can follow it.
    in_portal = PaymentLink(blueprint.address(portal, subdomain=tenant.subdomain)) if portal else None
    if subscription and not is_canceled:
        return in_portal if account.is_behind else None
    return await _link_of_newest_invoice(db, blueprint, tenant, is_canceled) or (in_portal if is_canceled else None)


async def _link_of_newest_invoice(
    db: AsyncConnection, blueprint: Blueprint, tenant: TenantRecord, even_if_paid: bool
) -> PaymentLink | None:
    newest = sa.select(invoices).where(issue_and_void.is_standing(tenant.id)).order_by(invoices.c.issued_at.desc())
    invoice = (await db.execute(newest.limit(1))).first() if tenant.order.payment == "online" else None
    if invoice is None or (not even_if_paid and await payments.is_paid(db, invoice.checkout_id)):
        return None
    run = await (run_store.load(db, invoice.run_id) if invoice.run_id else records.first_run_of(db, tenant.id))
    quote, package = records.quote_of(run), blueprint.packages.get(run.state.get("package") or "")
    link = blueprint.billing.payment_url_for(package, is_first=invoice.run_id is None)
    url = blueprint.address(link, checkout_id=str(invoice.checkout_id), subdomain=tenant.subdomain)
    return PaymentLink(url, money(quote.total, quote.currency))
