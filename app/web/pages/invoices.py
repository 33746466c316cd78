"""Invoices."""

from typing import Any

from litestar import Response, get
from litestar.params import FromPath

from app.queries import invoices
from app.web.http import Req, query, tenantry_of
from app.web.respond import page
from app.web.security import VIEW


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
            await invoices.payments_of(db, invoice.tenant_id),
        )
    return page(request, "invoices/invoice.html", invoice=invoice, lines=lines, payments=payments)


routes = [invoice_list, invoice_page]
