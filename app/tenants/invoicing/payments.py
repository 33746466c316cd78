"""Payments: from the provider's webhook, or reported by an operator. Money that is not owed is kept on record."""

from collections.abc import Sequence
from decimal import Decimal
from enum import StrEnum
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.errors import NotFound, Refused
from app.saga.operating.actions import Request
from app.saga.run import Run, Signal
from app.saga.running.engine import Tx
from app.saga.status import FINAL, UNDOING, RunStatus
from app.saga.storage import audit, run_store
from app.tenants import records, trial
from app.tenants.price import money
from app.tenants.spec import TRIAL
from app.tenants.tables import invoices, payments

WEBHOOK = "webhook"
PAID = "payment"  # the signal
_OFFLINE = "This tenant pays offline, so its run waits for no payment."


class Result(StrEnum):
    # The outcome of a reported payment. A docstring here would appear in the OpenAPI description.
    ACCEPTED = "accepted"
    REFUND_DUE = "refund_due"
    REFUNDED = "refunded"
    REFUSED = "refused"
    DUPLICATE = "duplicate"
    IGNORED = "ignored"  # the notice reports no payment


async def take_notice(
    tx: Tx, checkout_id: UUID, amount: Decimal, currency: str, reference: str | None = None, *, keep: bool = False
) -> tuple[Result, str]:
    """Handles a payment whose signature is valid, and returns the outcome and its reason.

    A repeat has the same `reference`. With `keep`, a wrong amount is not refused but kept for a refund, since the money
    has been taken.
    """
    run = await lock_checkout(tx, checkout_id)
    if run is None:
        raise NotFound(f"There is no checkout {checkout_id}.")
    quote = records.quote_of(run)
    if (amount, currency) != (quote.total, quote.currency):
        paid, due = f"{amount:f} {currency}", money(quote.total, quote.currency)
        result, why = Result.REFUND_DUE if keep else Result.REFUSED, f"The payment was {paid}, but {due} is due."
        if keep:
            row = {"status": result, "source": WEBHOOK, "note": why, "reference": reference, "is_in_full": False}
            new = insert(payments).values(**_of(run), amount=amount, currency=currency, **row)
            await tx.db.execute(new.on_conflict_do_nothing())
            await run_store.announce(tx.db, run.id)
    elif run.state["payment"] != "online" and TRIAL not in run.state:
        result, why = Result.REFUSED, _OFFLINE
    else:
        result, why = await _settle(tx, run, Request(WEBHOOK), reference)
    if result is Result.REFUSED:
        await _refuse(tx, run, why)
    return result, why


async def note_bad_signature(tx: Tx, checkout_id: UUID) -> None:
    """Records a bad signature on the run, so that a wrong secret is noticed. Nothing else in the notice is trusted."""
    if run := await lock_checkout(tx, checkout_id):
        await _refuse(tx, run, "The webhook’s signature was wrong or too old.")


async def note_other_event(tx: Tx, checkout_id: UUID, event: str) -> None:
    if run := await lock_checkout(tx, checkout_id):
        await _refuse(tx, run, f"The provider reported “{event}”, which pays nothing.")


async def mark_as_paid(tx: Tx, run: Run, request: Request) -> Result:
    """Records a payment that an operator reports. The caller must have locked the run."""
    if run.state["payment"] != "online":
        raise Refused(_OFFLINE)
    result, why = await _settle(tx, run, request)
    if result is Result.DUPLICATE:
        raise Refused(why)
    return result


async def mark_invoice_as_paid(tx: Tx, number: str, request: Request) -> None:
    run, invoice = await lock_invoice(tx, number)
    require_standing(invoice)
    result, why = await _settle(tx, run, request)
    if result is Result.DUPLICATE:
        raise Refused(why)


