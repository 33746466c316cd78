"""The lists of tenants and runs."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from app.database import words
from app.database.paging import PAGE_SIZE, AnySelect, Page, page_of
from app.saga.operating import stats
from app.saga.run import TITLE
from app.saga.status import FINAL, NEEDS_A_PERSON, RunStatus
from app.saga.storage import failures, run_store
from app.saga.storage.tables import run_words, runs
from app.tenants.order import Order
from app.tenants.tables import tenants

ATTENTION = "attention"  # as a status: any that needs a person
_BUILT_IN = {each.name for each in fields(Order)}
_is_on_trial = tenants.c.trial_ends_at.is_not(None) & tenants.c.released_at.is_(None)
TRIAL_ENDS = {
    "soon": _is_on_trial & tenants.c.trial_ends_at.between(sa.func.now(), sa.func.now() + timedelta(days=7)),
    "past": _is_on_trial & (tenants.c.trial_ends_at < sa.func.now()),
    "any": _is_on_trial,
}
_title = runs.c.state[TITLE].astext.label("title")


@dataclass(frozen=True)
class Filter:
    """The search text and the filters of a list of tenants or runs."""

    q: str = ""
    status: str = ""
    saga: str = ""
    cause: str = ""
    step: str = ""  # of a run that has not ended
    stage: str = ""  # only for tenants
    tenant_id: str = ""
    failed_at: str = ""  # a step at which one of its attempts has failed lately
    trial_ends: str = ""  # only for tenants

    def conditions(self) -> list[sa.ColumnElement[bool]]:
        found: list[sa.ColumnElement[bool]] = []
        if self.status:
            found.append(
                runs.c.status.in_(NEEDS_A_PERSON) if self.status == ATTENTION else runs.c.status == self.status
            )
        if self.step:
            found += [runs.c.step == self.step, runs.c.status.in_(set(RunStatus) - FINAL)]
        if self.failed_at:
            found.append(runs.c.id.in_(stats.runs_that_failed_at(self.failed_at)))
        if self.cause:
            found.append(runs.c.id.in_(failures.held_up_by(self.cause)))
        if self.tenant_id:
            found.append(_of_tenant(self.tenant_id))
        if self.saga:
            found.append(runs.c.saga == self.saga)
        elif not (self.q or self.tenant_id):  # a run that is part of another shows only when it is asked for
            found.append(runs.c.parent_id.is_(None))
        return found

    def found_by_words(self) -> AnySelect | None:
        return sa.select(run_words.c.run_id).where(words.matches(run_words.c.words, self.q)) if self.q else None


def _of_tenant(tenant_id: str) -> sa.ColumnElement[bool]:
    try:
        return runs.c.tenant_id == UUID(tenant_id)
    except ValueError:
        return sa.false()


Lister = Callable[[AsyncConnection, Filter, str, int], Awaitable[Page]]


async def of_tenants(
    db: AsyncConnection, wanted: Filter, after: str, size: int = PAGE_SIZE, most: int | None = None
) -> Page:
    """Returns a page of tenants, sorted by their latest run.

    That lets one index serve both the sorting and a filter on the run's status.
    """
    return await page_of(db, _tenants(wanted), runs.c.created_at, runs.c.id, after, size, wanted.found_by_words(), most)


async def of_tenants_as_ordered(
    db: AsyncConnection, wanted: Filter, after: str, size: int = PAGE_SIZE, having: Mapping[str, str] | None = None
) -> Page:
    """Returns a page of tenants, sorted by when they were ordered.

    This suits a client that reads every page: a run that begins meanwhile moves no tenant to a page already read.
    `having` gives values of the order's fields, in any letter case.
    """
    found = wanted.found_by_words()
    query = _tenants(wanted).where(sa.true() if found is None else runs.c.id.in_(found))
    for name, value in (having or {}).items():
        column = tenants.c[name] if name in _BUILT_IN else tenants.c.own_fields[name].astext
        query = query.where(sa.func.lower(column) == sa.func.lower(value))
    return await page_of(db, query, tenants.c.created_at, tenants.c.id, after, size)


def _tenants(wanted: Filter) -> AnySelect:
    query = sa.select(tenants, runs.c.status, runs.c.step, runs.c.saga, runs.c.version, runs.c.blocked_on, _title)
    if wanted.stage:
        query = query.where(tenants.c.stage == wanted.stage)
    if wanted.trial_ends:
        query = query.where(TRIAL_ENDS.get(wanted.trial_ends, sa.false()))
    return query.join(runs, runs.c.id == tenants.c.run_id).where(*wanted.conditions())


async def of_runs(
    db: AsyncConnection, wanted: Filter, after: str, size: int = PAGE_SIZE, most: int | None = None
) -> Page:
    names = ("subject", "parent_id", "saga", "version", "status", "step", "blocked_on", "created_at", "finished_at")
    query = sa.select(runs.c.id.label("run_id"), *(runs.c[name] for name in names), _title)
    return await page_of(
        db, query.where(*wanted.conditions()), runs.c.created_at, runs.c.id, after, size, wanted.found_by_words(), most
    )


async def of_saga(db: AsyncConnection, saga: str, condition: sa.ColumnElement[bool], after: str) -> Page:
    query = run_store.select_runs.where(condition, *Filter(saga=saga).conditions())
    found = await page_of(db, query, runs.c.created_at, runs.c.id, after)
    return Page(list(map(run_store.as_run, found.rows)), found.next)


async def every(database: AsyncEngine, lister: Lister, wanted: Filter) -> AsyncIterator[list[Any]]:
    """Yields all the rows, page by page. It holds no connection between pages."""
    after: str | None = ""
    while after is not None:
        async with database.connect() as db:
            page = await lister(db, wanted, after, 1000)
        yield page.rows
        after = page.next
