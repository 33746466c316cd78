"""A tenant's subscription to a package."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.commit import Commit
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.tenants.invoicing.issue_and_void import add_line
from app.tenants.price import Line
from app.tenants.tables import subscriptions


@dataclass(frozen=True)
class Subscription(Resource):
    """The tenant's subscription to a package, with its line on the invoice."""

    needs_undo = True

    tenant_id: UUID
    package: str
    invoice_number: str
    line: Line

    def describe(self) -> str:
        return f"Subscription to the {self.line.description}"

    async def record(self, tx: Commit) -> Json:
        await subscribe(tx.db, self.tenant_id, self.package)
        await add_line(tx.db, self.invoice_number, 2, self.line)
        return {}

    async def unrecord(self, tx: Commit) -> None:
        await cancel_subscription(tx.db, self.tenant_id)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "It is cancelled.")]


async def subscribe(db: AsyncConnection, tenant_id: UUID, package: str) -> None:
    await db.execute(insert(subscriptions).values(tenant_id=tenant_id, package=package).on_conflict_do_nothing())


async def cancel_subscription(db: AsyncConnection, tenant_id: UUID) -> None:
    running = (subscriptions.c.tenant_id == tenant_id) & subscriptions.c.cancelled_at.is_(None)
    await db.execute(sa.update(subscriptions).where(running).values(cancelled_at=sa.func.now()))
