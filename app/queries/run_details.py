"""Everything that there is to tell about one run, read in one go."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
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
from app.saga.errors import Refused
from app.saga.operating import actions
from app.saga.run import TITLE, Json, Run, StepRun
from app.saga.running import breaker, undo_plan, workers
from app.saga.running.engine import Engine
from app.saga.status import FINAL, FORWARD, NEEDS_A_PERSON, UNDOING, Action, Direction, Ending, RunStatus, StepStatus
from app.saga.storage import audit, failures, run_store
from app.tenants import placement, records
from app.tenants.erp import erp_link
from app.tenants.erp.outside import ReportedStep, reported_steps
from app.tenants.operating import run_actions
from app.tenants.operations.offboard.saga import DELETE_NOW
from app.tenants.provision.handover import ERP_ANSWER
from app.tenants.provision.invoice import PAYMENT

SIGNALS = {"mark-paid": PAYMENT.signal, DELETE_NOW: DELETE_NOW}  # the offers that send one
_MOVING = (RunStatus.PENDING, RunStatus.RUNNING, RunStatus.RETRYING, RunStatus.COMPENSATING)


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
    def made(self) -> list[str]:
        """Lists what the step is known to have made or removed. Short of a success, only a recorded effect counts."""
        done = self.done_attempts
        whole = [line for attempt in done if attempt.ending is Ending.SUCCEEDED for line in attempt.summary]
        removed = [what for what, how in self.effects.items() if how == Effect.REMOVED]
        return list(dict.fromkeys([*whole, *(what for attempt in done for what in attempt.effects), *removed]))

    @property
    def not_made(self) -> list[str]:
        """Lists what the step set out to make, and is not known to have made."""
        tried = [each for each in self.done_attempts if each.summary and each.ending is not Ending.SKIPPED]
        made = set(self.made)
        return [line for line in tried[-1].summary if line not in made] if tried else []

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
        return self.run.state.get(TITLE) or (self.saga.title if self.saga else self.run.saga)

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
    rules: Mapping[str, Rule] = field(default_factory=dict)  # of the actions, in the words that are true of this run
    down: Mapping[str, str] = field(default_factory=dict)  # why each dependency that it needs now cannot be used
    signals: Sequence[str] = ()  # those that it waits for, and that have no button of their own
    is_cell_closed: bool = False  # the cell for which it waits takes no new tenants

    @property
    def reported_steps(self) -> list[ReportedStep]:
        return [] if self.story.child else reported_steps(self.messages)

    def rule(self, offer: str) -> Rule:
        saga, signal = self.story.saga, SIGNALS.get(offer)
        if saga and signal:
            return saga.signal_rule(signal)
        if saga and offer == "signal" and len(self.signals) == 1:  # Of several, the one that is chosen is checked.
            return saga.signal_rule(self.signals[0])
        return self.rules.get(Action.RETRY if offer == "retry-erp" else offer, Rule())

    @property
    def last_action(self) -> audit.Entry | None:
        return next((entry for entry in self.history if entry.run_id == self.story.run.id), None)

    @property
    def seen(self) -> int:
        return self.last_action.id if self.last_action else 0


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
        outages, alive = await breaker.outages(db), await workers.alive(db)
        cause = await failures.cause_of(db, run) if run.status in NEEDS_A_PERSON else None
        sent = await message_log.of_run(db, run.id)
    failed_undo = run.status is RunStatus.COMPENSATION_FAILED and story.saga
    remains = undo_plan.remains(engine, run, [story.child.run] if story.child else []) if failed_undo else []
    offers, troubles = _offers(engine, story), workers.troubles(alive, outages)
    signals = _awaited_signals(story)
    return Situation(
        story,
        tenant,
        payments,
        history,
        outages={outage.dependency: outage for outage in outages},
        stranded=run.due_at is not None and not any(worker.can_run(run) for worker in alive),
        cause=cause,
        messages=sent,
        offers=[*offers, *(["signal"] if signals else [])],
        remains=remains,
        rules={action: actions.rule_for(engine, run, action) for action in Action},
        down={name: why for name in _needs(engine, story) if (why := troubles.get(name))}
        if any(troubles.values())
        else {},
        signals=signals,
        is_cell_closed=run.current.blocked_on == placement.ROOM
        and bool(placement.why_closed(engine.services.cells, run.state.get("cell"))),
    )


def _needs(engine: Engine, story: RunStory) -> list[str]:
    """Returns the dependencies of the steps that the run, or its child, is performing or is about to."""
    run, found = story.run, []
    if story.saga and run.status in _MOVING:
        with suppress(Refused):  # The installation lacks the run's cell.
            state = engine.state_of(run)
            found = [need for name in run.in_flight or [run.step] for need in story.saga.steps[name].needs(state)]
    return [*found, *(_needs(engine, story.child) if story.child and run.status not in FINAL else [])]


def _awaited_signals(story: RunStory) -> list[str]:
    """Returns the signals that a person could send now. One that comes after its wait has timed out still counts."""
    if story.saga is None or story.run.status in FINAL | UNDOING:
        return []
    taken = {*SIGNALS.values(), ERP_ANSWER.signal} if story.run.tenant_id else set()
    waits = [
        story.saga.steps[name].wait
        for name, step in story.run.steps.items()
        if step.wait_until or step.status is StepStatus.FAILED
    ]
    return list(dict.fromkeys(wait.signal for wait in waits if wait and not wait.is_reply and wait.signal not in taken))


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
    if run.tenant_id and run.status is RunStatus.WAITING and story.current.signal == DELETE_NOW:
        offers.append(DELETE_NOW)
    return offers
