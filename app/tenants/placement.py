"""Gives each new tenant a cell. One for which there is no room waits before its realm is made."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.cells import MAIN
from app.database.connect import advisory_lock
from app.saga.deciding.events import Amended
from app.saga.errors import Lacking
from app.saga.resource import Resource
from app.saga.run import Json, Run
from app.saga.running import breaker
from app.saga.running.engine import Engine, Tx
from app.saga.status import FINAL, UNDOING
from app.saga.storage.tables import runs
from app.settings import ConfigError
from app.tenants import records
from app.tenants.cell import Cell
from app.tenants.tables import tenants

ROOM = "room"  # what a run is blocked on
REMEDY = "In the file in TENANTRY_CELLS, add or open a cell, or raise a capacity. Then restart."
_AT_A_TIME = 50

_live = tenants.c.released_at.is_(None)
_WAITING = (
    sa.select(tenants.c.id, tenants.c.run_id, tenants.c.cell)
    .join(runs, runs.c.id == tenants.c.run_id)
    .where(tenants.c.awaits_room, _live, runs.c.saga == records.PROVISION_TENANT, runs.c.status.not_in(FINAL | UNDOING))
)


@dataclass(frozen=True)
class CellUsage:
    """A cell, with the number of tenants in it."""

    cell: Cell
    tenants: int

    @property
    def room(self) -> float:
        capacity = self.cell.settings.capacity
        return float("inf") if capacity is None else max(capacity - self.tenants, 0)

    @property
    def takes_one(self) -> bool:
        return self.cell.settings.open and self.room > 0


class Room(Resource):
    """Free capacity in a cell, which a run waits for."""

    def describe(self) -> str:
        return "Room in a cell"

    async def ensure(self) -> Json:
        raise Lacking(ROOM)


def have_capacities(cells: Mapping[str, Cell]) -> bool:
    return cells[MAIN].settings.capacity is not None


async def fills(db: AsyncConnection, cells: Mapping[str, Cell]) -> list[CellUsage]:
    """Returns each cell's usage. A tenant takes up room from its order until it is undone or deleted."""
    placed = sa.select(tenants.c.cell, sa.func.count()).where(_live, ~tenants.c.awaits_room).group_by(tenants.c.cell)
    counts = dict((await db.execute(placed)).all())
    return [CellUsage(cell, counts.get(name, 0)) for name, cell in cells.items()]


async def count_waiting(db: AsyncConnection) -> int:
    return await db.scalar(sa.select(sa.func.count()).select_from(_WAITING.subquery())) or 0


def why_closed(cells: Mapping[str, Cell], named: str | None) -> dict[str, str]:
    is_closed = named and named in cells and not cells[named].settings.open
    return {"cell": f"The cell {named} is closed to new tenants."} if is_closed else {}


async def choose(tx: Tx, named: str | None) -> str | None:
    """Chooses a cell, or returns None if none has room. No other transaction chooses until this one has ended."""
    cells: Mapping[str, Cell] = tx.engine.services.cells
    if not have_capacities(cells):
        return MAIN
    await advisory_lock(tx.db, "tenantry.placement")
    able = [each for each in await fills(tx.db, cells) if each.takes_one and named in (None, each.cell.name)]
    down = {outage.dependency for outage in await breaker.outages(tx.db)}
    return max(able, key=lambda each: (_is_up(each.cell, down), each.room)).cell.name if able else None


def _is_up(cell: Cell, down: Collection[str]) -> bool:
    return all(server not in down for server in cell.servers.values())


async def alert(tx: Tx, run: Run, named: str | None) -> None:
    """Alerts the operators that an order waits for room. Of those that wait for the same cell, only the first does."""
    if not (await tx.db.execute(_WAITING.where(tenants.c.cell == named).limit(2))).all()[1:]:
        title = f"The cell {named} is full" if named else "No cell has room"
        await tx.alert(title, f"{run.subject} waits for room, as later orders will.", REMEDY, "/fleet", run.id)


async def place_waiting(engine: Engine) -> None:
    """Assigns cells to the tenants that wait for room, oldest first."""
    async with engine.transaction() as tx:
        if not (await tx.db.execute(_WAITING.limit(1))).first():
            return
        able = [each.cell.name for each in await fills(tx.db, engine.services.cells) if each.takes_one]
        fitting = _WAITING.where(tenants.c.cell.is_(None) | tenants.c.cell.in_(able)).order_by(tenants.c.created_at)
        waiting = (await tx.db.execute(fitting.limit(_AT_A_TIME))).all() if able else []
    for row in waiting:
        async with engine.transaction() as tx:
            if cell := await choose(tx, row.cell):
                await _place(tx, row.id, await tx.lock(row.run_id), cell)


async def _place(tx: Tx, tenant_id: UUID, run: Run, cell: str) -> None:
    if run.state.get("awaits_room") and run.status not in FINAL | UNDOING:
        placed = {"cell": cell, "awaits_room": False}
        await records.update(tx.db, tenant_id, **placed)
        await tx.apply(run, Amended(placed))


async def require_known(db: AsyncConnection, cells: Collection[str]) -> None:
    unknown = sa.select(tenants.c.cell).where(tenants.c.cell.not_in(cells)).limit(1)
    if name := await db.scalar(unknown):
        raise ConfigError(f"Tenants are or were in the cell {name}, so the file in TENANTRY_CELLS must name it.")