async def mark_as_refunded(tx: Tx, number: str, request: Request, payment_id: int | None = None) -> None:
    """Records the refund of one payment, or without `payment_id` of all that are due on this invoice."""
    run, invoice = await lock_invoice(tx, number)
    query = sa.select(payments.c.id, payments.c.status).where(payments.c.checkout_id == invoice.checkout_id)
    named = [each for each in await tx.db.execute(query) if payment_id in (None, each.id)]
    if payment_id is not None and not named:
        raise NotFound(f"Invoice {number} has no such payment.")
    due = sorted(each.id for each in named if each.status == Result.REFUND_DUE)
    if not due:
        raise Refused(f"No refund is due {'on' if payment_id is None else 'for this payment of'} invoice {number}.")
    note = payments.c.note + f" {request.actor} has refunded it."
    await tx.db.execute(sa.update(payments).where(payments.c.id.in_(due)).values(status=Result.REFUNDED, note=note))
    await audit.record(tx.db, request.actor, "refund", run, request.reason, {"invoice": number, "payments": due})
    for page in (run.id, invoice.tenant_id):
        await run_store.announce(tx.db, page)


async def mark_as_same(tx: Tx, number: str, request: Request, payment_id: int) -> None:
    """Records that a payment from the webhook is the one that an operator had reported, so no refund is due."""
    run, invoice = await lock_invoice(tx, number)
    known = await tx.db.scalars(sa.select(payments.c.id).where(payments.c.checkout_id == invoice.checkout_id))
    if payment_id not in list(known):
        raise NotFound(f"Invoice {number} has no such payment.")
    if payment_id not in await possible_duplicates(tx.db, invoice.checkout_id):
        raise Refused(
            "This cannot be the same payment. That is possible for only one payment of the full amount, "
            "which is due a refund and arrived after the invoice had been marked as paid by hand."
        )
    note = f"{request.actor} confirmed that this is the payment that had been recorded by hand."
    await tx.db.execute(
        sa.update(payments).where(payments.c.id == payment_id).values(status=Result.DUPLICATE, note=note)
    )
    detail = {"invoice": number, "payments": [payment_id]}
    await audit.record(tx.db, request.actor, "same-payment", run, request.reason, detail)
    for page in (run.id, invoice.tenant_id):
        await run_store.announce(tx.db, page)


async def possible_duplicates(db: AsyncConnection, checkout_id: UUID) -> list[int]:
    """Returns the ids of the payments that could be the one that an operator reported by hand."""
    counted = await _payments_in_full(db, checkout_id)
    if not counted or counted[0].source == WEBHOOK or any(each.status == Result.DUPLICATE for each in counted):
        return []
    return [each.id for each in counted[1:] if each.status == Result.REFUND_DUE]


async def is_paid(db: AsyncConnection, checkout_id: UUID) -> bool:
    return any(each.status == Result.ACCEPTED for each in await _payments_in_full(db, checkout_id))


def require_standing(invoice: sa.Row[Any]) -> None:
    if invoice.voided_at or invoice.credit_note:
        raise Refused(f"Invoice {invoice.number} has been {'voided' if invoice.voided_at else 'credited'}.")


async def lock_invoice(tx: Tx, number: str) -> tuple[Run, sa.Row[Any]]:
    """Locks the run that issued an invoice, and returns both."""
    query = sa.select(invoices).where(invoices.c.number == number)
    found = (await tx.db.execute(query)).first() if number.isprintable() else None
    if not (found and (run := await lock_checkout(tx, found.checkout_id))):
        raise NotFound(f"There is no invoice {number[:40]!r}.")
    return run, (await tx.db.execute(query)).one()  # again, now that nothing can void it


async def flag_for_refund(
    db: AsyncConnection, tenant_id: UUID, why: str = "The run was undone.", checkout_id: UUID | None = None
) -> None:
    """Makes a refund due for the tenant's accepted payments, or only for that of one checkout."""
    accepted = (payments.c.tenant_id == tenant_id) & (payments.c.status == Result.ACCEPTED)
    if checkout_id:
        accepted &= payments.c.checkout_id == checkout_id
    await db.execute(sa.update(payments).where(accepted).values(status=Result.REFUND_DUE, note=why))


