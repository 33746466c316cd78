"""Performs one attempt of one step, and reduces whatever happens to one outcome."""

import asyncio
import traceback
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import replace
from datetime import datetime

import structlog

from app.saga.calls import Recording
from app.saga.deciding.events import Blocked, Deferred, Failed, Outcome, Skipped, Succeeded
from app.saga.errors import Lacking, NotYet, Problem, StepError, scrub
from app.saga.run import Run
from app.saga.running import breaker
from app.saga.running.engine import Dependency, Engine, Tx
from app.saga.status import Direction
from app.saga.storage.checkpoint import Report
from app.wording import unexpected

log = structlog.get_logger()


class Attempt:
    """One attempt of one step, in one direction."""

    def __init__(self, engine: Engine, run: Run, step: str) -> None:
        self.engine = engine
        self.run = run
        self.step = engine.saga_of(run).steps[step]
        self.direction = run.steps[step].direction
        self.wait = self.step.wait_in(self.direction)
        self.signal = run.signal(self.wait.signal) if self.wait and run.steps[step].wait_until else None
        self.state = engine.state_of(run)
        self.report = Report(step, given=self.state.read)
        self.needs: list[str] = []
        self.time_limit = self.step.timeout
        self.recording = Recording(trace_id=(run.parent_id or run.id).hex if engine.tracer else None)

    def follow(self, previous: "Attempt") -> None:
        """Takes over the cache of the attempt that has just succeeded, if both steps agree to that."""
        if all(each.step.shares_cache and each.direction is Direction.DO for each in (previous, self)):
            self.state.cache = previous.state.cache

    async def perform(self) -> Outcome:
        """Performs the part that calls other systems, with no transaction open."""
        limit = asyncio.timeout(None)
        try:
            async with AsyncExitStack() as slots:
                if not self.signal:
                    await self.state.load_memory(self.step.name)
                    self.needs, self.time_limit = self.step.needs(self.state), self.step.time_limit(self.state)
                for (
                    each
                ) in self._limited_dependencies:  # sorted, so that two steps cannot each hold what the other waits for
                    await slots.enter_async_context(each.place(self._slot_priority))
                async with limit:
                    limit.reschedule(asyncio.get_running_loop().time() + self.time_limit.total_seconds())
                    with self._recorded():
                        return await self._act()
        except NotYet as more:
            return Deferred(more.progress, more.at_once)
        except Lacking as lack:
            return Blocked(lack.what)
        except Exception as error:
            failed = self._timed_out() if limit.expired() else self.failure(error)
        if not failed.problem.permanent and (down := await breaker.open_if_down(self.engine, self.needs)):
            return Blocked(down, failed.problem)
        return failed

    @property
    def _limited_dependencies(self) -> list[Dependency]:
        """The dependencies at which the step takes a concurrency slot.

        A step that hangs on its lane's own server must not hold a slot at one that every lane needs.
        """
        needed = [self.engine.dependencies[name] for name in self.needs]
        return [each for each in needed if not each.is_central] or needed

    @property
    def _slot_priority(self) -> datetime:
        """The step's priority for a slot.

        A step that works in portions queues anew for each, or a few long ones would keep all later runs out.
        """
        return self.run.now() if self.run.steps[self.step.name].progress else self.run.created_at

    @property
    def has_records(self) -> bool:
        return self.signal is None and (self.state.has_new_memory or self.step.has_records(self.state))

    async def record(self, tx: Tx, outcome: Succeeded) -> Succeeded:
        """Performs the part that writes to Tenantry's own database, inside the commit."""
        await self.state.store_memory(tx)
        with self._recorded():
            if self.signal is None and self.direction is Direction.UNDO:
                await self.step.unrecord(self.state, tx)
            elif self.signal is None:
                outcome = replace(outcome, facts=outcome.facts | await self.step.record(self.state, tx))
        self.report.made = outcome.facts
        return outcome

    def log(self, outcome: Outcome) -> None:
        cause = {"cause": outcome.problem.cause} if isinstance(outcome, Failed) else {}
        where = {"run": str(self.run.id), "step": self.step.name, "action": self.direction}
        log.info("attempt ended", **where, outcome=type(outcome).__name__.lower(), **cause)
        if self.engine.tracer:
            self.engine.tracer.attempt_ended(self.run, self.step.name, self.recording, cause.get("cause"))

    def failure(self, error: Exception) -> Failed:
        if isinstance(error, StepError):
            problem = error.problem
        else:
            problem = Problem(
                unexpected(error, "The step"),
                "If retrying does not help, give the details to your platform engineer.",
                "".join(traceback.format_exception(error, limit=-8, chain=False)),
            )
        return Failed(problem.scrubbed(self.engine.secrets))

    @contextmanager
    def _recorded(self) -> Iterator[None]:
        try:
            with self.recording.on():
                yield
        finally:
            hidden = self.engine.secrets
            self.report.calls = [call.as_json(hidden) for call in self.recording.calls] or None
            self.report.effects = {scrub(what, hidden): how for what, how in self.recording.effects.items()} or None

    async def _act(self) -> Outcome:
        step, state = self.step, self.state
        if self.wait and self.signal:
            self.report.given["signal"] = self.signal.payload
            return Succeeded(self.wait.read(self.signal.payload))
        self.report.summary = step.describe(state)
        if down := await breaker.first_open(self.engine, self.needs):
            return Blocked(down)
        wait = self.wait.timeout(state) if self.wait else None
        if self.direction is Direction.UNDO:
            await step.undo(state)
            return Succeeded(wait=wait)
        if step.is_skipped(state):
            return Skipped()
        return Succeeded(await step.do(state), wait)

    def _timed_out(self) -> Failed:
        cause = f"The step did not finish within {self.time_limit.total_seconds():g} s."
        return Failed(Problem(cause, "Check how busy the system that it calls is."))
