"""An operator's reversal of an invoice: an unpaid one is voided, and a paid one is credited."""

from app.saga.errors import Invalid, Refused
from app.saga.operating.actions import Request
from app.saga.run import Run
from app.saga.running.engine import Tx
from app.saga.status import FINAL
from app.saga.storage import audit, run_store
from app.tenants import records
from app.tenants.invoicing import issue_and_void, payments


async def void(tx: Tx, number: str, request: Request) -> None:
    run = await _lock(tx, number, request)
    if await payments.is_paid(tx.db, run.state["checkout_id"]):
        raise Refused(f"Invoice {number} has been paid, so it cannot be voided. Credit it instead.")
    await issue_and_void.void(tx.db, number)
    await audit.record(tx.db, request.actor, "void-invoice", run, request.reason, {"invoice": number})
    await run_store.announce(tx.db, run.state["tenant_id"])


async def credit(tx: Tx, number: str, request: Request) -> None:
    run = await _lock(tx, number, request)
    if not await payments.is_paid(tx.db, run.state["checkout_id"]):
        raise Refused(f"Invoice {number} has not been paid, so there is nothing to credit. Void it instead.")
    note = await issue_and_void.credit(tx.db, number)
    why = f"Credit note {note} reversed the invoice."
    await payments.flag_for_refund(tx.db, run.state["tenant_id"], why, run.state["checkout_id"])
    detail = {"invoice": number, "credit_note": note}
    await audit.record(tx.db, request.actor, "credit-invoice", run, request.reason, detail)
    await run_store.announce(tx.db, run.state["tenant_id"])


def why_not_yet(run: Run) -> str | None:
    """Says why the invoice that this run issued cannot be reversed yet.

    A run that has not ended may still add a line to its invoice, mail it, or wait for its payment.
    """
    if run.status in FINAL:
        return None
    if run.saga == records.PROVISION_TENANT:
        return (
            "The order’s run has not ended, and still uses this invoice. "
            "To call off the order, compensate that run, which also voids or credits the invoice."
        )
    return "The run that issued this invoice has not ended. The invoice can be voided or credited once it has."


async def _lock(tx: Tx, number: str, request: Request) -> Run:
    """Locks and returns the run of an invoice that can be reversed. A payment takes the same lock."""
    run, invoice = await payments.lock_invoice(tx, number)
    payments.require_standing(invoice)
    if reason := why_not_yet(run):
        raise Refused(reason)
    if not request.reason:
        raise Invalid({"reason": "Is required."})
    return run
