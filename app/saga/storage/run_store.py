"""Reads and writes runs and their attempts. Losing a race is a result, not an exception."""

from collections.abc import Collection
from dataclasses import asdict, dataclass, field, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from pydantic import TypeAdapter
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database import words
from app.saga.errors import NotFound, Problem
from app.saga.run import Json, Run, Signal, StepRun
from app.saga.status import Direction, Ending, RunStatus
from app.saga.storage.tables import attempts, run_words, runs

CHANNEL = "tenantry_changes"  # NOTIFY carries the id of the top-level run that changed

_steps = TypeAdapter(dict[str, StepRun])
_now = sa.func.clock_timestamp()
select_runs = sa.select(runs, _now.label("as_of"))

# Built once: every run passes through these, and building a statement costs more than running it.
_LOAD = select_runs.where(runs.c.id == sa.bindparam("run_id"))
_LOCK = _LOAD.with_for_update(key_share=True)
_notify = sa.func.pg_notify(CHANNEL, sa.cast(sa.func.coalesce(runs.c.parent_id, runs.c.id), sa.Text))
_CREATE = insert(runs).on_conflict_do_nothing().returning(_notify)
_FIND = select_runs.where(runs.c.saga == sa.bindparam("saga"), runs.c.key == sa.bindparam("key"))
_CHILDREN = select_runs.where(runs.c.parent_id == sa.bindparam("run_id")).order_by(runs.c.created_at)
_ANNOUNCE = sa.select(sa.func.pg_notify(CHANNEL, sa.bindparam("about", type_=sa.Text)))
_CLOCK = sa.select(_now)


@dataclass(frozen=True)
class Attempt:
    """The stored record of one attempt."""

    id: int
    run_id: UUID
    step: str
    action: Direction
    started_at: datetime
    finished_at: datetime | None
    ending: Ending | None
    error: Problem | None
    given: Json
    made: Json
    summary: list[str]
    calls: list[Json] = field(default_factory=list)
    effects: Json = field(default_factory=dict)

    @property
    def in_doubt(self) -> bool:
        """True if the attempt was cut off, so that one of its requests may have landed unseen, or may land yet."""
        cut_off = self.ending in (Ending.LOST, Ending.RELEASED, Ending.OUTAGE)
        unsure = bool(self.error and not (self.error.permanent or self.error.clean))
        return self.action is Direction.DO and (cut_off or unsure)


async def load(db: AsyncConnection, run_id: UUID, *, lock: bool = False) -> Run:
    row = (await db.execute(_LOCK if lock else _LOAD, {"run_id": run_id})).first()
    if row is None:
        raise NotFound(f"There is no run {run_id}.")
    return as_run(row)


async def find(db: AsyncConnection, saga: str, key: str) -> Run | None:
    row = (await db.execute(_FIND, {"saga": saga, "key": key})).first()
    return as_run(row) if row else None


async def children(db: AsyncConnection, run_id: UUID) -> list[Run]:
    rows = await db.execute(_CHILDREN, {"run_id": run_id})
    return [as_run(row) for row in rows]


async def attempts_of(db: AsyncConnection, run_id: UUID, *, with_calls: bool = False) -> list[Attempt]:
    columns = [column for column in attempts.c if with_calls or column.name not in ("calls", "effects")]
    rows = await db.execute(sa.select(*columns).where(attempts.c.run_id == run_id).order_by(attempts.c.id))
    return [_as_attempt(row) for row in rows]


async def clock(db: AsyncConnection) -> datetime:
    now: datetime = (await db.execute(_CLOCK)).scalar_one()
    return now


async def create(db: AsyncConnection, run: Run) -> bool:
    """Inserts a run. Returns False if the saga id has a run already."""
    return (await db.execute(_CREATE, as_row(run))).first() is not None


async def index(db: AsyncConnection, run: Run, keys: Collection[str]) -> None:
    found_by = {"words": words.indexed(run.id, run.key, run.subject, *(run.state.get(key) for key in keys))}
    new = insert(run_words).values(run_id=run.id, **found_by)
    await db.execute(new.on_conflict_do_update("run_words_pkey", set_=found_by))


async def due(
    db: AsyncConnection, definitions: Collection[tuple[str, int]], limit: int, *having: sa.ColumnElement[bool]
) -> list[UUID]:
    """Returns the runs whose backoff, wait or lease has ended, longest overdue first."""
    known = sa.tuple_(runs.c.saga, runs.c.version).in_(list(definitions))
    query = sa.select(runs.c.id).where(runs.c.due_at <= sa.func.now(), known, *having)
    return list(await db.scalars(query.order_by(runs.c.due_at).limit(limit)))


async def announce(db: AsyncConnection, run_id: UUID | None = None) -> None:
    """Tells open pages to refresh: those of one run, or all."""
    await db.execute(_ANNOUNCE, {"about": str(run_id or "")})


def as_row(run: Run) -> Json:
    row = vars(run) | {
        "steps": {name: step.as_json for name, step in run.steps.items()},
        "signals": [asdict(signal) for signal in run.signals],
        "held": run.held,
        "blocked_on": run.current.blocked_on,
    }
    del row["as_of"], row["read_at"]
    return row


def as_run(row: sa.Row[Any]) -> Run:
    values = {each.name: getattr(row, each.name) for each in fields(Run) if each.name != "read_at"}
    values["status"] = RunStatus(row.status)
    values["steps"] = _steps.validate_python(row.steps)
    values["signals"] = [Signal(**signal) for signal in row.signals]
    return Run(**values)


def _as_attempt(row: sa.Row[Any]) -> Attempt:
    values = row._asdict()
    values["action"] = Direction(row.action)
    values["ending"] = Ending(row.ending) if row.ending else None
    values["error"] = as_problem(row.error)
    return Attempt(**values)


def as_problem(stored: Json | None) -> Problem | None:
    return Problem(**stored) if stored else None


async def whole_runs(db: AsyncConnection, run_ids: list[UUID]) -> list[Run]:
    query = select_runs.where(runs.c.id.in_(run_ids)).order_by(runs.c.created_at)
    return [as_run(row) for row in await db.execute(query)]
