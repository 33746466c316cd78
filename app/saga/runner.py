"""Carries a run through consecutive steps until it ends, waits or backs off."""

import asyncio
from contextlib import suppress
from uuid import UUID

import structlog

from app.database.connect import UNREACHABLE
from app.saga.advance import LEASE
from app.saga.attempt import Attempt
from app.saga.engine import TIDY, Engine
from app.saga.errors import NotFound, Refused
from app.saga.events import Claimed, Failed, Outcome, Released, Renewed, Settled, Succeeded
from app.saga.run import Run
from app.saga.status import RunStatus

log = structlog.get_logger()

RENEW_EVERY = LEASE.total_seconds() / 5


class Runner:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._stopping: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def stop(self) -> None:
        """Every run in hand is handed back at once, at no cost in attempts."""
        if not self._stopping.done():
            self._stopping.set_result(None)

    async def drive(self, run_id: UUID) -> None:
        run = None if self._stopping.done() else await self._claim(run_id)
        if run and run.held and not await self._carry(run):
            await self._step_aside(run_id)

    async def _claim(self, run_id: UUID) -> Run | None:
        with suppress(Refused, NotFound):  # not due, taken, or of a version that this worker lacks
            async with self.engine.transaction() as tx:
                return await tx.apply(await tx.lock(run_id), Claimed())
        return None

    async def _carry(self, claimed: Run) -> bool:
        """False if the lease was lost on the way."""
        run: Run | None = claimed
        flying: dict[str, tuple[Attempt, asyncio.Task[Outcome]]] = {}
        try:
            # A timer of our own stops the steps even where the database cannot be asked, or we were frozen.
            async with asyncio.timeout(LEASE.total_seconds()) as lease:
                while run and run.held:
                    for name in run.in_flight:
                        if name not in flying:
                            attempt = Attempt(self.engine, run, name)
                            flying[name] = attempt, asyncio.create_task(attempt.perform())
                    ended = await self._next_outcome(flying)
                    asked_at = asyncio.get_running_loop().time()
                    before, run = run, await (self._commit(*ended) if ended else self._renew(run))
                    if run is not before:
                        lease.reschedule(asked_at + LEASE.total_seconds())
        except TimeoutError:
            return False
        finally:
            for _, task in flying.values():
                task.cancel()
        return run is not None

    async def _next_outcome(
        self, flying: dict[str, tuple[Attempt, asyncio.Task[Outcome]]]
    ) -> tuple[Attempt, Outcome] | None:
        """None when it is time to renew the lease."""
        waiting: list[asyncio.Future[Outcome] | asyncio.Future[None]] = [task for _, task in flying.values()]
        await asyncio.wait([*waiting, self._stopping], timeout=RENEW_EVERY, return_when="FIRST_COMPLETED")
        for name, (attempt, task) in flying.items():
            if task.done() or self._stopping.done():
                del flying[name]
                return attempt, Released() if task.cancel() else task.result()
        return None

    async def _renew(self, held: Run) -> Run | None:
        try:
            async with self.engine.transaction() as tx:
                run = await tx.lock(held.id)
                return await tx.apply(run, Renewed()) if run.fence == held.fence else None
        except UNREACHABLE:
            return held

    async def _commit(self, attempt: Attempt, outcome: Outcome) -> Run | None:
        """None if another worker has claimed the run since."""
        recording = False
        try:
            async with self.engine.transaction() as tx:
                run = await tx.lock(attempt.run.id)
                if run.fence != attempt.run.fence:
                    return None
                if isinstance(outcome, Succeeded):
                    recording = True
                    outcome = await attempt.record(tx, outcome)
                    recording = False
                run = await tx.apply(run, Settled(attempt.step.name, outcome), attempt.report)
        except Exception as error:
            if not recording:
                raise
            return await self._commit(attempt, attempt.failure(error))
        cause = {"cause": outcome.problem.cause} if isinstance(outcome, Failed) else {}
        where = {"run": str(run.id), "step": attempt.step.name, "action": attempt.direction}
        log.info("attempt ended", **where, outcome=type(outcome).__name__.lower(), **cause)
        return run

    async def _step_aside(self, run_id: UUID) -> None:
        """If the run was undone behind our back, what we just did must go too."""
        log.warning("lease lost", run=str(run_id))
        async with self.engine.transaction() as tx:
            if (await tx.lock(run_id)).status is RunStatus.COMPENSATED:
                await tx.publish(TIDY, {"run_id": str(run_id)}, run_id)
