"""Decides what comes next for a run, from its definition and an event, with no I/O.

Every event is handled in two phases. The first records what happened to a step (`DecisionBuilder`). The second is the
same for all events: it works out the run's status from its steps (`advance`).
"""

from typing import Any

from app.saga.deciding.advance import advance
from app.saga.deciding.decision_builder import Decision, DecisionBuilder
from app.saga.deciding.events import (
    Amended,
    Claimed,
    Commanded,
    Event,
    LandedLate,
    Recalled,
    Released,
    Renewed,
    Settled,
)
from app.saga.definition import Saga
from app.saga.errors import NotYet, Problem, Refused
from app.saga.run import NOTE, Run, Signal
from app.saga.status import DONE, FINAL, UNDOING, Action, Direction, Ending, RunStatus, StepStatus, actions_from

MOST_SIGNALS = 100

WORKER_LOST = Problem(
    "The worker stopped answering in the middle of this step.",
    "If this step does it every time, look in the worker's log for a crash or a lack of memory.",
)


def decide(saga: Saga[Any], run: Run, event: Event) -> Decision:
    """Returns the decision that follows from an event, without changing `run`.

    Raises Refused for an event that does not fit.
    """
    builder = DecisionBuilder(saga, run)
    by_worker = isinstance(event, Claimed | Renewed)
    match event:
        case Claimed():
            _claim(builder)
        case Renewed():
            if not run.held:
                raise Refused("No step is in flight.")
        case Settled(name, outcome):
            if not run.steps[name].in_flight:
                raise Refused(f"{name} is not in flight.")
            builder.settle(name, outcome)
            by_worker = not isinstance(outcome, Released)
        case Signal():
            _receive(builder, event)
        case Commanded():
            _apply_command(builder, event)
        case Recalled():
            _recall(builder)
        case LandedLate(name):
            _undo_again(builder, name)
        case Amended(facts):
            builder.run.state = run.state | facts
            builder.steps |= {name: step.but(not_before=None) for name, step in run.steps.items() if step.blocked_on}
    advance(builder, by_worker)
    return builder.decision


def why_not(saga: Saga[Any], run: Run, action: Action) -> str | None:
    """Returns why an operator cannot take this action now, or None if they can. Pages use it to offer their buttons."""
    title = saga.steps[run.step].title
    if action is Action.MARK_UNDONE and not _has_failed_to_undo(run):
        return "No undo has failed in this run, so there is nothing to mark as undone."
    if action not in _moves(saga, run):
        return f"Cannot {action} a run whose status is {run.status.replace('_', ' ')}."
    if action is Action.SKIP and not saga.steps[run.step].optional:
        return f"“{title}” is not optional, so it cannot be skipped."
    if action is Action.CORRECT and run.held:
        return f"“{title}” is still running. Try again when it has ended."
    begun = (saga.steps[name] for name, step in run.steps.items() if step.status is not StepStatus.PENDING)
    if action is Action.COMPENSATE and (past := next((step for step in begun if step.no_return), None)):
        return f"“{past.title}” has begun, so this run can no longer be undone."
    backing_off = run.current.tries and run.current.not_before
    if action is Action.RETRY and run.status is RunStatus.COMPENSATING and not backing_off:
        return "The undo is under way, so there is nothing to retry."
    return None


def _has_failed_to_undo(run: Run) -> bool:
    """True if an undo has failed. An offboarding undoes earlier runs' work in steps that go forward."""
    asks_for_it = run.status is RunStatus.FAILED and run.problem and run.problem.action == "mark-undone"
    return run.status is RunStatus.COMPENSATION_FAILED or bool(asks_for_it)


def _moves(saga: Saga[Any], run: Run) -> dict[Action, RunStatus]:
    if run.status is RunStatus.ABANDONED and saga.rule(Action.COMPENSATE).even_if_abandoned:
        return {Action.COMPENSATE: RunStatus.COMPENSATING}
    return actions_from(run.status)


def _claim(builder: DecisionBuilder) -> None:
    run = builder.run
    if run.due_at is None or run.due_at > builder.now:
        raise Refused("The run is not due.")
    run.fence += 1
    for name, step in builder.steps.items():
        if step.in_flight:
            builder.fail(name, WORKER_LOST, Ending.LOST)
        elif step.blocked_on:  # the run is made due when the breaker closes
            builder.steps[name] = step.but(not_before=None)


def _receive(builder: DecisionBuilder, signal: Signal) -> None:
    run = builder.run
    receivers = [name for name in builder.steps if _awaits_signal(builder, name, signal)]
    if not receivers or run.status in FINAL:
        raise Refused(f"No step of this run is waiting, or going to wait, for the signal {signal.name!r}.")
    if len(run.signals) >= MOST_SIGNALS:
        raise Refused(f"This run holds {MOST_SIGNALS} unused signals already.")
    if signal not in run.signals:
        run.signals.append(signal)
    # A late answer, or a better one, gives the step that failed for want of it another go.
    for name in receivers:
        if builder.steps[name].status is StepStatus.FAILED:
            builder.try_again(name)
            run.spent = 0
            if run.status is RunStatus.FAILED:
                run.status = RunStatus.PENDING


def _awaits_signal(builder: DecisionBuilder, name: str, signal: Signal) -> bool:
    step, wait = builder.steps[name], builder.wait_of(name)
    if wait is None or wait.signal != signal.name:
        return False
    if wait.is_reply:
        return step.wait_until is not None and builder.signal_for(name) is None
    return step.status not in DONE and builder.run.status not in UNDOING


def _apply_command(builder: DecisionBuilder, command: Commanded) -> None:
    run, action = builder.run, command.action
    if reason := why_not(builder.saga, run, action):
        raise Refused(reason)
    undo_again = run.status in (RunStatus.COMPENSATION_FAILED, RunStatus.ABANDONED) and action is Action.COMPENSATE
    run.status, run.finished_at = _moves(builder.saga, run)[action], None
    if action is Action.MARK_UNDONE:
        note = f"“{builder.saga.steps[run.step].title}” was marked as undone by hand. Tenantry has not checked that."
        run.state = run.state | {f"{NOTE}undone-by-hand.{run.step}": note}
    if action in (Action.SKIP, Action.MARK_UNDONE):
        builder.finish(run.step, StepStatus.SKIPPED, Ending.CANCELLED)
    if undo_again or action in (Action.RETRY, Action.CORRECT, Action.SKIP, Action.MARK_UNDONE):
        run.state, run.spent = run.state | command.changes, 0
        going_back = run.status is RunStatus.COMPENSATING
        for name, step in builder.steps.items():
            if not (going_back and step.status is StepStatus.FAILED):
                builder.try_again(name)


def _recall(builder: DecisionBuilder) -> None:
    run = builder.run
    if run.status is RunStatus.COMPLETED:
        run.status, run.finished_at = RunStatus.COMPENSATING, None
    else:
        _apply_command(builder, Commanded(Action.COMPENSATE))


def _undo_again(builder: DecisionBuilder, name: str) -> None:
    run, step = builder.run, builder.steps[name]
    is_yet_to_be_undone = step.dirty and step.direction is Direction.DO
    if run.status not in UNDOING or is_yet_to_be_undone or step.left:
        raise Refused(f"{name} needs no further undo.")
    if step.in_flight:
        raise NotYet
    builder.end_attempt(name, Ending.CANCELLED)
    builder.reset(name, StepStatus.UNDOING)
    builder.steps[name] = builder.steps[name].but(dirty=True)
    run.status, run.finished_at = RunStatus.COMPENSATING, None
