"""Online payments: from the provider's webhook, or an operator's word. A tenant is paid for at most once."""

from decimal import Decimal
from enum import StrEnum
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga import audit, store
from app.saga.actions import Request
from app.saga.engine import Tx
from app.saga.errors import NotFound, Refused
from app.saga.run import Run, Signal
from app.saga.status import FINAL, UNDOING
from app.tenants import records
from app.tenants.money import money
from app.tenants.provision.invoice import PAYMENT
from app.tenants.tables import payments

WEBHOOK = "webhook"


class Result(StrEnum):
    ACCEPTED = "accepted"
    REFUND_DUE = "refund_due"
    REFUSED = "refused"
    DUPLICATE = "duplicate"


async def take_notice(tx: Tx, checkout_id: UUID, amount: Decimal, currency: str) -> tuple[Result, str]:
    """A notice whose signature is good. Returns what came of it, and why."""
    run = await _run_of(tx, checkout_id)
    if run is None:
        raise NotFound(f"There is no checkout {checkout_id}.")
    quote = records.quote_of(run)
    if (amount, currency) != (quote.total, quote.currency):
        paid, due = f"{amount:f} {currency}", money(quote.total, quote.currency)
        why = f"The payment was {paid}, but {due} is due."
        await _refuse(tx, run, why)
        return Result.REFUSED, why
    return await _settle(tx, run, Request(WEBHOOK))


async def note_bad_signature(tx: Tx, checkout_id: UUID) -> None:
    """Shown on the run, so that a wrong secret is noticed. Nothing else in the notice is trusted."""
    if run := await _run_of(tx, checkout_id):
        await _refuse(tx, run, "The webhook’s signature was wrong or too old.")


async def mark_as_paid(tx: Tx, run: Run, request: Request) -> Result:
    """The run is locked by the caller."""
    result, why = await _settle(tx, run, request)
    if result in (Result.DUPLICATE, Result.REFUSED):
        raise Refused(why)
    return result


async def flag_for_refund(db: AsyncConnection, tenant_id: UUID) -> None:
    accepted = (payments.c.tenant_id == tenant_id) & (payments.c.status == Result.ACCEPTED)
    await db.execute(sa.update(payments).where(accepted).values(status=Result.REFUND_DUE, note="The run was undone."))


async def _settle(tx: Tx, run: Run, request: Request) -> tuple[Result, str]:
    if run.state["payment"] != "online":
        return Result.REFUSED, "This tenant pays offline, so its run waits for no payment."
    late = run.status in UNDOING | FINAL
    result = Result.REFUND_DUE if late else Result.ACCEPTED
    why = "It came after the run was given up." if late else ""
    quote = records.quote_of(run)
    row = {
        "status": result,
        "source": request.actor,
        "amount": quote.total,
        "currency": quote.currency,
        "note": why,
    }
    new = insert(payments).values(tenant_id=run.state["tenant_id"], **row).on_conflict_do_nothing()
    if not (await tx.db.execute(new.returning(payments.c.id))).first():
        paid = (payments.c.tenant_id == run.state["tenant_id"]) & (payments.c.status != Result.REFUSED)
        source = await tx.db.scalar(sa.select(payments.c.source).where(paid))
        return Result.DUPLICATE, f"This invoice is paid already, as reported by {source}."
    if late:
        await store.announce(tx.db, run.id)
    else:
        await tx.apply(run, Signal(PAYMENT.signal, {"by": request.actor}))
    await audit.record(tx.db, request.actor, "payment", run, request.reason, {"result": result, "step": run.step})
    return result, why


async def _refuse(tx: Tx, run: Run, why: str) -> None:
    new = insert(payments).values(tenant_id=run.state["tenant_id"], status=Result.REFUSED, source=WEBHOOK, note=why)
    again = {"times": payments.c.times + 1, "at": sa.func.now()}
    await tx.db.execute(new.on_conflict_do_update("payments_tenant_id_status_note_key", set_=again))
    await store.announce(tx.db, run.id)


async def _run_of(tx: Tx, checkout_id: UUID) -> Run | None:
    tenant = await records.find(tx.db, checkout_id=checkout_id)
    run = tenant and await records.provisioning_run(tx.db, tenant.id)
    return await tx.lock(run.id) if run else None
