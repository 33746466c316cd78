"""Reading invoices and payments."""

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.errors import NotFound
from app.tenants.tables import invoice_lines, invoices, owners, payments, tenants

STATUSES = ("issued", "paid", "void", "credited", "refund_due", "refunded")


@dataclass(frozen=True)
class Payment:
    """A recorded payment for an invoice."""

    status: str
    source: str
    amount: Decimal | None
    currency: str | None
    note: str
    times: int
    at: datetime
    id: int | None = None
    reference: str | None = None  # the provider's name for it


def _was(status: str) -> sa.Exists:
    return sa.exists().where(payments.c.checkout_id == invoices.c.checkout_id, payments.c.status == status)


_status = sa.case(
    (_was("refund_due"), "refund_due"),
    (invoices.c.voided_at.is_not(None), "void"),
    (_was("accepted"), "paid"),
    (invoices.c.credit_note.is_not(None), "refunded"),
    else_="issued",
)
# What the list can be filtered by. Several can be true of one invoice, such as a paid one whose second payment was
# refunded. `_status` is the one that matters most.
_FILTERS = {
    "issued": ~_was("accepted") & invoices.c.voided_at.is_(None) & invoices.c.credit_note.is_(None),
    "paid": _was("accepted"),
    "void": invoices.c.voided_at.is_not(None),
    "credited": invoices.c.credit_note.is_not(None),
    "refund_due": _was("refund_due"),
    "refunded": _was("refunded"),
}
_total = sa.select(sa.func.sum(invoice_lines.c.net + invoice_lines.c.vat)).where(
    invoice_lines.c.invoice == invoices.c.number
)
_select = sa.select(
    invoices,
    _status.label("status"),
    *(condition.label(f"is_{name}") for name, condition in _FILTERS.items()),
    _total.scalar_subquery().label("total"),
    tenants.c.subdomain,
    tenants.c.payment,
    tenants.c.released_at,
    tenants.c.run_id.label("latest_run_id"),
    owners.c.email,
).select_from(
    invoices.join(tenants, tenants.c.id == invoices.c.tenant_id).join(owners, owners.c.id == invoices.c.owner_id)
)


async def listed(db: AsyncConnection, status: str, after: str) -> Page:
    numbers = sa.select(invoices.c.number)
    paid = numbers.join(payments, payments.c.checkout_id == invoices.c.checkout_id)
    among = {  # each of these can be rare, and is found through an index
        "void": numbers.where(_FILTERS["void"]),
        "credited": numbers.where(_FILTERS["credited"]),
        "paid": paid.where(payments.c.status == "accepted"),
        "refund_due": paid.where(payments.c.status == "refund_due"),
        "refunded": paid.where(payments.c.status == "refunded"),
    }
    query = _select.where(_FILTERS.get(status, sa.false())) if status else _select
    return await page_of(db, query, invoices.c.issued_at, invoices.c.number, after, among=among.get(status))


async def by_number(db: AsyncConnection, number: str) -> sa.Row[Any]:
    row = (await db.execute(_select.where(invoices.c.number == number))).first() if number.isprintable() else None
    if row is None:
        raise NotFound(f"There is no invoice {number[:40]!r}.")
    return row


async def of_tenant(db: AsyncConnection, tenant_id: UUID) -> sa.Row[Any] | None:
    return (await db.execute(_select.where(invoices.c.tenant_id == tenant_id))).first()


async def of_tenants(db: AsyncConnection, tenant_ids: list[UUID]) -> list[sa.Row[Any]]:
    return list(
        await db.execute(_select.where(invoices.c.tenant_id.in_(tenant_ids)).order_by(invoices.c.issued_at.desc()))
    )


async def lines_of(db: AsyncConnection, number: str) -> list[sa.Row[Any]]:
    query = sa.select(invoice_lines).where(invoice_lines.c.invoice == number)
    return list(await db.execute(query.order_by(invoice_lines.c.position)))


async def payments_of(db: AsyncConnection, tenant_id: UUID, checkout_id: UUID | str | None = None) -> list[Payment]:
    """Returns up to 50 payments of a tenant or a checkout, newest first.

    Those that are due a refund are the last to be left out.
    """
    columns = [payments.c[name] for name in Payment.__annotations__]
    which = payments.c.checkout_id == checkout_id if checkout_id else payments.c.tenant_id == tenant_id
    query = sa.select(*columns).where(which).order_by(payments.c.status != "refund_due", payments.c.at.desc()).limit(50)
    return sorted((Payment(*row) for row in await db.execute(query)), key=lambda each: each.at, reverse=True)
