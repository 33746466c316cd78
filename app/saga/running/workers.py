"""Which workers are alive and which definitions they have, so that the console can explain a stalled run."""

import os
import socket
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Run
from app.saga.running.breaker import Outage
from app.saga.running.engine import Engine
from app.saga.storage.tables import workers

SILENT_AFTER = timedelta(seconds=15)


@dataclass(frozen=True)
class Worker:
    """A worker as of its last heartbeat."""

    name: str
    definitions: list[list[str | int]]
    health: dict[str, str | None]  # what it found wrong with each dependency
    seen_at: datetime

    def can_run(self, run: Run) -> bool:
        return [run.saga, run.version] in self.definitions


async def check_in(
    engine: Engine, worker_id: UUID, health: dict[str, str | None], configuration: str | None = None
) -> None:
    news = {"definitions": list(engine.sagas), "health": health, "seen_at": sa.func.now()}
    news |= {"configuration": configuration}
    new = insert(workers).values(id=worker_id, name=f"{socket.gethostname()}:{os.getpid()}", **news)
    async with engine.db.begin() as db:
        await db.execute(new.on_conflict_do_update("workers_pkey", set_=news))


async def check_out(engine: Engine, worker_id: UUID) -> None:
    long_dead = workers.c.seen_at < sa.func.now() - timedelta(days=1)
    async with engine.db.begin() as db:
        await db.execute(sa.delete(workers).where((workers.c.id == worker_id) | long_dead))


async def alive(db: AsyncConnection) -> list[Worker]:
    query = sa.select(workers.c.name, workers.c.definitions, workers.c.health, workers.c.seen_at).order_by(
        workers.c.name
    )
    return [Worker(*row) for row in await db.execute(query.where(workers.c.seen_at > sa.func.now() - SILENT_AFTER))]


def troubles(live: Iterable[Worker], outages: Iterable[Outage]) -> dict[str, str | None]:
    """Returns what is wrong, if anything, with each dependency that a worker has probed or a breaker knows."""
    found: dict[str, str | None] = {}
    for name, trouble in (each for worker in live for each in worker.health.items()):
        found[name] = found.get(name) or trouble
    return found | {outage.dependency: outage.cause for outage in outages}


async def configurations(db: AsyncConnection) -> list[str]:
    """Returns the live workers' configuration digests, each once.

    The first is that of the worker which started last.
    """
    is_alive = workers.c.seen_at > sa.func.now() - SILENT_AFTER
    query = sa.select(workers.c.configuration).where(is_alive, workers.c.configuration.is_not(None))
    latest_first = query.group_by(workers.c.configuration).order_by(sa.func.max(workers.c.started_at).desc())
    return list(await db.scalars(latest_first))
