"""Each tenant's inventory: read before a step, and written in its commit."""

from dataclasses import asdict, fields
from functools import cached_property
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.blueprint import parts
from app.blueprint.overlays import Overlay
from app.cells import MAIN
from app.saga.commit import Commit
from app.saga.inventory import Entry, Inventory
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.saga.state import State, Value
from app.tenants import features, overrides
from app.tenants.overrides import Override
from app.tenants.services import Services
from app.tenants.spec import DATABASE_ROTATION, DatabaseSource, DatabaseSpec, parts_in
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


class InventoryState(State[Services]):
    """The state of any run that acts on a tenant."""

    # Whether the tenant has been handed over, so that a resource that merely has the right name may be its own.
    is_handed_over = False

    engine: Engine
    tenant_id = Value[str]()
    _is_on_record = False

    def __init__(self, run: Run | None, engine: Engine, values: Json | None = None) -> None:
        super().__init__(run, engine, values)
        self.services = self.services.in_cell(self.all_values.get("cell"))

    def server_for(self, need: str) -> str:
        return self.services.servers.get(need, need)

    @cached_property
    def inventory(self) -> Inventory:
        return Inventory()

    @property
    def database_spec(self) -> DatabaseSpec:
        return DatabaseSpec.from_state(self.all_values)

    @property
    def database_rotation(self) -> str | None:
        return self.all_values.get(DATABASE_ROTATION)

    @cached_property
    def parts(self) -> frozenset[str]:
        """Returns the optional parts that the tenant should have now. An adopted database gets no seed rows."""
        in_force = parts.in_force(self.services.blueprint.parts, parts_in(self.all_values))
        return in_force - {parts.Part.SEED} if self.database_spec.source is DatabaseSource.ADOPTED else in_force

    @property
    def own_fields(self) -> dict[str, str]:
        """The values of the company's own fields. One that the tenant has no value for has its default."""
        return self.services.blueprint.defaults | (self.get("own_fields") or {})

    @cached_property
    def overlays(self) -> list[Overlay]:
        """The blueprint's overlays that this tenant's values choose."""

        def value_of(name: str) -> str:
            if name == "cell":
                return str(self.all_values.get("cell") or MAIN)
            return str(self.get(name) or "") if name == "package" else self.own_fields.get(name, "")

        return self.services.blueprint.overlays_for(value_of)

    @cached_property
    def overrides(self) -> list[Override]:
        return overrides.from_json(self.all_values.get("overrides"))

    def leaves_alone(self, resource: str) -> bool:
        """True if an override says that the resource with this key is not to be changed."""
        return any(each.leaves_alone(resource) for each in self.overrides)

    @property
    def features(self) -> Json:
        """The features that the tenant should have. An override of one that has left the blueprint does nothing."""
        given = features.of_overlays(self.services.blueprint, self.overlays)
        return given | {
            name: each for name, each in overrides.as_document(self.overrides)["features"].items() if name in given
        }

    def has(self, part: str) -> bool:
        return not part or part in self.parts

    async def load_memory(self, step: str = "") -> None:
        self.inventory.step = step
        try:
            tenant_id = UUID(str(self.all_values.get("tenant_id")))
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
        if self.has_new_memory:
            await save(tx.db, UUID(self.all_values["tenant_id"]), self.inventory)


async def save(db: AsyncConnection, tenant_id: UUID, changed: Inventory) -> None:
    """Stores what has changed in an inventory since it was loaded."""
    changes = sorted(changed.changes.items())
    if dropped := [key for key, entry in changes if entry is None]:
        await forget(db, tenant_id, *dropped)
    if noted := [asdict(entry) | {"tenant_id": tenant_id} for _, entry in changes if entry]:
        await db.execute(_SAVE, noted)


async def forget(db: AsyncConnection, tenant_id: UUID, *keys: str) -> None:
    await db.execute(sa.delete(inventory).where(inventory.c.tenant_id == tenant_id, inventory.c.key.in_(keys)))


async def clear(db: AsyncConnection, tenant_id: UUID) -> None:
    await db.execute(sa.delete(inventory).where(inventory.c.tenant_id == tenant_id))


async def is_in_another(db: AsyncConnection, tenant_id: UUID, key: str, found_id: str) -> bool:
    elsewhere = sa.exists().where(
        inventory.c.id == found_id, inventory.c.key == key, inventory.c.tenant_id != tenant_id
    )
    return bool(await db.scalar(sa.select(elsewhere)))
