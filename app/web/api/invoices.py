"""Reading an invoice, reversing it, and recording money that moved outside Tenantry."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from litestar import get, post
from litestar.params import FromPath

from app.queries import invoices
from app.saga.errors import NotFound
from app.saga.operating.actions import Request
from app.saga.running.engine import Engine
from app.tenants.invoicing import payments, reversal
from app.web.api.runs import operator_request
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, tenantry_of
from app.web.security import REPAIR, VIEW

MARKS = {
    "mark-paid": payments.mark_invoice_as_paid,
    "mark-refunded": payments.mark_as_refunded,
    "void": reversal.void,
    "credit": reversal.credit,
}


@dataclass
class Marked:
    number: str
    status: str


@dataclass
class Invoice:
    number: str
    status: str
    payments: list[invoices.Payment]
    voided_at: datetime | None = None
    credit_note: str | None = None


async def mark(engine: Engine, number: str, how: str, request: Request) -> Any:
    if how not in MARKS:
        raise NotFound("There is no such action.")
    async with engine.transaction() as tx:
        await MARKS[how](tx, number, request)
        return await invoices.by_number(tx.db, number)


async def mark_refunded(engine: Engine, number: str, payment_id: int, request: Request) -> Any:
    async with engine.transaction() as tx:
        await payments.mark_as_refunded(tx, number, request, payment_id)
        return await invoices.by_number(tx.db, number)


async def mark_same(engine: Engine, number: str, payment_id: int, request: Request) -> Any:
    async with engine.transaction() as tx:
        await payments.mark_as_same(tx, number, request, payment_id)
        return await invoices.by_number(tx.db, number)


@get("/api/invoices/{number:str}", opt=VIEW, responses=errors(404))
async def get_invoice(request: Req, number: FromPath[str]) -> Invoice:
    """An invoice's status and its payments, each with the id that names it in a refund."""
    async with tenantry_of(request).engine.snapshot() as db:
        invoice = await invoices.by_number(db, number)
        found = await invoices.payments_of(db, invoice.tenant_id, invoice.checkout_id)
    return Invoice(invoice.number, invoice.status, found, invoice.voided_at, invoice.credit_note)


@post(
    "/api/invoices/{number:str}/{how:str}",
    opt=REPAIR,
    status_code=200,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def mark_invoice(request: Req, number: FromPath[str], how: FromPath[str]) -> Marked:
    """`mark-paid` records a payment, and `mark-refunded` the refund of all that is due.

    `void` cancels an unpaid invoice. `credit` issues a credit note for a paid one, and its refund is then due. Both
    need a `reason`.
    """
    invoice = await mark(tenantry_of(request).engine, number, how, await operator_request(request))
    return Marked(invoice.number, invoice.status)


@post(
    "/api/invoices/{number:str}/payments/{payment_id:int}/mark-refunded",
    opt=REPAIR,
    status_code=200,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def mark_payment(request: Req, number: FromPath[str], payment_id: FromPath[int]) -> Marked:
    """Records that this one payment was refunded. Any other stays due."""
    invoice = await mark_refunded(tenantry_of(request).engine, number, payment_id, await operator_request(request))
    return Marked(invoice.number, invoice.status)


@post(
    "/api/invoices/{number:str}/payments/{payment_id:int}/mark-same",
    opt=REPAIR,
    status_code=200,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def mark_same_payment(request: Req, number: FromPath[str], payment_id: FromPath[int]) -> Marked:
    """Records that this payment is the one for which the invoice was marked as paid by hand. No refund is then due."""
    invoice = await mark_same(tenantry_of(request).engine, number, payment_id, await operator_request(request))
    return Marked(invoice.number, invoice.status)


routes = [get_invoice, mark_invoice, mark_payment, mark_same_payment]
