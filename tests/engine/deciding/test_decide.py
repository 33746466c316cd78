"""The decision core under every order of events, with no database."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from uuid import UUID

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from app.saga.deciding.decide import decide, why_not
from app.saga.deciding.events import (
    Blocked,
    Claimed,
    Commanded,
    Deferred,
    Failed,
    Recalled,
    Released,
    Renewed,
    Settled,
    Skipped,
    Succeeded,
)
from app.saga.definition import OnFailure, Retry, Wait
from app.saga.errors import Problem, Refused
from app.saga.run import Run, Signal, StepRun
from app.saga.status import DONE, FINAL, UNDOING, Action, Direction, RunStatus, StepStatus, actions_from, may_move
from tests.support.faults import toy_saga, toy_step

START = datetime(2026, 1, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
TWICE = {"retry": Retry(attempts=2), "undo_retry": Retry(attempts=2)}


def a_wait(name, **options):
    return Wait(name, name, lambda state: HOUR, **options)


def remote(name):
    waits = {"wait": a_wait(f"{name}.do", is_reply=True), "undo_wait": a_wait(f"{name}.undo", is_reply=True)}
    return toy_step(name, **waits, **TWICE)


STAGES = [
    toy_step("Plain", **TWICE),
    toy_step("Optional", optional=True, **TWICE),
    toy_step("Pay", wait=a_wait("pay", on_timeout=OnFailure.UNDO), **TWICE),
    toy_step("Ask", wait=a_wait("answer"), optional=True, **TWICE),
    (toy_step("Left", optional=True, **TWICE), remote("Right"), toy_step("Middle", wait=a_wait("answer"), **TWICE)),
    remote("Remote"),
]
SIGNALS = ["pay", "answer", "Right.do", "Right.undo", "Remote.do", "Remote.undo", "unknown"]
TROUBLES = [
    Failed(Problem("transient")),
    Failed(Problem("permanent", permanent=True)),
    Failed(Problem("clean", clean=True)),
    Blocked("keycloak"),
    Blocked("keycloak", Problem("down")),
    Deferred(),
    Released(),
]


def new_run(saga):
    steps = dict.fromkeys(saga.steps, StepRun())
    return Run(UUID(int=1), saga.name, 1, "key", "key", {}, steps, next(iter(steps)), START, START, START, due_at=START)


def success(saga, run, name):
    step = run.steps[name]
    waits = saga.steps[name].wait_in(step.direction) and not step.wait_until
    return Settled(name, Succeeded(wait=HOUR if waits else None))


class Machine(RuleBasedStateMachine):
    @initialize(
        stages=st.lists(st.sampled_from(range(len(STAGES))), min_size=1, unique=True), on=st.sampled_from(OnFailure)
    )
    def begin(self, stages, on):
        self.saga = toy_saga(*(STAGES[index] for index in stages), on_failure=on, timeout=2 * HOUR)
        self.run = new_run(self.saga)
        self.open = set()  # attempts, as the database would hold them

    def send(self, event):
        before = self.run
        untouched = repr(before)
        try:
            decision = decide(self.saga, before, event)
        except Refused:
            return False
        assert repr(before) == untouched
        self.run = decision.run
        self.check_move(before, event)
        closed = {*decision.ended, *decision.withdrawn}
        assert closed <= self.open
        assert not (self.open - closed) & set(decision.started)
        self.open = self.open - closed | set(decision.started)
        for name in set(self.run.in_flight) - set(before.in_flight):
            self.check_start(name)
        return True

    def check_move(self, before, event):
        via = before.status
        if isinstance(event, Commanded):
            via = actions_from(before.status)[event.action]
        elif isinstance(event, Recalled):
            via = RunStatus.COMPENSATING
        assert may_move(via, self.run.status), f"{before.status} → {self.run.status} on {event}"

    def check_start(self, name):
        run = self.run
        index = next(i for i, stage in enumerate(self.saga.stages) if name in stage)
        assert run.status in (RunStatus.RUNNING, RunStatus.COMPENSATING)
        if run.steps[name].direction is Direction.UNDO:
            assert not any(run.steps[later].dirty for stage in self.saga.stages[index + 1 :] for later in stage)
            assert all(run.steps[other].direction is Direction.UNDO for other in run.in_flight)
        else:
            assert all(run.steps[earlier].status in DONE for stage in self.saga.stages[:index] for earlier in stage)
            assert run.status is RunStatus.RUNNING or run.steps[name].wait_until  # only to read a reply

    @precondition(lambda self: self.run.due_at)
    @rule()
    def claim_when_due(self):
        self.run = replace(self.run, as_of=max(self.run.as_of, self.run.due_at))
        assert self.send(Claimed())

    @precondition(lambda self: self.run.held)
    @rule(pick=st.integers(0, 2), times=st.integers(1, 3))
    def succeed(self, pick, times):
        for _ in range(times):
            if names := self.run.in_flight:
                assert self.send(success(self.saga, self.run, names[pick % len(names)]))

    @precondition(lambda self: self.run.held)
    @rule(pick=st.integers(0, 2), trouble=st.sampled_from([*TROUBLES, Skipped()]))
    def meet_trouble(self, pick, trouble):
        name = self.run.in_flight[pick % len(self.run.in_flight)]
        step = self.run.steps[name]
        reading, undoing = step.wait_until is not None, step.direction is Direction.UNDO
        if isinstance(trouble, Failed | Released) or not (reading or (undoing and trouble == Skipped())):
            assert self.send(Settled(name, trouble))

    @rule(name=st.sampled_from(SIGNALS), body=st.integers(0, 1))
    def signal(self, name, body):
        self.send(Signal(name, {"n": body}))

    @rule(action=st.sampled_from(Action))
    def operate(self, action):
        offered = why_not(self.saga, self.run, action) is None
        assert self.send(Commanded(action)) == offered

    @rule(event=st.sampled_from([Claimed(), Renewed(), Recalled()]), minutes=st.sampled_from([0, 1, 90]))
    def at_any_time(self, event, minutes):
        self.run = replace(self.run, as_of=self.run.as_of + timedelta(minutes=minutes))
        self.send(event)

    @invariant()
    def is_consistent(self):
        run = self.run
        assert self.open == {name for name, step in run.steps.items() if step.attempt_open}
        assert set(run.in_flight) <= self.open
        assert (run.finished_at is not None) == (run.status in FINAL)
        assert run.due_at or not run.held
        assert run.due_at or run.status in FINAL or actions_from(run.status).keys() & {Action.RETRY, Action.RESUME}
        assert run.due_at or run.status in (*FINAL, RunStatus.PAUSED, RunStatus.FAILED, RunStatus.COMPENSATION_FAILED)
        if run.status in (RunStatus.FAILED, RunStatus.COMPENSATION_FAILED):
            assert run.problem
        if run.status in FINAL and not run.held:
            assert not self.open
        if run.status is RunStatus.COMPLETED:
            assert all(step.status in DONE for step in run.steps.values())
        if run.status is RunStatus.COMPENSATED:
            assert run.to_undo() == []
            assert StepStatus.SUCCEEDED not in [step.status for step in run.steps.values()]

    def teardown(self):
        """From wherever it stands, a well world and a willing operator bring the run to its end."""
        for _ in range(100 if hasattr(self, "run") else 0):
            run = self.run
            awaited = [name for name, step in run.steps.items() if step.wait_until and not step.in_flight]
            signals = [self.saga.steps[name].wait_in(run.steps[name].direction).signal for name in awaited]
            if run.held:
                self.succeed(0, 1)
            elif run.status in FINAL:
                return
            elif run.due_at is None:
                assert self.send(Commanded(Action.RESUME if run.status is RunStatus.PAUSED else Action.RETRY))
            elif not any(self.send(Signal(name, {})) for name in signals if not run.signal(name)):
                self.claim_when_due()
            assert run.status not in UNDOING or self.run.status in UNDOING
        assert not hasattr(self, "run"), "stuck"


def test_no_order_of_events_makes_an_illegal_move_or_a_stuck_run(exhaustive):
    examples = 20_000 if exhaustive else 600
    run_state_machine_as_test(Machine, settings=settings(max_examples=examples, stateful_step_count=40))


def test_a_run_that_fails_with_nothing_to_undo_is_compensated_at_once():
    saga = toy_saga(toy_step("Plain"), on_failure=OnFailure.UNDO)
    running = decide(saga, new_run(saga), Claimed()).run

    ended = decide(saga, running, Settled("Plain", Failed(Problem("refused", permanent=True, clean=True)))).run

    assert ended.status is RunStatus.COMPENSATED
    assert may_move(running.status, ended.status)


@pytest.mark.parametrize("held_by", [Action.PAUSE, None])
def test_time_spent_waiting_or_paused_does_not_count_against_the_saga(held_by):
    saga = toy_saga(toy_step("Pay", wait=a_wait("pay")), toy_step("Next"), timeout=timedelta(minutes=1))
    run = decide(saga, new_run(saga), Claimed()).run
    run = decide(saga, run, Settled("Pay", Succeeded(wait=24 * HOUR))).run
    events = [Signal("pay", {}), Claimed(), Settled("Pay", Succeeded())]
    if held_by:
        run = decide(saga, run, Commanded(held_by)).run
        events.insert(0, Commanded(Action.RESUME))

    for event in events:
        run = decide(saga, replace(run, as_of=START + 20 * HOUR), event).run

    assert (run.status, run.step) == (RunStatus.RUNNING, "Next")


def test_backoff_doubles_up_to_its_limit_and_differs_between_runs():
    retry = Retry(first_delay=timedelta(seconds=1), longest_delay=timedelta(seconds=10))

    for tries, ceiling in enumerate([1, 2, 4, 8, 10, 10], start=1):
        delays = {retry.delay(tries, f"run-{n}").total_seconds() for n in range(20)}
        assert len(delays) == 20
        assert all(0.75 * ceiling <= delay <= ceiling for delay in delays)
