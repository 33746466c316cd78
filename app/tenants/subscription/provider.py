"""Stores what payment providers report about subscriptions, and which tenant each belongs to."""

from dataclasses import asdict
from datetime import timedelta
from decimal import Decimal
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.running.engine import Tx
from app.saga.storage import audit, run_store
from app.tenants import lifecycle, records, trial
from app.tenants.invoicing import payments
from app.tenants.invoicing.payments import WEBHOOK, Result
from app.tenants.subscription import status
from app.tenants.subscription.status import LAPSED, Event, Status, Subscription
from app.tenants.tables import invoices, provider_subscriptions, subscription_events, tenants

UNCLAIMED_KEPT_FOR = timedelta(days=30)  # The provider's account may also sell other things.


async def of_tenant(db: AsyncConnection, tenant_id: UUID) -> Subscription | None:
    return status.current(await _events_of(db, tenant_id))


async def tenant_named(db: AsyncConnection, tenant_id: UUID | None, checkout_id: UUID | None) -> UUID | None:
    """Returns the id of the tenant that has this id, or this checkout."""
    of_invoice = sa.select(invoices.c.tenant_id).where(invoices.c.checkout_id == checkout_id).scalar_subquery()
    named = (tenants.c.id == tenant_id) | (tenants.c.checkout_id == checkout_id) | (tenants.c.id == of_invoice)
    found: UUID | None = await db.scalar(sa.select(tenants.c.id).where(named, tenants.c.sandbox_of.is_(None)).limit(1))
    return found


async def take_event(tx: Tx, event: Event, tenant_id: UUID | None) -> Result:
    """Stores an event. If it does not name its tenant, it takes effect once a checkout or another event does."""
    tenant_id = await _claim(tx.db, event.subscription_id, tenant_id)
    new = insert(subscription_events).values(asdict(event)).on_conflict_do_nothing()
    is_new = (await tx.db.execute(new.returning(subscription_events.c.id))).first() is not None
    if tenant_id and is_new:
        await _follow(tx, tenant_id, f"The provider reported “{event.status}” for {event.at:%Y-%m-%d %H:%M} UTC.")
    return Result.ACCEPTED if is_new else Result.DUPLICATE


async def take_checkout(tx: Tx, checkout_id: UUID, subscription_id: str, paid: tuple[Decimal, str] | None) -> bool:
    """Gives a tenant the subscription that its checkout began. Returns True if that replaces one that has lapsed.

    Such a payment is owed although the invoice is paid already. `paid` is None if the provider runs a trial of its own.
    A payer can put their checkout's id into the link of a cheaper package, so one for a wrong amount gives nothing.
    """
    run = await payments.lock_checkout(tx, checkout_id)
    if run is None or run.tenant_id is None:
        return False
    quote = records.quote_of(run)
    if paid not in (None, (quote.total, quote.currency)):
        return False
    if await _claim(tx.db, subscription_id, run.tenant_id) != run.tenant_id:
        return False
    await _follow(tx, run.tenant_id)
    former = status.current(e for e in await _events_of(tx.db, run.tenant_id) if e.subscription_id != subscription_id)
    return bool(former and former.status in LAPSED) and await payments.is_paid(tx.db, checkout_id)


async def prune(db: AsyncConnection) -> None:
    is_old = provider_subscriptions.c.seen_at < sa.func.now() - UNCLAIMED_KEPT_FOR
    await db.execute(sa.delete(provider_subscriptions).where(provider_subscriptions.c.tenant_id.is_(None), is_old))


async def _claim(db: AsyncConnection, subscription_id: str, tenant_id: UUID | None) -> UUID | None:
    """Locks a subscription's row, and returns its tenant's id. The first tenant that is named keeps it."""
    new = insert(provider_subscriptions).values(id=subscription_id, tenant_id=tenant_id)
    kept = {"tenant_id": sa.func.coalesce(provider_subscriptions.c.tenant_id, new.excluded.tenant_id)}
    either = new.on_conflict_do_update("provider_subscriptions_pkey", set_=kept | {"seen_at": sa.func.now()})
    owner: UUID | None = await db.scalar(either.returning(provider_subscriptions.c.tenant_id))
    return owner


async def _events_of(db: AsyncConnection, tenant_id: UUID) -> list[Event]:
    query = sa.select(subscription_events).join(provider_subscriptions)
    return [
        Event(
            row.subscription_id, row.id, row.at, Status(row.status), row.previous_status and Status(row.previous_status)
        )
        for row in await db.execute(query.where(provider_subscriptions.c.tenant_id == tenant_id))
    ]


async def _follow(tx: Tx, tenant_id: UUID, news: str = "") -> None:
    """Has a worker look at the tenant. A subscription that has ever been active has been paid, which ends a trial."""
    tenant = await lifecycle.lock(tx.db, tenant_id)
    await records.update(tx.db, tenant_id, billing_due_at=sa.func.now())
    if news:
        await audit.record(tx.db, WEBHOOK, "subscription", tenant.subdomain, news, tenant_id=tenant_id)
    if any(each.status is Status.ACTIVE for each in await _events_of(tx.db, tenant_id)):
        await trial.convert(tx, tenant_id, WEBHOOK, "Its subscription became active.")
    await run_store.announce(tx.db, tenant_id)
