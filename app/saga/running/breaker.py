"""Circuit breakers, shared by all workers through the database.

A breaker opens only when a step fails transiently and the dependency then also fails a probe that belongs to
no tenant. So no number of errors in one tenant can open it.
"""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta

import sqlalchemy as sa
import structlog
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.errors import Problem, StepError
from app.saga.running.engine import Dependency, Engine
from app.saga.storage import run_store
from app.saga.storage.tables import breakers, runs

log = structlog.get_logger()

PROBE_TIMEOUT = 10
PROBE_EVERY = timedelta(seconds=2)

# Built once, since it comes before every step that calls another system.
_OUTAGES = sa.select(breakers.c.dependency, breakers.c.cause, breakers.c.opened_at).order_by(breakers.c.opened_at)


@dataclass(frozen=True)
class Outage:
    """A dependency whose breaker is open."""

    dependency: str
    cause: str
    opened_at: datetime


async def outages(db: AsyncConnection) -> list[Outage]:
    return [Outage(*row) for row in await db.execute(_OUTAGES)]


async def first_open(engine: Engine, needs: Collection[str]) -> str | None:
    if not needs:
        return None
    async with engine.autocommit_connection() as db:
        return next((outage.dependency for outage in await outages(db) if outage.dependency in needs), None)


async def open_if_down(engine: Engine, needs: Collection[str]) -> str | None:
    """Probes what a failed step needed, and returns the first that is down."""
    for name in needs:
        if cause := await probe(engine, name):
            async with engine.transaction() as tx:
                opening = insert(breakers).values(dependency=name, cause=cause).on_conflict_do_nothing()
                if (await tx.db.execute(opening.returning(breakers.c.dependency))).first():
                    log.warning("breaker opened", dependency=name, cause=cause)
                    await run_store.announce(tx.db)
                    remedy = "Runs wait for it without spending attempts, and go on when it is back."
                    await tx.alert(f"{engine.dependencies[name].title} is down", cause, remedy, "/")
            return name
    return None


async def close_recovered(engine: Engine) -> None:
    """Probes each open breaker that no other worker just has, and frees the runs behind closed ones."""
    stale = (breakers.c.probed_at <= sa.func.now() - PROBE_EVERY) & breakers.c.dependency.in_(engine.dependencies)
    async with engine.db.begin() as db:
        taken = sa.update(breakers).where(stale).values(probed_at=sa.func.now())
        names = list(await db.scalars(taken.returning(breakers.c.dependency)))
    causes = await asyncio.gather(*(probe(engine, name) for name in names))
    async with engine.db.begin() as db:
        for name in [name for name, cause in zip(names, causes, strict=True) if cause is None]:
            await db.execute(sa.delete(breakers).where(breakers.c.dependency == name))
            await run_store.announce(db)
            log.info("breaker closed", dependency=name)
        freed = runs.c.blocked_on.in_(engine.dependencies) & runs.c.blocked_on.not_in(sa.select(breakers.c.dependency))
        parked = sa.select(runs.c.id).where(freed, runs.c.due_at > sa.func.now()).with_for_update(skip_locked=True)
        await db.execute(sa.update(runs).where(runs.c.id.in_(parked)).values(due_at=sa.func.now()))


async def probe(engine: Engine, name: str) -> str | None:
    """Returns why the dependency is down, or None.

    One that refuses us is not down: waiting would not change its answer.
    """
    problem = await check(engine.dependencies[name])
    return problem.scrubbed(engine.secrets).cause if problem and not problem.permanent else None


async def check(dependency: Dependency) -> Problem | None:
    try:
        async with asyncio.timeout(PROBE_TIMEOUT):
            await dependency.probe()
    except TimeoutError:
        return Problem(f"{dependency.title} did not answer within {PROBE_TIMEOUT} s.")
    except StepError as error:
        return error.problem
    return None
