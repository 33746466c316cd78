"""The owner, the invoice and the subscription: rows that are written inside a step's commit."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.saga.engine import Tx
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.tenants.money import Line, Quote
from app.tenants.tables import counters, invoice_lines, invoices, owners, payments, subscriptions, tenants


@dataclass(frozen=True)
class Owner(Resource):
    needs_undo = True

    db: AsyncEngine
    tenant_id: UUID
    email: str
    name: str
    phone: str | None

    def describe(self) -> str:
        return f"Owner {self.email} on record"

    async def record(self, tx: Tx) -> Json:
        new = insert(owners).values(email=self.email, name=self.name, phone=self.phone)
        # The update changes nothing, but locks the row against another tenant's undo.
        either = new.on_conflict_do_update("owners_email_key", set_={"email": self.email})
        owner_id = await tx.db.scalar(either.returning(owners.c.id))
        await tx.db.execute(sa.update(tenants).where(tenants.c.id == self.tenant_id).values(owner_id=owner_id))
        return {"owner_id": str(owner_id)}

    async def unrecord(self, tx: Tx) -> None:
        await tx.db.execute(sa.select(owners.c.id).where(owners.c.email == self.email).with_for_update())
        await tx.db.execute(sa.update(tenants).where(tenants.c.id == self.tenant_id).values(owner_id=None))
        await tx.db.execute(sa.delete(owners).where(owners.c.email == self.email, ~self._needed()))

    async def preview_undo(self) -> list[Consequence]:
        async with self.db.connect() as db:
            needed = await db.scalar(sa.select(self._needed()).where(owners.c.email == self.email))
        if needed:
            return [Consequence(Fate.KEPT, self.describe(), "An invoice or another tenant names this owner.")]
        return [] if needed is None else [Consequence(Fate.REMOVED, self.describe())]

    def _needed(self) -> sa.ColumnElement[bool]:
        others = sa.exists().where(tenants.c.owner_id == owners.c.id, tenants.c.id != self.tenant_id)
        return others.correlate(owners) | sa.exists().where(invoices.c.owner_id == owners.c.id).correlate(owners)


@dataclass(frozen=True)
class Invoice(Resource):
    needs_undo = True

    db: AsyncEngine
    tenant_id: UUID
    owner_id: UUID
    billed_to: str
    quote: Quote

    def describe(self) -> str:
        return f"One invoice to {self.billed_to}"

    async def record(self, tx: Tx) -> Json:
        number = await _invoice_number(tx.db, self.tenant_id)
        if number is None:
            number = await _next_number(tx.db, "INV")
            await tx.db.execute(
                sa.insert(invoices).values(
                    number=number,
                    tenant_id=self.tenant_id,
                    owner_id=self.owner_id,
                    billed_to=self.billed_to,
                    currency=self.quote.currency,
                    vat_percent=self.quote.vat_percent,
                )
            )
            await _add_line(tx.db, number, 1, self.quote.setup)
        return {"invoice_number": number}

    async def unrecord(self, tx: Tx) -> None:
        await reverse_invoice(tx.db, self.tenant_id)

    async def preview_undo(self) -> list[Consequence]:
        async with self.db.connect() as db:
            number, paid = await _invoice_number(db, self.tenant_id), await _is_paid(db, self.tenant_id)
        why = "It was paid, so it gets a credit note, flagged “refund due”." if paid else "It is voided, never deleted."
        return [Consequence(Fate.KEPT, f"Invoice {number}", why)] if number else []


@dataclass(frozen=True)
class Subscription(Resource):
    needs_undo = True

    tenant_id: UUID
    package: str
    invoice_number: str
    line: Line

    def describe(self) -> str:
        return f"Subscription to the {self.line.description}"

    async def record(self, tx: Tx) -> Json:
        new = insert(subscriptions).values(tenant_id=self.tenant_id, package=self.package)
        await tx.db.execute(new.on_conflict_do_nothing())
        await _add_line(tx.db, self.invoice_number, 2, self.line)
        return {}

    async def unrecord(self, tx: Tx) -> None:
        await cancel_subscription(tx.db, self.tenant_id)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "It is cancelled.")]


async def reverse_invoice(db: AsyncConnection, tenant_id: UUID) -> None:
    """A credit note if it was paid. Otherwise it is voided."""
    standing = (invoices.c.tenant_id == tenant_id) & invoices.c.voided_at.is_(None) & invoices.c.credit_note.is_(None)
    if not await db.scalar(sa.select(sa.exists().where(standing))):
        return
    if await _is_paid(db, tenant_id):
        change = {"credit_note": await _next_number(db, "CN"), "credited_at": sa.func.now()}
    else:
        change = {"voided_at": sa.func.now()}
    await db.execute(sa.update(invoices).where(standing).values(change))


async def cancel_subscription(db: AsyncConnection, tenant_id: UUID) -> None:
    running = (subscriptions.c.tenant_id == tenant_id) & subscriptions.c.cancelled_at.is_(None)
    await db.execute(sa.update(subscriptions).where(running).values(cancelled_at=sa.func.now()))


async def _invoice_number(db: AsyncConnection, tenant_id: UUID) -> str | None:
    number: str | None = await db.scalar(sa.select(invoices.c.number).where(invoices.c.tenant_id == tenant_id))
    return number


async def _is_paid(db: AsyncConnection, tenant_id: UUID) -> bool:
    paid = sa.exists().where(payments.c.tenant_id == tenant_id, payments.c.status != "refused")
    return bool(await db.scalar(sa.select(paid)))


async def _add_line(db: AsyncConnection, number: str, position: int, line: Line) -> None:
    new = insert(invoice_lines).values(invoice=number, position=position, **line.model_dump())
    await db.execute(new.on_conflict_do_nothing())


async def _next_number(db: AsyncConnection, prefix: str) -> str:
    """Such as INV-2026-000042: without gaps, and starting again each year."""
    name = sa.func.concat(f"{prefix}-", sa.func.to_char(sa.func.timezone("UTC", sa.func.now()), "YYYY"))
    counted = insert(counters).values(name=name, value=1)
    counted = counted.on_conflict_do_update("counters_pkey", set_={"value": counters.c.value + 1})
    series, value = (await db.execute(counted.returning(counters.c.name, counters.c.value))).one()
    return f"{series}-{value:06}"
