"""Checks a file against the tenants that exist, and starts its new rows as a batch."""

import asyncio
from dataclasses import replace
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from app.blueprint.model import Blueprint
from app.saga.errors import Invalid, NotFound, Refused
from app.saga.operating import batches
from app.saga.operating.actions import Request
from app.saga.run import Json
from app.saga.running.engine import Engine, Tx
from app.tenants import intake, placement, records
from app.tenants.importing.reading import ParsedFile, Row, read_file
from app.tenants.order import Order, parse_order
from app.tenants.tables import uploads

KIND = "import"
KEPT_FOR = timedelta(days=1)


async def preview(engine: Engine, data: bytes, encoding: str = "", sheet: str = "") -> ParsedFile:
    blueprint = engine.services.blueprint
    reading = await asyncio.to_thread(read_file, data, blueprint, encoding, sheet)
    new = [row for row in reading.rows if row.status == "new"]
    async with engine.db.connect() as db:
        existing = await records.live_among(db, [row.values["subdomain"] for row in new])
        subdomains = await intake.subdomains_by_customer(db, [row.values["owner_email"] for row in new])
    seen = {customer: f"The tenant {subdomain}" for customer, subdomain in subdomains.items()}
    for row in new:
        if tenant := existing.get(row.values["subdomain"]):
            row.errors = _differences(tenant.order, row, reading.columns, blueprint)
            row.status = "invalid" if row.errors else "exists"
        elif errors := placement.why_closed(engine.services.cells, row.values.get("cell")):
            row.status, row.errors = "invalid", errors
        elif (customer := intake.customer_of(row.values)) in seen:
            row.warning = f"{seen[customer]} has the same company name and owner."
        else:
            seen[customer] = f"Line {row.line}"
    return reading


def _differences(existing: Order, row: Row, columns: list[str], blueprint: Blueprint) -> dict[str, str]:
    """Returns the errors of a row that differs from the existing tenant. Only the file's columns are compared."""
    default = next(iter(blueprint.mail.language_names))
    ours, theirs = (
        replace(each, language=each.language or default)
        for each in (existing.with_defaults(blueprint), parse_order(row.values, blueprint))
    )
    differing, values = [name for name in ours.differences_from(theirs) if name in columns], ours.flat()
    if not differing:
        return {}
    return intake.Taken(existing.subdomain).errors | {
        name: f"The existing tenant has “{values[name]}”." if values.get(name) else "The existing tenant has none."
        for name in differing
    }


async def start(engine: Engine, reading: ParsedFile, name: str, request: Request) -> UUID | None:
    """Starts a batch for the new rows, and returns its id, or None if no row is new. Rows with errors are left out."""
    for choice in reading.choices:
        if choice.is_guess:
            raise Invalid(
                {choice.parameter: f"The file can be read in several ways. Choose one of: {', '.join(choice.options)}."}
            )
    items = [(row.values["subdomain"], row.values) for row in reading.rows if row.status == "new"]
    if not items:
        return None
    async with engine.db.begin() as db:
        return await batches.create(db, KIND, f"Import of {name}", items, request)


async def submit_row(tx: Tx, values: Json, request: Request) -> UUID:
    tenant, is_new = await intake.submit(tx, parse_order(values, tx.engine.services.blueprint), request.actor)
    if not is_new:
        raise Refused("This tenant had already been ordered.")
    return tenant.run_id


async def keep_upload(engine: Engine, name: str, data: bytes) -> UUID:
    """Stores an uploaded file between its preview and its confirmation, and returns its id."""
    async with engine.db.begin() as db:
        await db.execute(sa.delete(uploads).where(uploads.c.created_at < sa.func.now() - KEPT_FOR))
        upload_id: UUID = await db.scalar(sa.insert(uploads).values(name=name, data=data).returning(uploads.c.id))
    return upload_id


async def upload(engine: Engine, upload_id: UUID) -> tuple[str, bytes]:
    async with engine.db.connect() as db:
        row = (await db.execute(sa.select(uploads).where(uploads.c.id == upload_id))).first()
    if row is None:
        raise NotFound("This upload is no longer kept. Upload the file again.")
    return row.name, row.data
