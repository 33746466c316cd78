"""Invoices."""

from collections.abc import Mapping
from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.queries import invoices
from app.saga.errors import Invalid, NotFound
from app.saga.storage import run_store
from app.tenants.invoicing import payments, reversal
from app.web.api.invoices import mark, mark_refunded, mark_same
from app.web.api.paging import one_of
from app.web.http import Req, form, query, reason_in, tenantry_of
from app.web.respond import page, redirect
from app.web.security import REPAIR, VIEW, asked_by

_REVERSALS = ("void", "credit")
_DONE = {
    "mark-paid": "The payment was recorded.",
    "mark-refunded": "The refund was recorded.",
    "void": "The invoice was voided.",
    "credit": "A credit note was issued.",
}


@get("/invoices", opt=VIEW)
async def invoice_list(request: Req) -> Response[Any]:
    status = one_of(request, "status", invoices.STATUSES)
    async with tenantry_of(request).db.connect() as db:
        found = await invoices.listed(db, status, query(request, "after"))
    return page(request, "invoices/list.html", page=found, chosen=status, statuses=invoices.STATUSES)


@get("/invoices/{number:str}", opt=VIEW)
async def invoice_page(request: Req, number: FromPath[str]) -> Response[Any]:
    return page(request, "invoices/invoice.html", **await _read(request, number))


@get("/invoices/{number:str}/{how:str}", opt=REPAIR)
async def confirm_reversal(request: Req, number: FromPath[str], how: FromPath[str]) -> Response[Any]:
    if how not in _REVERSALS:
        raise NotFound("There is no such action.")
    return await _confirmation(request, number, how, {}, {})


@post("/invoices/{number:str}/{how:str}", opt=REPAIR)
async def mark_invoice(request: Req, number: FromPath[str], how: FromPath[str]) -> Response[Any]:
    values = await form(request)
    try:
        invoice = await mark(tenantry_of(request).engine, number, how, asked_by(request, reason_in(values)))
    except Invalid as error:
        if how not in _REVERSALS:
            raise
        return await _confirmation(request, number, how, values, error.errors)
    return redirect(request, f"/invoices/{invoice.number}", _DONE[how])


@post("/invoices/{number:str}/payments/{payment_id:int}/mark-refunded", opt=REPAIR)
async def mark_payment(request: Req, number: FromPath[str], payment_id: FromPath[int]) -> Response[Any]:
    asked = asked_by(request, reason_in(await form(request)))
    invoice = await mark_refunded(tenantry_of(request).engine, number, payment_id, asked)
    more = " Another payment is still due a refund." if invoice.status == "refund_due" else ""
    return redirect(request, f"/invoices/{invoice.number}", f"The refund was recorded.{more}")


@post("/invoices/{number:str}/payments/{payment_id:int}/mark-same", opt=REPAIR)
async def mark_same_payment(request: Req, number: FromPath[str], payment_id: FromPath[int]) -> Response[Any]:
    asked = asked_by(request, reason_in(await form(request)))
    invoice = await mark_same(tenantry_of(request).engine, number, payment_id, asked)
    return redirect(request, f"/invoices/{invoice.number}", "The two reports were recorded as one payment.")


async def _confirmation(
    request: Req, number: str, how: str, values: Mapping[str, str], errors: Mapping[str, str]
) -> Response[Any]:
    context = await _read(request, number) | {"how": how, "values": values, "errors": errors}
    return page(request, "invoices/reverse.html", 422 if errors else 200, **context)


async def _read(request: Req, number: str) -> dict[str, Any]:
    async with tenantry_of(request).engine.snapshot() as db:
        invoice = await invoices.by_number(db, number)
        run_id = await payments.run_id_of(db, invoice.checkout_id)
        return {
            "invoice": invoice,
            "lines": await invoices.lines_of(db, number),
            "payments": await invoices.payments_of(db, invoice.tenant_id, invoice.checkout_id),
            "possible_duplicates": await payments.possible_duplicates(db, invoice.checkout_id),
            "issuing_run_id": run_id,
            "why_not_yet": reversal.why_not_yet(await run_store.load(db, run_id)) if run_id else None,
        }


routes = [invoice_list, invoice_page, confirm_reversal, mark_invoice, mark_payment, mark_same_payment]
