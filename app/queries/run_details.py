"""Everything that there is to tell about one run, read in one go."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.queries import invoices
from app.queries.progress import progress
from app.saga.authority import Rule
from app.saga.calls import Effect
from app.saga.definition import Saga
from app.saga.delivery import message_log
from app.saga.operating import actions
from app.saga.run import Json, Run, StepRun
from app.saga.running import breaker, undo_plan, workers
from app.saga.running.engine import Engine
from app.saga.status import FORWARD, NEEDS_A_PERSON, Action, Direction, Ending, RunStatus
from app.saga.storage import audit, failures, run_store
from app.tenants import records
from app.tenants.erp import erp_link
from app.tenants.erp.outside import ReportedStep, reported_steps
from app.tenants.operating import run_actions
from app.tenants.operations.offboard.saga import DELETE_NOW
from app.tenants.provision.invoice import PAYMENT

SIGNALS = {"mark-paid": PAYMENT.signal, DELETE_NOW: DELETE_NOW}  # the offers that send one


@dataclass(frozen=True)
class StepStory:
    """One step of a run, with its status and its attempts."""

    number: int
    name: str
    title: str
    now: StepRun
    attempts: list[run_store.Attempt]
    waits_for: str | None
    most_tries: int | None
    signal: str | None = None  # the one that it waits for

    @property
    def done_attempts(self) -> list[run_store.Attempt]:
        return [attempt for attempt in self.attempts if attempt.action is Direction.DO]

    @property
    def took(self) -> timedelta | None:
        """Returns the total duration of the step's finished attempts in its current direction."""
        ours = [attempt for attempt in self.attempts if attempt.action is self.now.direction]
        spans = [attempt.finished_at - attempt.started_at for attempt in ours if attempt.finished_at]
        return sum(spans, timedelta()) if spans else None

    @cached_property
    def effects(self) -> Json:
        """Returns the effect on each resource, over all attempts.

        A later attempt finds what an earlier one created already there, so that finding does not replace the effect.
        """
        found: Json = {}
        for attempt in self.attempts:
            found |= {
                what: how for what, how in attempt.effects.items() if how != Effect.ALREADY_SO or what not in found
            }
        return found

    @property
    def skip_reason(self) -> str:
        if not self.attempts:
            return ""
        last = self.attempts[-1]
        return last.summary[0] if last.ending is Ending.SKIPPED else "Skipped by an operator."


@dataclass(frozen=True)
class RunStory:
    """A run with its steps, its attempts and its child run."""

    run: Run
    saga: Saga[Any] | None  # None where this release lacks the run's version
    attempts: list[run_store.Attempt]
    steps: dict[str, StepStory]
    child: "RunStory | None"

    @property
    def title(self) -> str:
        return self.saga.title if self.saga else self.run.saga

    @property
    def phases(self) -> list[tuple[str, list[StepStory]]]:
        if self.saga is None:
            return [("Steps", list(self.steps.values()))]
        return [(phase.title, [self.steps[step.name] for step in phase.steps]) for phase in self.saga.phases]

    @property
    def current(self) -> StepStory:
        return self.steps[self.run.step]

    @property
    def progress(self) -> int:
        return progress(self.run, self.child.run if self.child else None)

    def state_around(self, name: str) -> tuple[Json, Json]:
        """Returns the run's state before and after a step: its input, and the facts that steps had added by then."""
        made = [(a.step, a.made) for a in self.attempts if a.action is Direction.DO]
        added = {key for _, facts in made for key in facts}
        before = {key: value for key, value in self.run.state.items() if key not in added}
        own: Json = {}
        for step, facts in made:
            if step == name:
                own |= facts
            elif self.steps[step].number < self.steps[name].number:
                before |= facts
        return before, before | own


