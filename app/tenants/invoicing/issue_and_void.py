"""Issuing an invoice, and voiding or crediting it, inside the caller's transaction."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.saga.commit import Commit
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.tenants import records
from app.tenants.price import Line, Quote
from app.tenants.tables import counters, invoice_lines, invoices, payments, tenants


@dataclass(frozen=True)
class Invoice(Resource):
    """The tenant's first invoice. An undo voids or credits it."""

    needs_undo = True

    db: AsyncEngine
    tenant_id: UUID
    owner_id: UUID
    billed_to: str
    quote: Quote

    def describe(self) -> str:
        return f"One invoice to {self.billed_to}"

    async def record(self, tx: Commit) -> Json:
        if (number := await _invoice_number(tx.db, self.tenant_id)) is None:
            checkout_id = (await records.by_id(tx.db, self.tenant_id)).checkout_id
            quote = self.quote.model_copy(update={"package": None})  # the subscription adds that line
            number = await issue(tx.db, self.tenant_id, checkout_id, self.billed_to, quote, owner_id=self.owner_id)
        return {"invoice_number": number}

    async def unrecord(self, tx: Commit) -> None:
        await reverse_invoice(tx.db, self.tenant_id)

    async def preview_undo(self) -> list[Consequence]:
        async with self.db.connect() as db:
            number, paid = await _standing_invoice(db, self.tenant_id), await _is_paid(db, self.tenant_id)
        why = "It was paid, so it gets a credit note, and a refund is due." if paid else "It is voided, never deleted."
        return [Consequence(Fate.KEPT, f"Invoice {number}", why)] if number else []


async def issue(
    db: AsyncConnection,
    tenant_id: UUID,
    checkout_id: UUID,
    billed_to: str,
    quote: Quote,
    run_id: UUID | None = None,
    owner_id: UUID | None = None,
) -> str:
    """Issues an invoice, and returns its number. By default it names the tenant's owner."""
    number = await _next_number(db, "INV")
    owner = owner_id or sa.select(tenants.c.owner_id).where(tenants.c.id == tenant_id).scalar_subquery()
    ids = {"tenant_id": tenant_id, "checkout_id": checkout_id, "run_id": run_id, "owner_id": owner}
    terms = {"billed_to": billed_to, "currency": quote.currency, "vat_percent": quote.vat_percent}
    await db.execute(sa.insert(invoices).values(number=number, **ids, **terms))
    for position, line in enumerate(quote.lines, start=1):
        await add_line(db, number, position, line)
    return number


async def reverse_invoice(db: AsyncConnection, tenant_id: UUID) -> None:
    """Issues a credit note for the tenant's invoice if it was paid, and otherwise voids it.

    This is for a tenant that was never delivered, and so has only one invoice.
    """
    if number := await _standing_invoice(db, tenant_id):
        await (credit if await _is_paid(db, tenant_id) else void)(db, number)


async def void_unpaid(db: AsyncConnection, tenant_id: UUID) -> None:
    """Voids each of the tenant's invoices that nobody has paid."""
    paid = sa.exists().where(payments.c.checkout_id == invoices.c.checkout_id, payments.c.status == "accepted")
    await db.execute(sa.update(invoices).where(is_standing(tenant_id), ~paid).values(voided_at=sa.func.now()))


async def void(db: AsyncConnection, number: str) -> None:
    await db.execute(sa.update(invoices).where(invoices.c.number == number).values(voided_at=sa.func.now()))


async def credit(db: AsyncConnection, number: str) -> str:
    """Issues a credit note for the whole invoice, and returns its number."""
    note = await _next_number(db, "CN")
    credited = sa.update(invoices).values(credit_note=note, credited_at=sa.func.now())
    await db.execute(credited.where(invoices.c.number == number))
    return note


def is_standing(tenant_id: UUID) -> sa.ColumnElement[bool]:
    """The condition for the tenant's invoices that are neither voided nor credited."""
    return (invoices.c.tenant_id == tenant_id) & invoices.c.voided_at.is_(None) & invoices.c.credit_note.is_(None)


async def _standing_invoice(db: AsyncConnection, tenant_id: UUID) -> str | None:
    number: str | None = await db.scalar(sa.select(invoices.c.number).where(is_standing(tenant_id)))
    return number


async def _invoice_number(db: AsyncConnection, tenant_id: UUID) -> str | None:
    number: str | None = await db.scalar(sa.select(invoices.c.number).where(invoices.c.tenant_id == tenant_id))
    return number


async def _is_paid(db: AsyncConnection, tenant_id: UUID) -> bool:
    paid = sa.exists().where(payments.c.tenant_id == tenant_id, payments.c.status != "refused", payments.c.is_in_full)
    return bool(await db.scalar(sa.select(paid)))


async def add_line(db: AsyncConnection, number: str, position: int, line: Line) -> None:
    new = insert(invoice_lines).values(invoice=number, position=position, **line.model_dump())
    await db.execute(new.on_conflict_do_nothing())


async def _next_number(db: AsyncConnection, prefix: str) -> str:
    """Returns the next number, such as INV-2026-000042. Numbers have no gaps, and start again each year."""
    name = sa.func.concat(f"{prefix}-", sa.func.to_char(sa.func.timezone("UTC", sa.func.now()), "YYYY"))
    counted = insert(counters).values(name=name, value=1)
    counted = counted.on_conflict_do_update("counters_pkey", set_={"value": counters.c.value + 1})
    series, value = (await db.execute(counted.returning(counters.c.name, counters.c.value))).one()
    return f"{series}-{value:06}"
