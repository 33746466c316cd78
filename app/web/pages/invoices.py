"""Invoices."""

from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.queries import invoices
from app.web.api.invoices import mark, mark_refunded
from app.web.http import Req, form, query, reason_in, tenantry_of
from app.web.respond import page, redirect
from app.web.security import REPAIR, VIEW, asked_by


@get("/invoices", opt=VIEW)
async def invoice_list(request: Req) -> Response[Any]:
    status = query(request, "status")
    async with tenantry_of(request).db.connect() as db:
        found = await invoices.listed(db, status, query(request, "after"))
    return page(request, "invoices/list.html", page=found, chosen=status, statuses=invoices.STATUSES)


@get("/invoices/{number:str}", opt=VIEW)
async def invoice_page(request: Req, number: FromPath[str]) -> Response[Any]:
    async with tenantry_of(request).engine.snapshot() as db:
        invoice = await invoices.by_number(db, number)
        lines, payments = (
            await invoices.lines_of(db, number),
            await invoices.payments_of(db, invoice.tenant_id, invoice.checkout_id),
        )
    return page(request, "invoices/invoice.html", invoice=invoice, lines=lines, payments=payments)


@post("/invoices/{number:str}/{how:str}", opt=REPAIR)
async def mark_invoice(request: Req, number: FromPath[str], how: FromPath[str]) -> Response[Any]:
    asked = asked_by(request, reason_in(await form(request)))
    invoice = await mark(tenantry_of(request).engine, number, how, asked)
    return redirect(request, f"/invoices/{invoice.number}", "It is on record.")


@post("/invoices/{number:str}/payments/{payment_id:int}/mark-refunded", opt=REPAIR)
async def mark_payment(request: Req, number: FromPath[str], payment_id: FromPath[int]) -> Response[Any]:
    asked = asked_by(request, reason_in(await form(request)))
    invoice = await mark_refunded(tenantry_of(request).engine, number, payment_id, asked)
    more = " Another payment is still due a refund." if invoice.status == "refund_due" else ""
    return redirect(request, f"/invoices/{invoice.number}", f"The refund is on record.{more}")


routes = [invoice_list, invoice_page, mark_invoice, mark_payment]
