"""The owner whom invoices name."""

from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncEngine

from app.saga.commit import Commit
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.tenants.tables import invoices, owners, tenants


@dataclass(frozen=True)
class Owner(Resource):
    """The owner's billing record, which several tenants may share."""

    needs_undo = True

    db: AsyncEngine
    tenant_id: UUID
    email: str
    name: str
    phone: str | None

    def describe(self) -> str:
        return f"Owner {self.email} on record"

    async def record(self, tx: Commit) -> Json:
        new = insert(owners).values(email=self.email, name=self.name, phone=self.phone)
        # The update changes nothing, but locks the row against another tenant's undo.
        either = new.on_conflict_do_update("owners_email_key", set_={"email": self.email})
        owner_id = await tx.db.scalar(either.returning(owners.c.id))
        await tx.db.execute(sa.update(tenants).where(tenants.c.id == self.tenant_id).values(owner_id=owner_id))
        return {"owner_id": str(owner_id)}

    async def unrecord(self, tx: Commit) -> None:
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