@dataclass(frozen=True)
class Situation:
    """A run's details, with its context and the actions that are available."""

    story: RunStory
    tenant: records.TenantRecord | None
    payments: list[invoices.Payment]
    history: list[audit.Entry]
    outages: dict[str, breaker.Outage]
    stranded: bool  # it needs a worker, and none that is alive has its version
    cause: failures.Cause | None
    messages: list[message_log.Entry]
    offers: list[str]
    remains: list[str]  # what a failed undo has left

    @property
    def reported_steps(self) -> list[ReportedStep]:
        return [] if self.story.child else reported_steps(self.messages)

    def rule(self, offer: str) -> Rule:
        saga, signal = self.story.saga, SIGNALS.get(offer)
        if saga is None:
            return Rule()
        return (
            saga.signal_rule(signal) if signal else saga.rule(Action.RETRY if offer == "retry-erp" else Action(offer))
        )

    @property
    def seen(self) -> int:
        return next((entry.id for entry in self.history if entry.run_id == self.story.run.id), 0)


async def run_story(engine: Engine, db: AsyncConnection, run: Run, with_calls: bool = False) -> RunStory:
    await engine.learn(db, run)
    saga = engine.saga_of(run) if engine.knows(run) else None
    attempts = await run_store.attempts_of(db, run.id, with_calls=with_calls)
    steps = {}
    for number, (name, now) in enumerate(run.steps.items(), start=1):
        step = saga.steps[name] if saga else None
        wait = step.wait_in(now.direction) if step else None
        own = [attempt for attempt in attempts if attempt.step == name]
        most = step.retry_in(now.direction).attempts if step else None
        what, signal = (wait.what, wait.signal) if wait else (None, None)
        steps[name] = StepStory(number, name, step.title if step else name, now, own, what, most, signal)
    children = [] if run.parent_id else await run_store.children(db, run.id)
    return RunStory(run, saga, attempts, steps, await run_story(engine, db, children[0]) if children else None)


async def read_story(engine: Engine, run_id: UUID) -> RunStory:
    async with engine.snapshot() as db:
        return await run_story(engine, db, await run_store.load(db, run_id), with_calls=True)


async def read_situation(engine: Engine, run_id: UUID) -> Situation:
    async with engine.snapshot() as db:
        story = await run_story(engine, db, await run_store.load(db, run_id))
        run = story.run
        tenant = await records.of_run(db, run)
        payments = await invoices.payments_of(db, tenant.id) if tenant and run.state.get("payment") == "online" else []
        history = await audit.of_runs(db, run.id, *([story.child.run.id] if story.child else []))
        outages = {outage.dependency: outage for outage in await breaker.outages(db)}
        stranded = run.due_at is not None and not any(worker.can_run(run) for worker in await workers.alive(db))
        cause = await failures.cause_of(db, run) if run.status in NEEDS_A_PERSON else None
        sent = await message_log.of_run(db, run.id)
    failed_undo = run.status is RunStatus.COMPENSATION_FAILED and story.saga
    remains = undo_plan.remains(engine, run, [story.child.run] if story.child else []) if failed_undo else []
    return Situation(story, tenant, payments, history, outages, stranded, cause, sent, _offers(engine, story), remains)


def _offers(engine: Engine, story: RunStory) -> list[str]:
    run = story.run
    offers: list[str] = [action for action in Action if not actions.obstacle(engine, run, action)]
    if Action.CORRECT in offers and not run_actions.correctable(engine, run, story.attempts):
        offers.remove(Action.CORRECT)
    if run.status is RunStatus.COMPENSATION_FAILED and Action.COMPENSATE in offers:
        offers.remove(Action.COMPENSATE)  # retry does the same
    if story.saga and run.saga == records.PROVISION_TENANT:
        if not erp_link.why_not_retrigger(run, story.child.run if story.child else None):
            offers = ["retry-erp", *(offer for offer in offers if offer != Action.RETRY)]
        if run.status in FORWARD and run.current.wait_until and story.current.signal == PAYMENT.signal:
            offers.insert(0, "mark-paid")
    if run.status is RunStatus.WAITING and story.current.signal == DELETE_NOW:
        offers.append(DELETE_NOW)
    return offers
