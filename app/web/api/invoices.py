"""What an operator knows of money that moved outside Tenantry."""

from dataclasses import dataclass
from typing import Any

from litestar import post
from litestar.params import FromPath

from app.queries import invoices
from app.saga.errors import NotFound
from app.saga.operating.actions import Request
from app.saga.running.engine import Engine
from app.tenants.invoicing import payments
from app.web.api.runs import operator_request
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, tenantry_of
from app.web.security import REPAIR

MARKS = {"mark-paid": payments.mark_invoice_as_paid, "mark-refunded": payments.mark_as_refunded}


@dataclass
class Marked:
    number: str
    status: str


async def mark(engine: Engine, number: str, how: str, request: Request) -> Any:
    if how not in MARKS:
        raise NotFound("There is no such action.")
    async with engine.transaction() as tx:
        await MARKS[how](tx, number, request)
        return await invoices.by_number(tx.db, number)


@post(
    "/api/invoices/{number:str}/{how:str}",
    opt=REPAIR,
    status_code=200,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def mark_invoice(request: Req, number: FromPath[str], how: FromPath[str]) -> Marked:
    """`mark-paid`, or `mark-refunded` for all that is due on it."""
    invoice = await mark(tenantry_of(request).engine, number, how, await operator_request(request))
    return Marked(invoice.number, invoice.status)


routes = [mark_invoice]
