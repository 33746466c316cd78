"""The runs that one worker holds: so many at a time in each lane."""

import asyncio
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from uuid import UUID

import sqlalchemy as sa

from app.saga.running.engine import Engine
from app.saga.running.runner import Runner
from app.saga.storage import run_store
from app.saga.storage.tables import runs
from jobs.loops import logged


class Slots:
    """Limits how many runs a worker holds in each lane, and starts those for which there is a slot."""

    def __init__(self, engine: Engine, runner: Runner, in_each_lane: int) -> None:
        self._engine, self._runner, self._in_each_lane = engine, runner, in_each_lane
        self._free = {lane: asyncio.Semaphore(in_each_lane) for lane in engine.lanes.names}
        self._driving: dict[asyncio.Task[None], str] = {}  # each with its lane
        self._lane_of_run = engine.lanes.of(runs.c.state)
        self.one_came_free = asyncio.Event()

    async def take_due(self) -> None:
        due, taken = dict[UUID, str](), Counter(self._driving.values())
        async with self._engine.autocommit_connection() as db:
            for lane in self._free:
                room, in_lane = self._in_each_lane - taken[lane], self._lane_of_run == lane
                due |= dict.fromkeys(await run_store.due(db, self._engine.sagas, room, in_lane), lane)
        for run_id, lane in due.items():
            if not self._free[lane].locked():
                await self._drive(run_id, lane)

    async def take_soon(self, run_id: UUID) -> None:
        lane = await self._lane_of(run_id)
        with suppress(TimeoutError):  # the sweeper will ask again
            # A full lane must not keep the queue from the others.
            async with asyncio.timeout(0.1 if len(self._free) > 1 else 5):
                await self._drive(run_id, lane)

    async def wake(self, run_id: UUID, delay: timedelta = timedelta()) -> None:
        """Wakes a run, as a `Waker` does.

        A run that this worker has started needs no message, unless another must take it.
        """
        lane = await self._lane_of(run_id)
        if delay > timedelta() or self._free[lane].locked():
            await self._engine.waker.wake(run_id, delay)
        else:
            await self._drive(run_id, lane)

    async def wake_outbox(self) -> None:
        await self._engine.waker.wake_outbox()

    async def until_empty(self, seconds: float) -> None:
        if self._driving:
            await asyncio.wait(self._driving, timeout=seconds)

    async def _lane_of(self, run_id: UUID) -> str:
        first, *others = self._free
        if not others:
            return first
        async with self._engine.autocommit_connection() as db:
            return await db.scalar(sa.select(self._lane_of_run).where(runs.c.id == run_id)) or first

    async def _drive(self, run_id: UUID, lane: str) -> None:
        """Takes a slot, and executes the run in a task of its own.

        Inside the arq job, the job's lock would outlive a killed worker.
        """

        def ended(task: asyncio.Task[None]) -> None:
            self._free[self._driving.pop(task)].release()
            self.one_came_free.set()

        await self._free[lane].acquire()
        task = asyncio.create_task(logged(self._runner.drive(run_id)))
        self._driving[task] = lane
        task.add_done_callback(ended)
