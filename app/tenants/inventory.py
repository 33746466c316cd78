"""Each tenant's inventory: read before a step, and written in its commit."""

from dataclasses import asdict, fields
from functools import cached_property
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint import parts
from app.saga.commit import Commit
from app.saga.inventory import Entry, Inventory
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.saga.state import State, Value
from app.tenants import records
from app.tenants.services import Services
from app.tenants.tables import inventory, tenants

_FIELDS = [each.name for each in fields(Entry)]
_LOAD = (
    sa.select(tenants.c.has_inventory, *(inventory.c[name] for name in _FIELDS))
    .select_from(tenants.outerjoin(inventory))
    .where(sa.cast(sa.bindparam("tenant_id"), sa.Uuid) == tenants.c.id, tenants.c.released_at.is_(None))
)
_new = insert(inventory)
_SAVE = _new.on_conflict_do_update(
    "inventory_pkey", set_={name: _new.excluded[name] for name in ("what", "id", "applied", "updated_at")}
)


class WithInventory(State[Services]):
    """The state of any run that acts on a tenant."""

    # Whether the tenant has been handed over, so that a thing which merely has the right name may be its own.
    is_handed_over = False

    engine: Engine
    tenant_id = Value[str]()
    _is_on_record = False

    def __init__(self, run: Run, engine: Engine) -> None:
        super().__init__(run, engine)
        self.services = self.services.in_cell(run.state.get("cell"))

    def server_for(self, need: str) -> str:
        return self.services.servers.get(need, need)

    @cached_property
    def inventory(self) -> Inventory:
        return Inventory()

    @cached_property
    def parts(self) -> frozenset[str]:
        in_force = parts.in_force(self.services.blueprint.parts, records.parts_of(self.run))
        return in_force - {parts.Part.SEED} if self.run.state.get("adopted_database") else in_force  # it has its rows

    def has(self, part: str) -> bool:
        return not part or part in self.parts

    async def load_memory(self, step: str = "") -> None:
        self.inventory.step = step
        try:
            tenant_id = UUID(str(self.run.state.get("tenant_id")))
        except ValueError:  # a plug-in's saga may borrow this state
            return
        async with self.engine.autocommit_connection() as db:
            rows = (await db.execute(_LOAD, {"tenant_id": tenant_id})).all()
        self._is_on_record = bool(rows)
        self.inventory.entries.update({row.key: Entry(*row[1:]) for row in rows if row.key})
        if self.is_handed_over and rows and rows[0].has_inventory:
            self.inventory.adoptable = ()

    @property
    def has_new_memory(self) -> bool:
        return self._is_on_record and bool(self.inventory.changes)

    async def store_memory(self, tx: Commit) -> None:
        if not self.has_new_memory:
            return
        tenant_id, changes = UUID(self.run.state["tenant_id"]), sorted(self.inventory.changes.items())
        if dropped := [key for key, entry in changes if entry is None]:
            await forget(tx.db, tenant_id, *dropped)
        if noted := [asdict(entry) | {"tenant_id": tenant_id} for _, entry in changes if entry]:
            await tx.db.execute(_SAVE, noted)


async def forget(db: AsyncConnection, tenant_id: UUID, *keys: str) -> None:
    await db.execute(sa.delete(inventory).where(inventory.c.tenant_id == tenant_id, inventory.c.key.in_(keys)))


async def clear(db: AsyncConnection, tenant_id: UUID) -> None:
    await db.execute(sa.delete(inventory).where(inventory.c.tenant_id == tenant_id))


async def is_in_another(db: AsyncConnection, tenant_id: UUID, key: str, found_id: str) -> bool:
    elsewhere = sa.exists().where(
        inventory.c.id == found_id, inventory.c.key == key, inventory.c.tenant_id != tenant_id
    )
    return bool(await db.scalar(sa.select(elsewhere)))
