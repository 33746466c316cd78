"""A tenant's billing account: its trial, its subscription, what is scheduled for it, and where it can pay."""

from collections.abc import Sequence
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
    subscriptions: Sequence[Subscription]
    schedule: Schedule

    @property
    def subscription(self) -> Subscription | None:
        """The one that counts."""
        return next(iter(self.subscriptions), None)

    @property
    def is_on_trial(self) -> bool:
        """True if its trial decides what happens to it, even if that has ended."""
        return self.tenant.spec.trial_ends_at is not None and not self.subscriptions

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
    found = await provider.of_tenant(db, tenant.id)
    if tenant.released_at:
        return Account(tenant, found, Schedule({}, now))
    return Account(tenant, found, schedule_for(tenant, next(iter(found), None), blueprint, now, taken))


async def payment_link(db: AsyncConnection, blueprint: Blueprint, account: Account) -> PaymentLink | None:
    """Returns where the owner can pay what is due, if anything is and paying would help."""
    tenant, subscription, portal = account.tenant, account.subscription, blueprint.subscriptions.portal_url
    if tenant.spec.stays_closed:
        return None
    is_canceled = subscription is not None and subscription.status is Status.CANCELED  # Only a new one can follow it.
    if account.is_behind and not is_canceled:
        return PaymentLink(blueprint.address(portal, subdomain=tenant.subdomain)) if portal else None
    newest = sa.select(invoices).where(issue_and_void.is_standing(tenant.id)).order_by(invoices.c.issued_at.desc())
    invoice = (await db.execute(newest.limit(1))).first() if tenant.order.payment == "online" else None
    if invoice is None:
        return None
    run = await (run_store.load(db, invoice.run_id) if invoice.run_id else records.first_run_of(db, tenant.id))
    quote, package = records.quote_of(run), blueprint.packages.get(run.state.get("package") or "")
    is_first = quote.setup is not None  # A subscription pays the first invoice, whether or not that was reported.
    if not is_canceled and ((subscription and is_first) or await payments.is_paid(db, invoice.checkout_id)):
        return None
    link = blueprint.billing.payment_url_for(package, is_first)
    url = blueprint.address(link, checkout_id=str(invoice.checkout_id), subdomain=tenant.subdomain)
    return PaymentLink(url, money(quote.total, quote.currency))
