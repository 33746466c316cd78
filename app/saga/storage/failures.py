"""Failures, grouped by cause. One stays open until its step has passed, however often it is retried."""

import hashlib
from dataclasses import dataclass, fields
from datetime import datetime
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import AnySelect, Page, page_of
from app.saga.errors import NotFound, Problem
from app.saga.run import Run
from app.saga.status import FINAL, NEEDS_A_PERSON, Direction, StepStatus
from app.saga.storage.cause_patterns import pattern_of
from app.saga.storage.tables import causes, failures, runs

_is_open = failures.c.outcome.is_(None)


@dataclass(frozen=True)
class Cause:
    """A group of failures whose errors have the same pattern."""

    id: str
    title: str
    remedy: str
    note: str
    first_seen: datetime
    last_seen: datetime
    open: int
    action: str = "retry"


async def track(db: AsyncConnection, before: Run, run: Run) -> str | None:
    """Follows one change of a run. Returns the cause's id if this makes it the only run that it holds up."""
    if run.parent_id:  # its parent fails in turn, with this cause in its own
        return None
    for name, step in before.steps.items():
        if step.gave_up and (not run.steps[name].gave_up or run.status in FINAL):
            passed = run.steps[name].status is (
                StepStatus.SUCCEEDED if step.direction is Direction.DO else StepStatus.UNDONE
            )
            outcome = "recovered" if passed else run.steps[name].status if not run.steps[name].gave_up else run.status
            await db.execute(sa.update(failures).where(_of(run, name)).values(outcome=outcome))
    if run.status in NEEDS_A_PERSON and run.status != before.status:
        return await _open(db, run)
    return None


async def _open(db: AsyncConnection, run: Run) -> str | None:
    assert run.problem is not None
    pattern = pattern_of(run.problem.cause, [run.subject, run.key, run.state])
    cause_id = _id_of(pattern)
    if await _has_another_remedy(db, cause_id, run, run.problem):
        cause_id = _id_of(f"{pattern} in {run.saga}")
    # The title is the message itself while all the runs' messages agree. The row's lock orders racing failures.
    seen = {"remedy": run.problem.remedy, "action": run.problem.action, "last_seen": sa.func.clock_timestamp()}
    title = sa.case((causes.c.title == run.problem.cause, causes.c.title), else_=pattern)
    new = insert(causes).values(id=cause_id, title=run.problem.cause, **seen)
    await db.execute(new.on_conflict_do_update("causes_pkey", set_=seen | {"title": title}))
    known = await db.scalar(sa.select(sa.exists().where(failures.c.cause_id == cause_id, _is_open)))
    other = (failures.c.cause_id != cause_id) | (failures.c.action != run.current.direction)
    await db.execute(sa.update(failures).where(_of(run, run.step), other).values(outcome="other_cause"))
    failure = {"cause_id": cause_id, "run_id": run.id, "step": run.step, "action": run.current.direction}
    await db.execute(insert(failures).values(failure).on_conflict_do_nothing())
    return None if known else cause_id


def _id_of(pattern: str) -> str:
    return hashlib.sha256(pattern.encode()).hexdigest()[:16]


async def _has_another_remedy(db: AsyncConnection, cause_id: str, run: Run, problem: Problem) -> bool:
    """True if the cause holds up runs of another saga, whose remedy is not this run's. Each then needs its own group.

    Within one saga, remedies differ only in their particulars.
    """
    held_up = sa.exists().where(
        failures.c.cause_id == causes.c.id, _is_open, runs.c.id == failures.c.run_id, runs.c.saga != run.saga
    )
    other = sa.exists().where(causes.c.id == cause_id, causes.c.remedy != problem.remedy, held_up)
    return bool(await db.scalar(sa.select(other)))


async def listed(db: AsyncConnection, *, is_open: bool, limit: int = 100) -> list[Cause]:
    """Lists the open causes, those that hold up the most runs first, or else the latest that hold up none."""
    counts = sa.select(failures.c.cause_id, sa.func.count().label("open")).where(_is_open)
    counted = counts.group_by(failures.c.cause_id).subquery()
    if is_open:
        query = _select(counted.c.open).join(counted, counted.c.cause_id == causes.c.id)
        query = query.order_by(counted.c.open.desc(), causes.c.last_seen.desc())
    else:
        query = _select(sa.literal(0)).where(~sa.exists().where(failures.c.cause_id == causes.c.id, _is_open))
        query = query.order_by(causes.c.last_seen.desc())
    return [Cause(*row) for row in await db.execute(query.limit(limit))]


async def by_id(db: AsyncConnection, cause_id: str) -> Cause:
    count = sa.select(sa.func.count()).where(failures.c.cause_id == causes.c.id, _is_open).scalar_subquery()
    query = _select(count).where(causes.c.id == cause_id)
    row = (await db.execute(query)).first() if cause_id.isalnum() else None
    if row is None:
        raise NotFound("There is no such cause.")
    return Cause(*row)


async def runs_of(db: AsyncConnection, cause_id: str, after: str) -> Page:
    query = sa.select(failures, runs.c.subject, runs.c.saga, runs.c.version, runs.c.status).join(
        runs, runs.c.id == failures.c.run_id
    )
    return await page_of(db, query.where(failures.c.cause_id == cause_id), failures.c.failed_at, failures.c.id, after)


async def cause_of(db: AsyncConnection, run: Run) -> Cause | None:
    cause_id = await db.scalar(sa.select(failures.c.cause_id).where(_of(run, run.step)))
    return await by_id(db, cause_id) if cause_id else None


def held_up_by(cause_id: str) -> sa.Select[UUID]:
    return sa.select(failures.c.run_id).where(failures.c.cause_id == cause_id, _is_open)


async def set_note(db: AsyncConnection, cause_id: str, note: str, replaces: str | None = None) -> bool:
    """Stores a note, unless `replaces` is given and the cause has another by now. Returns whether it did."""
    is_expected = sa.true() if replaces is None else causes.c.note.in_([replaces, note])
    return bool(
        (await db.execute(sa.update(causes).where(causes.c.id == cause_id, is_expected).values(note=note))).rowcount
    )


def _select(held_up: sa.ColumnElement[int]) -> AnySelect:
    return sa.select(*(held_up if each.name == "open" else causes.c[each.name] for each in fields(Cause)))


def _of(run: Run, step: str) -> sa.ColumnElement[bool]:
    return (failures.c.run_id == run.id) & (failures.c.step == step) & _is_open
