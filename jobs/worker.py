"""One worker process."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from uuid import UUID, uuid4

import structlog

from app.access import rate_limits
from app.approvals import desk
from app.database.connect import DedicatedConnection
from app.messaging.brokers.base import BROKER
from app.saga.delivery import inbox, outbox
from app.saga.operating import batch_runner
from app.saga.running import breaker, workers
from app.saga.running.runner import Runner
from app.saga.storage import pruning, run_store, tallies
from app.tasks import cancel_all
from app.tenants import approvals, billing_actions, next_check, placement, signups
from app.tenants.fleet import drift, rollouts
from app.tenants.operations.backup import scheduler
from app.tenants.operations.domain.verification import Verifier
from app.tenants.operations.sandbox import expiry
from app.tenants.subscription import provider
from app.wiring import Tenantry
from jobs.loops import logged, repeat
from jobs.slots import Slots

log = structlog.get_logger()

SWEEP_EVERY = 1
OUT_OF_ORDER_EVERY = 2
BATCHES_EVERY = 0.5
BACKUPS_EVERY = 5
APPROVALS_EVERY = 5
HEARTBEAT_EVERY = 5
CHECK_EVERY = 20
MAINTENANCE_EVERY = 60
HAND_BACK_WITHIN = 5


class Worker:
    """Runs a worker's loops until it is told to stop."""

    def __init__(self, tenantry: Tenantry, heartbeat_file: Path | None = None) -> None:
        self.tenantry = tenantry
        self._heartbeat_file = heartbeat_file
        self.engine = tenantry.engine
        self.id = uuid4()
        self._connection = DedicatedConnection(tenantry.settings.database_url)
        self._runner = Runner(self.engine, self._connection)
        self._slots = Slots(self.engine, self._runner, tenantry.settings.worker_concurrency)
        self._delivering: dict[str, asyncio.Task[None]] = {}  # by topic
        self._messages_due = asyncio.Event()
        self._digest = tenantry.services.digest
        self._digests: list[str] = []  # of all live workers, beginning with the newest
        self._blueprint_noted, self._noting_blueprint = False, asyncio.Lock()
        self._health: dict[str, str | None] = {}

    async def run(self, stop: asyncio.Event) -> None:
        tenantry, cells = self.tenantry, self.tenantry.services.cells
        await logged(self._check_in())  # to learn of the other workers before taking any check
        async with asyncio.TaskGroup() as group:
            loops = [
                group.create_task(self.tenantry.wakeups.listen(self._on_run_due, self._on_messages_due)),
                group.create_task(tenantry.bus.listen(self.engine, tenantry.subscriptions, tenantry.reading_of)),
                group.create_task(repeat(self.retry_out_of_order, OUT_OF_ORDER_EVERY)),
                group.create_task(repeat(lambda: desk.expire_due(self.engine), SWEEP_EVERY)),
                group.create_task(repeat(self.sweep, SWEEP_EVERY)),
                group.create_task(repeat(lambda: breaker.close_recovered(self.engine), SWEEP_EVERY)),
                group.create_task(repeat(self._deliver_when_due, 0)),
                group.create_task(repeat(self._keep_batches_going, 0)),
                group.create_task(repeat(self.check_dependencies, CHECK_EVERY)),
                group.create_task(repeat(lambda: placement.place_waiting(self.engine), SWEEP_EVERY)),
                *(group.create_task(repeat(partial(self.check_for_drift, cell), SWEEP_EVERY)) for cell in cells),
                group.create_task(repeat(Verifier(self.engine).verify_due, SWEEP_EVERY)),
                group.create_task(repeat(self.look_after_backups, BACKUPS_EVERY)),
                group.create_task(repeat(lambda: approvals.lapse_due(self.engine), APPROVALS_EVERY)),
                group.create_task(repeat(lambda: billing_actions.take_due_actions(self.engine), SWEEP_EVERY)),
                group.create_task(repeat(self._show_life, HEARTBEAT_EVERY)),
                group.create_task(repeat(self.run_maintenance, MAINTENANCE_EVERY)),
            ]
            log.info("worker started")
            await stop.wait()
            self._runner.stop()
            await cancel_all([*loops, *self._delivering.values()])
        await self._slots.until_empty(HAND_BACK_WITHIN)
        self._connection.close()
        await logged(workers.check_out(self.engine, self.id))
        log.info("worker stopped")

    async def sweep(self) -> None:
        """Takes up whatever is due or has lost its lease. It needs nothing but the database."""
        self._messages_due.set()
        await self._check_in()
        await self._slots.take_due()

    async def retry_out_of_order(self) -> None:
        await inbox.retry_out_of_order(self.engine, self.tenantry.subscriptions())

    async def advance_batches(self) -> bool:
        """Starts the next items of open batches.

        A roll-out waits until all workers have the same blueprint, since any of them may take its runs.
        """
        handlers = dict(self.tenantry.batch_handlers)
        if set(self._digests) - {self._digest}:
            del handlers[rollouts.KIND]
        return await batch_runner.advance_all(replace(self.engine, waker=self._slots), handlers)

    async def check_dependencies(self) -> None:
        """Probes each dependency, for the console. Only a step's failure opens a breaker."""
        problems = await asyncio.gather(*map(breaker.check, self.engine.dependencies.values()))
        causes = [problem.scrubbed(self.engine.secrets).cause if problem else None for problem in problems]
        before, self._health = self._health, dict(zip(self.engine.dependencies, causes, strict=True))
        if self._health != before:
            await self._check_in()
            async with self.engine.db.begin() as db:
                await run_store.announce(db)

    async def check_for_drift(self, cell: str | None = None) -> None:
        """Checks the tenants that are due, one at a time.

        In a rolling restart, only the workers with the newest blueprint take checks.
        """
        if self._is_newest:
            await self._note_blueprint()
        while self._is_newest and await drift.check_next(self.engine, cell):
            pass

    async def look_after_backups(self) -> None:
        await expiry.offboard_expired(self.engine)
        if self.tenantry.services.archives:
            await scheduler.tick(self.engine)

    async def run_maintenance(self) -> None:
        async with self.engine.db.begin() as db:
            await tallies.merge(db)
        for prune in (rate_limits.prune, signups.prune, provider.prune):
            async with self.engine.db.begin() as db:
                await prune(db)
        await pruning.prune(self.engine.db, timedelta(days=self.tenantry.settings.keep_details_days))

    async def _show_life(self) -> None:
        """It needs no server, since a restart would not end an outage."""
        if self._heartbeat_file:
            await asyncio.to_thread(self._heartbeat_file.touch)

    async def _check_in(self) -> None:
        await workers.check_in(self.engine, self.id, self._health | self._stopped_consumer(), self._digest)
        async with self.engine.db.connect() as db:
            await self.tenantry.catalog.refresh(db)
            self._digests = await workers.configurations(db)

    @property
    def _is_newest(self) -> bool:
        return next(iter(self._digests), self._digest) == self._digest

    async def _note_blueprint(self) -> None:
        """Makes every tenant's check due if the blueprint or the mail server is new.

        An older worker or console can still store a result afterwards. That check is made due again.
        """
        async with self._noting_blueprint, self.engine.db.begin() as db:
            if self._blueprint_noted:
                await next_check.renew_outdated(db, self._digest, self.tenantry.blueprint.version)
            else:
                await next_check.make_due(db, unless_blueprint=self._digest)
        self._blueprint_noted = True

    def _stopped_consumer(self) -> dict[str, str | None]:
        stopped = list(self.tenantry.bus.stopped.values())
        return {BROKER: stopped[0]} if stopped and not self._health.get(BROKER) else {}

    async def _keep_batches_going(self) -> None:
        """Advances the batches, and pauses.

        While one is open, the end of any run cuts the pause short, since it may have made room.
        """
        self._slots.one_came_free.clear()
        if await logged(self.advance_batches()):
            with suppress(TimeoutError):
                async with asyncio.timeout(BATCHES_EVERY):
                    await self._slots.one_came_free.wait()
        else:
            await asyncio.sleep(BATCHES_EVERY)

    async def _deliver_when_due(self) -> None:
        """Delivers the due messages, each topic by itself, so that a slow receiver or a flood holds up no other."""
        await self._messages_due.wait()
        self._messages_due.clear()
        for topic in await outbox.topics_due(self.engine.db, self.tenantry.routes):
            if topic not in self._delivering or self._delivering[topic].done():
                self._delivering[topic] = asyncio.create_task(logged(self._deliver(topic)))

    async def _deliver(self, topic: str) -> None:
        await outbox.deliver_due(self.engine.db, topic, self.tenantry.routes, self.engine.secrets)
        self._messages_due.set()  # there may be more by now

    async def _on_messages_due(self, _context: object) -> None:
        self._messages_due.set()

    async def _on_run_due(self, _context: object, run_id: str) -> None:
        await self._slots.take_soon(UUID(run_id))
