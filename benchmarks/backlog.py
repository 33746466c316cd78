"""Throughput with 10,000 waiting and 100,000 finished runs in the database, against an empty one."""

import asyncio
import statistics
from typing import Any
from uuid import UUID

import psutil

from app.database.connect import connection
from app.local.postgres import Postgres
from benchmarks.empty import WAITING, Bench, bench
from benchmarks.rig import database_and_queue
from tests.support.background import spawn

RUNS, ROUNDS = 200, 7

_CLONE = """
WITH clones AS (
    INSERT INTO runs SELECT (jsonb_populate_record(r, jsonb_build_object('id', new.id, 'key', new.id))).*
    FROM runs r, (SELECT gen_random_uuid() AS id FROM generate_series(1, $2)) AS new WHERE r.id = $1 RETURNING id
), indexed AS (
    INSERT INTO run_words SELECT id, array_to_tsvector(ARRAY[id::text]) FROM clones
)
INSERT INTO attempts (run_id, step, action, started_at, finished_at, ending)
SELECT clones.id, step, action, started_at, finished_at, ending FROM clones, attempts WHERE run_id = $1
"""


def measure() -> dict[str, Any]:
    with database_and_queue() as (postgres, settings):
        return spawn(_compare(postgres, settings)).result()


async def _compare(postgres: Postgres, settings: dict[str, str]) -> dict[str, Any]:
    sides = []
    for number, name in enumerate(("empty", "full")):
        await postgres.create_database(name)
        sides.append(
            settings | {"database_url": postgres.url(name), "redis_url": settings["redis_url"][:-1] + str(number)}
        )
    async with bench(sides[0]) as empty, bench(sides[1]) as full:
        await empty.seconds_for(50)
        await _fill(full)
        times, memory = [], []
        for _ in range(ROUNDS):
            times.append((await empty.seconds_for(RUNS), await full.seconds_for(RUNS)))
            memory.append(psutil.Process(full.worker.pid).memory_info().rss >> 20)
    without, with_backlog = (statistics.median(side) for side in zip(*times, strict=True))
    return {"throughput_ratio": round(without / with_backlog, 2), "worker_mb_after_each_round": memory}


async def _fill(full: Bench) -> None:
    waiting = await full.start(WAITING.name)
    await full.seconds_for(20)
    async with connection(full.tenantry.settings.database_url) as db:
        finished: UUID = await db.fetchval("SELECT id FROM runs WHERE status = 'completed'")
        while await db.fetchval("SELECT status <> 'waiting' FROM runs WHERE id = $1", waiting):
            await asyncio.sleep(0.1)
        await db.execute("SET session_replication_role = replica")  # no checks of foreign keys, for speed
        await db.execute(_CLONE, waiting, 10_000)
        await db.execute(_CLONE, finished, 100_000)
        await db.execute("VACUUM ANALYZE")
        await db.execute("CHECKPOINT")
