"""One worker process."""

import asyncio
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import TypeVar
from uuid import UUID, uuid4

import sqlalchemy as sa
import structlog

from app.approvals import desk
from app.database.connect import UNREACHABLE, Line
from app.messaging.brokers.base import BROKER
from app.saga.delivery import inbox, outbox
from app.saga.operating import batches
from app.saga.running import breaker, workers
from app.saga.running.runner import Runner
from app.saga.storage import pruning, run_store, tallies
from app.saga.storage.tables import runs
from app.tasks import cancel_all
from app.tenants import next_check, placement
from app.tenants.fleet import drift
from app.wiring import Tenantry
from app.wording import first_line

log = structlog.get_logger()
T = TypeVar("T")

SWEEP_EVERY = 1
OVERTAKEN_EVERY = 2
BATCHES_EVERY = 0.5
CHECK_EVERY = 20
KEEP_HOUSE_EVERY = 60
HAND_BACK_WITHIN = 5


class Worker:
    def __init__(self, tenantry: Tenantry) -> None:
        self.tenantry = tenantry
        self.engine = tenantry.engine
        self.id = uuid4()
        self._line = Line(tenantry.settings.database_url)
        self._runner = Runner(self.engine, self._line)
        self._slots = {
            lane: asyncio.Semaphore(tenantry.settings.worker_concurrency) for lane in self.engine.lanes.names
        }
        self._driving: dict[asyncio.Task[None], str] = {}  # each with its lane
        self._lane_of_run = self.engine.lanes.of(runs.c.state)
        self._a_run_rested = asyncio.Event()
        self._delivering: dict[str, asyncio.Task[None]] = {}  # by topic
        self._messages_due = asyncio.Event()
        self._blueprint_noted, self._noting_blueprint = False, asyncio.Lock()
        self._health: dict[str, str | None] = {}

    async def run(self, stop: asyncio.Event) -> None:
        tenantry, cells = self.tenantry, self.tenantry.services.cells
        async with asyncio.TaskGroup() as group:
            loops = [
                group.create_task(self.tenantry.wakeups.listen(self._on_run_due, self._on_messages_due)),
                group.create_task(tenantry.bus.listen(self.engine, tenantry.subscriptions, tenantry.reading_of)),
                group.create_task(_repeat(self.retry_overtaken, OVERTAKEN_EVERY)),
                group.create_task(_repeat(lambda: desk.expire_due(self.engine), SWEEP_EVERY)),
                group.create_task(_repeat(self.sweep, SWEEP_EVERY)),
                group.create_task(_repeat(lambda: breaker.close_recovered(self.engine), SWEEP_EVERY)),
                group.create_task(_repeat(self._deliver_when_due, 0)),
                group.create_task(_repeat(self._keep_batches_going, 0)),
                group.create_task(_repeat(self.check_dependencies, CHECK_EVERY)),
                group.create_task(_repeat(lambda: placement.place_waiting(self.engine), SWEEP_EVERY)),
                *(group.create_task(_repeat(partial(self.check_for_drift, cell), SWEEP_EVERY)) for cell in cells),
                group.create_task(_repeat(self.keep_house, KEEP_HOUSE_EVERY)),
            ]
            log.info("worker started")
            await stop.wait()
            self._runner.stop()
            await cancel_all([*loops, *self._delivering.values()])
        if self._driving:
            await asyncio.wait(self._driving, timeout=HAND_BACK_WITHIN)
        self._line.close()
        await _logged(workers.check_out(self.engine, self.id))
        log.info("worker stopped")

    async def sweep(self) -> None:
        """Takes up whatever is due or has lost its lease. It needs nothing but the database."""
        self._messages_due.set()
        await workers.check_in(self.engine, self.id, self._health | self._stopped_consumer())
        async with self.engine.db.connect() as db:
            await self.tenantry.catalog.refresh(db)
            due, taken = dict[UUID, str](), Counter(self._driving.values())
            for lane in self._slots:
                room = self.tenantry.settings.worker_concurrency - taken[lane]
                found = await run_store.due(db, self.engine.sagas, room, self._lane_of_run == lane)
                due |= dict.fromkeys(found, lane)
        for run_id, lane in due.items():
            if not self._slots[lane].locked():
                await self._drive(run_id, lane)

    async def retry_overtaken(self) -> None:
        await inbox.retry_overtaken(self.engine, self.tenantry.subscriptions())

    async def advance_batches(self) -> bool:
        return await batches.advance_all(self.engine, self.tenantry.batch_handlers)

    async def check_dependencies(self) -> None:
        """For the overview. Only a step's failure opens a breaker."""
        problems = await asyncio.gather(*map(breaker.check, self.engine.dependencies.values()))
        causes = [problem.scrubbed(self.engine.secrets).cause if problem else None for problem in problems]
        self._health = dict(zip(self.engine.dependencies, causes, strict=True))

    async def check_for_drift(self, cell: str | None = None) -> None:
        """One tenant at a time. A new blueprint or mail server makes every tenant's check due, once."""
        async with self._noting_blueprint:
            if not self._blueprint_noted:
                async with self.engine.db.begin() as db:
                    await next_check.make_due(db, unless_blueprint=self.tenantry.services.digest)
                self._blueprint_noted = True
        while await drift.check_next(self.engine, cell):
            pass

    async def keep_house(self) -> None:
        async with self.engine.db.begin() as db:
            await tallies.merge(db)
        await pruning.prune(self.engine.db, timedelta(days=self.tenantry.settings.keep_details_days))

    def _stopped_consumer(self) -> dict[str, str | None]:
        stopped = list(self.tenantry.bus.stopped.values())
        return {BROKER: stopped[0]} if stopped and not self._health.get(BROKER) else {}

    async def _keep_batches_going(self) -> None:
        """While one is open, the end of any run may have made room for the next."""
        self._a_run_rested.clear()
        if await _logged(self.advance_batches()):
            with suppress(TimeoutError):
                async with asyncio.timeout(BATCHES_EVERY):
                    await self._a_run_rested.wait()
        else:
            await asyncio.sleep(BATCHES_EVERY)

    async def _deliver_when_due(self) -> None:
        """Each topic by itself, so that a slow receiver or a flood holds up no other."""
        await self._messages_due.wait()
        self._messages_due.clear()
        for topic in await outbox.topics_due(self.engine.db, self.tenantry.routes):
            if topic not in self._delivering or self._delivering[topic].done():
                self._delivering[topic] = asyncio.create_task(_logged(self._deliver(topic)))

    async def _deliver(self, topic: str) -> None:
        await outbox.deliver_due(self.engine.db, topic, self.tenantry.routes, self.engine.secrets)
        self._messages_due.set()  # there may be more by now

    async def _on_messages_due(self, _context: object) -> None:
        self._messages_due.set()

    async def _on_run_due(self, _context: object, run_id: str) -> None:
        lane, *others = self._slots
        if others:
            async with self.engine.db.connect() as db:
                lane = await db.scalar(sa.select(self._lane_of_run).where(runs.c.id == UUID(run_id))) or lane
        with suppress(TimeoutError):  # the sweeper will ask again
            async with asyncio.timeout(0.1 if others else 5):  # a full lane must not keep the queue from the others
                await self._drive(UUID(run_id), lane)

    async def _drive(self, run_id: UUID, lane: str) -> None:
        """The run is carried outside the job, whose lock would outlive a killed worker."""

        def ended(task: asyncio.Task[None]) -> None:
            self._slots[self._driving.pop(task)].release()
            self._a_run_rested.set()

        await self._slots[lane].acquire()
        task = asyncio.create_task(_logged(self._runner.drive(run_id)))
        self._driving[task] = lane
        task.add_done_callback(ended)


async def _repeat(once: Callable[[], Awaitable[None]], pause: float) -> None:
    while True:
        await _logged(once())
        await asyncio.sleep(pause)


async def _logged(work: Awaitable[T]) -> T | None:
    """Nothing ends a worker. What was cut short stays due, or its lease runs out."""
    try:
        return await work
    except UNREACHABLE as error:
        log.warning("database error", cause=first_line(error))
    except Exception:
        log.exception("unexpected error")
    return None
