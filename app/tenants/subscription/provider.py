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
from app.tenants.records import TenantRecord
from app.tenants.subscription import status
from app.tenants.subscription.status import LAPSED, Event, Status, Subscription
from app.tenants.tables import invoices, provider_subscriptions, subscription_events, tenants

UNCLAIMED_KEPT_FOR = timedelta(days=30)  # The provider's account may also sell other things.


async def of_tenant(db: AsyncConnection, tenant_id: UUID) -> list[Subscription]:
    """Returns the tenant's subscriptions, beginning with the one that counts."""
    return status.subscriptions_in(await _events_of(db, tenant_id))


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
        news = f"The provider reported “{event.status}” for {event.at:%Y-%m-%d %H:%M} UTC."
        tenant, counts = await _follow(tx, tenant_id, news), (await of_tenant(tx.db, tenant_id))[:1]
        is_paid_now = counts == [Subscription(event.subscription_id, Status.ACTIVE, event.at)]
        if is_paid_now and tenant.spec.stays_closed:
            await _alert(tx, tenant, f"Its subscription is active, but the tenant is {tenant.stage}, and stays so.")
    return Result.ACCEPTED if is_new else Result.DUPLICATE


async def take_checkout(
    tx: Tx, checkout_id: UUID, subscription_id: str, paid: tuple[Decimal, str] | None
) -> Result | None:
    """Gives a tenant the subscription that its checkout began. `paid` is None if the provider runs a trial of its own.

    Returns None if the payment is still to be set against the invoice. One that replaces a lapsed subscription is not,
    since that invoice was paid long ago. A payer can put their checkout's id into the link of a cheaper package, so a
    checkout that does not pay what is due gives the tenant nothing.
    """
    run = await payments.lock_checkout(tx, checkout_id)
    if run is None or run.tenant_id is None:
        return None
    quote, tenant = records.quote_of(run), await records.by_id(tx.db, run.tenant_id)
    is_void = await tx.db.scalar(sa.select(invoices.c.voided_at).where(invoices.c.checkout_id == checkout_id))
    is_due = paid in (None, (quote.total, quote.currency)) and not is_void
    owner = await _claim(tx.db, subscription_id, tenant.id if is_due else None)
    if not await _note_checkout(tx.db, subscription_id, has_paid=is_due and paid is not None):
        return Result.DUPLICATE if is_due else None
    if not is_due or owner != tenant.id:
        await _alert(
            tx, tenant, f"The checkout that began the subscription {subscription_id} did not pay what was due."
        )
        return None
    others = [each for each in await of_tenant(tx.db, tenant.id) if each.id != subscription_id]
    await _follow(tx, tenant.id, f"A checkout began the subscription {subscription_id}.")
    if running := [each.id for each in others if each.status is not Status.CANCELED]:
        await _alert(tx, tenant, f"It has begun the subscription {subscription_id}, and still has {running[0]}.")
    is_renewal = others and others[0].status in LAPSED and await payments.is_paid(tx.db, checkout_id)
    return Result.ACCEPTED if is_renewal else None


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


async def _note_checkout(db: AsyncConnection, subscription_id: str, has_paid: bool) -> bool:
    """Returns False if the subscription's checkout has been reported before."""
    first = (provider_subscriptions.c.id == subscription_id) & provider_subscriptions.c.checkout_at.is_(None)
    noted = sa.update(provider_subscriptions).where(first).values(checkout_at=sa.func.now(), checkout_paid=has_paid)
    return bool((await db.execute(noted)).rowcount)


async def _events_of(db: AsyncConnection, tenant_id: UUID) -> list[Event]:
    """A paid checkout stands for the event `active`, until the provider has said more about its subscription."""
    ours = provider_subscriptions.c.tenant_id == tenant_id
    rows = await db.execute(sa.select(subscription_events).join(provider_subscriptions).where(ours))
    events = [Event(r.subscription_id, r.id, r.at, Status(r.status), status.named(r.previous_status)) for r in rows]
    known = {each.subscription_id for each in events if each.status is not Status.INCOMPLETE}
    paid = await db.execute(sa.select(provider_subscriptions).where(ours, provider_subscriptions.c.checkout_paid))
    assumed = {row.id: Event(row.id, "", row.checkout_at, Status.ACTIVE) for row in paid if row.id not in known}
    return [*(each for each in events if each.subscription_id not in assumed), *assumed.values()]


async def _follow(tx: Tx, tenant_id: UUID, news: str) -> TenantRecord:
    """Has a worker look at the tenant. A subscription that has ever been active has been paid, which ends a trial."""
    tenant = await lifecycle.lock(tx.db, tenant_id)
    await records.update(tx.db, tenant_id, billing_due_at=sa.func.now())
    await audit.record(tx.db, WEBHOOK, "subscription", tenant.subdomain, news, tenant_id=tenant_id)
    if any(each.status is Status.ACTIVE for each in await _events_of(tx.db, tenant_id)):
        await trial.convert(tx, tenant_id, WEBHOOK, "Its subscription became active.")
    await run_store.announce(tx.db, tenant_id)
    return tenant


async def _alert(tx: Tx, tenant: TenantRecord, cause: str) -> None:
    remedy = "Tenantry cannot cancel a subscription. If the customer should not be charged, do that at your provider."
    await tx.alert(f"{tenant.subdomain} may be charged for nothing", cause, remedy, f"/tenants/{tenant.subdomain}")