async def _payments_in_full(db: AsyncConnection, checkout_id: UUID) -> Sequence[sa.Row[Any]]:
    """Returns a checkout's payments of the amount that was due, oldest first."""
    counts = (payments.c.status != Result.REFUSED) & payments.c.is_in_full
    query = sa.select(payments).where(payments.c.checkout_id == checkout_id, counts)
    return (await db.execute(query.order_by(payments.c.id))).all()


async def _settle(tx: Tx, run: Run, request: Request, reference: str | None = None) -> tuple[Result, str]:
    """Records a payment as accepted or as due a refund, unless it is a duplicate.

    The run's lock puts an invoice's payments in order.
    """
    quote, checkout_id = records.quote_of(run), run.state["checkout_id"]
    earlier = await _payments_in_full(tx.db, checkout_id)
    if earlier and (reference is None or reference in [each.reference for each in earlier]):
        return Result.DUPLICATE, f"This invoice is paid already, as reported by {earlier[0].source}."
    voided_at = await tx.db.scalar(sa.select(invoices.c.voided_at).where(invoices.c.checkout_id == checkout_id))
    why = "The payment arrived after the invoice had been voided." if voided_at else _why_not_owed(run, earlier)
    result = Result.REFUND_DUE if why else Result.ACCEPTED
    row = {"status": result, "source": request.actor, "note": why, "reference": reference}
    await tx.db.execute(sa.insert(payments).values(**_of(run), amount=quote.total, currency=quote.currency, **row))
    if awaits_payment(run) and not why:
        await tx.apply(run, Signal(PAID, {"by": request.actor}))
    else:
        await run_store.announce(tx.db, run.id)
    await run_store.announce(tx.db, run.state["tenant_id"])
    await audit.record(tx.db, request.actor, "payment", run, request.reason, {"result": result, "step": run.step})
    if not why:
        await trial.convert(tx, UUID(run.state["tenant_id"]), request.actor, "Its invoice was paid.")
    return result, why


def _of(run: Run) -> dict[str, str]:
    return {name: run.state[name] for name in ("tenant_id", "checkout_id")}


def awaits_payment(run: Run) -> bool:
    """True if the run builds its tenant only after the payment."""
    return run.saga == records.PROVISION_TENANT and run.state["payment"] == "online" and TRIAL not in run.state


def _why_not_owed(run: Run, earlier: Sequence[sa.Row[Any]]) -> str:
    if not earlier:
        is_given_up = run.status in (UNDOING | FINAL if awaits_payment(run) else {*UNDOING, RunStatus.COMPENSATED})
        return "The payment arrived after the run had been given up." if is_given_up else ""
    if earlier[0].source != WEBHOOK and len(earlier) == 1:
        return f"{earlier[0].source} had already marked the invoice as paid, so this may be the same payment."
    return "A second payment arrived after the invoice had been paid."


async def _refuse(tx: Tx, run: Run, why: str) -> None:
    new = insert(payments).values(**_of(run), status=Result.REFUSED, source=WEBHOOK, note=why)
    again = {"times": payments.c.times + 1, "at": sa.func.now()}
    refused = sa.text("status = 'refused'")
    await tx.db.execute(
        new.on_conflict_do_update(index_elements=["checkout_id", "note"], index_where=refused, set_=again)
    )
    await run_store.announce(tx.db, run.id)


async def lock_checkout(tx: Tx, checkout_id: UUID) -> Run | None:
    """Locks and returns the checkout's run."""
    run_id = await run_id_of(tx.db, checkout_id)
    return await tx.lock(run_id) if run_id else None


async def run_id_of(db: AsyncConnection, checkout_id: UUID) -> UUID | None:
    """Returns the id of the checkout's run: that of the order, or of the change that issued the invoice."""
    change: UUID | None = await db.scalar(sa.select(invoices.c.run_id).where(invoices.c.checkout_id == checkout_id))
    if change:
        return change
    tenant = await records.find(db, checkout_id=checkout_id)
    run = tenant and await records.provisioning_run(db, tenant.id)
    return run.id if run and "price" in run.state else None
