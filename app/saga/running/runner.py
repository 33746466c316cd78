"""Carries a run through consecutive steps until it ends, waits or backs off."""

import asyncio
from dataclasses import replace
from time import monotonic
from uuid import UUID

from app.database.connect import DedicatedConnection
from app.saga.deciding.decide import decide
from app.saga.deciding.events import Outcome, Released, Settled, Succeeded
from app.saga.run import Run
from app.saga.running.attempt import Attempt
from app.saga.running.engine import Engine, has_consequences
from app.saga.running.lease import RENEW_EVERY, claim, handle_lost_lease, renew
from app.saga.storage.checkpoint import Checkpoint, SharedCommits

InFlight = dict[str, tuple[Attempt, asyncio.Task[Outcome]]]


class Runner:
    """Executes the runs that one worker claims."""

    def __init__(self, engine: Engine, line: DedicatedConnection) -> None:
        self.engine = engine
        self._shared = SharedCommits(line)
        self._stopping: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def stop(self) -> None:
        """Hands back every run that this worker holds, at once and at no cost in attempts."""
        if not self._stopping.done():
            self._stopping.set_result(None)

    async def drive(self, run_id: UUID) -> None:
        run = None if self._stopping.done() else await claim(self.engine, run_id)
        if run and run.held and not await self._execute(run):
            await handle_lost_lease(self.engine, run_id)

    async def _execute(self, claimed: Run) -> bool:
        """Performs the run's steps until none is in flight. Returns False if the lease was lost on the way."""
        run: Run | None = claimed
        in_flight: InFlight = {}
        ended: tuple[Attempt, Outcome] | None = None
        try:
            # A timer of our own stops the steps even where the database cannot be asked, or we were frozen.
            async with asyncio.timeout(None) as lease:
                while run and run.due_at and (names := run.in_flight):
                    lease.reschedule(asyncio.get_running_loop().time() + (run.due_at - run.now()).total_seconds())
                    for name in set(names) - set(in_flight):
                        attempt = Attempt(self.engine, run, name)
                        if ended and isinstance(ended[1], Succeeded):
                            attempt.follow(ended[0])
                        in_flight[name] = attempt, asyncio.create_task(attempt.perform())
                    ended = await self._next_outcome(in_flight)
                    run = await (self._commit(run, *ended) if ended else renew(self.engine, run))
        except TimeoutError:
            return False
        finally:
            for _, task in in_flight.values():
                task.cancel()
        return run is not None

    async def _next_outcome(self, in_flight: InFlight) -> tuple[Attempt, Outcome] | None:
        """Waits for an attempt to end, and returns it with its outcome.

        Returns None when it is time to renew the lease.
        """
        waiting: list[asyncio.Future[Outcome] | asyncio.Future[None]] = [task for _, task in in_flight.values()]
        await asyncio.wait([*waiting, self._stopping], timeout=RENEW_EVERY, return_when="FIRST_COMPLETED")
        for name, (attempt, task) in in_flight.items():
            if task.done() or self._stopping.done():
                del in_flight[name]
                return attempt, Released() if task.cancel() else task.result()
        return None

    async def _commit(self, held: Run, attempt: Attempt, outcome: Outcome) -> Run | None:
        """Commits an outcome, and returns the run. Returns None if another worker has claimed the run since."""
        run = await self._commit_shared(held, attempt, outcome) or await self._commit_alone(held, attempt, outcome)
        if run:
            attempt.log(outcome)
        return run

    async def _commit_shared(self, held: Run, attempt: Attempt, outcome: Outcome) -> Run | None:
        """Commits an outcome together with those of other runs, or returns None if it cannot.

        That suits the usual step, which changes nothing but its run, and whose run nobody has touched meanwhile. Any
        other is decided anew under the run's lock, since a signal or an operator may have come in between.
        """
        if not isinstance(outcome, Succeeded) or attempt.has_records:
            return None
        saga, attempt.report.made = self.engine.saga_of(held), outcome.facts
        decision = decide(saga, replace(held, as_of=held.now()), Settled(attempt.step.name, outcome))
        if has_consequences(saga, held, decision.run):
            return None
        now = await self._shared.save(Checkpoint(held, decision, attempt.report))
        if now is None:
            return None
        decision.run.as_of, decision.run.read_at = now, monotonic()
        return decision.run

    async def _commit_alone(self, held: Run, attempt: Attempt, outcome: Outcome) -> Run | None:
        recording = False
        try:
            async with self.engine.transaction() as tx:
                run = await tx.lock(held.id)
                if run.fence != held.fence:
                    return None
                if run.steps[attempt.step.name] != held.steps[attempt.step.name]:
                    return run  # the shared commit went through, and only its answer was lost
                if isinstance(outcome, Succeeded):
                    recording = True
                    outcome = await attempt.record(tx, outcome)
                    recording = False
                return await tx.apply(run, Settled(attempt.step.name, outcome), attempt.report)
        except Exception as error:
            if not recording:
                raise
            return await self._commit_alone(held, attempt, attempt.failure(error))
