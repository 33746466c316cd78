"""Runs of 28 empty steps through the real path. As a program, it is the real worker with that saga added."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from uuid import UUID, uuid4

import asyncpg

from app import install, wiring
from app.cli import main
from app.database.connect import connection
from app.saga.definition import Phase, Saga, Step, Wait
from app.saga.state import State
from app.settings import load_settings
from benchmarks.rig import as_env
from tests.support.stack import clean_env

STEPS = 28
EMPTY = Saga("empty", "Empty", 1, State, [Phase("All", *(Step(f"Step{n}", "", lambda _: []) for n in range(STEPS)))])
LAST_STEP = list(EMPTY.steps)[-1]
_WAIT = Wait("never", "nothing", lambda _: timedelta(days=30))
WAITING = Saga("waiting", "Waiting", 1, State, [Phase("All", Step("Wait", "", lambda _: [], wait=_WAIT))])


@dataclass
class Bench:
    tenantry: wiring.Tenantry
    worker: subprocess.Popen[bytes]
    log: Path  # the worker's
    db: asyncpg.Connection

    async def start(self, saga: str = EMPTY.name) -> UUID:
        async with self.tenantry.engine.transaction() as tx:
            return (await tx.start(saga, str(uuid4()), {}))[0].id

    async def seconds_for(self, runs: int) -> float:
        """From before the first start until the worker has logged the last attempt, which follows its commit."""
        began = time.time()
        ids = await asyncio.gather(*(self.start() for _ in range(runs)))
        while await self.db.fetchval("SELECT count(*) FROM runs WHERE id = ANY($1) AND status <> 'completed'", ids):
            await asyncio.sleep(0.1)  # seldom, so that looking takes nothing from the worker
        stored = "SELECT count(*) FROM attempts WHERE run_id = ANY($1) AND ending = 'succeeded'"
        assert await self.db.fetchval(stored, ids) == runs * STEPS
        while len(ends := self._ends_of(ids)) < runs:
            await asyncio.sleep(0.01)
        return max(ends) - began

    def _ends_of(self, ids: list[UUID]) -> list[float]:
        lines = [json.loads(line) for line in self.log.read_text().splitlines() if LAST_STEP in line]
        ours = set(map(str, ids))
        return [datetime.fromisoformat(line["timestamp"]).timestamp() for line in lines if line["run"] in ours]


@asynccontextmanager
async def bench(settings: dict[str, str]) -> AsyncIterator[Bench]:
    """One worker with the default settings, logging included."""
    async with (
        wiring.wired(load_settings(**settings)) as tenantry,
        connection(settings["database_url"]) as db,
    ):
        await install.migrate(tenantry.db)
        tenantry.engine.register([EMPTY, WAITING])
        env = clean_env() | as_env(settings | {"log_level": "INFO"})
        with tempfile.NamedTemporaryFile() as log:
            worker = subprocess.Popen([sys.executable, "-m", __name__], env=env, stderr=log)
            try:
                yield Bench(tenantry, worker, Path(log.name), db)
            finally:
                worker.terminate()
                worker.wait()


if __name__ == "__main__":
    wiring.BUILT_IN += (EMPTY, WAITING)
    main(["worker"])
