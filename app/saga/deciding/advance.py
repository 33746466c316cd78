"""Works out from a run's steps its status, which steps start now, and when it is next due."""

from datetime import datetime, timedelta

from app.saga.deciding.turn import Turn
from app.saga.definition import OnFailure
from app.saga.errors import Problem
from app.saga.run import Signal
from app.saga.status import DONE, FINAL, FORWARD, Direction, Ending, RunStatus, StepStatus

LEASE = timedelta(seconds=10)

_STOPPED = (StepStatus.FAILED, StepStatus.UNDO_FAILED)


def advance(turn: Turn, by_worker: bool) -> None:
    """Updates the run's status and due time, and starts the steps that are ready.

    Only a worker starts steps. Anyone else leaves the run due, for a worker to claim.
    """
    run = turn.run
    lease, run.due_at = run.due_at, None
    if run.status in FORWARD:
        _forward(turn, by_worker)
    if run.status is RunStatus.COMPENSATING:
        _backward(turn, by_worker)
    if run.status in FINAL:
        run.finished_at = run.finished_at or turn.now
        _cancel_idle(turn)
    if run.held:
        # A fresh lease is left as it is, which spares the row's indexes a write at every step.
        fresh = lease is not None and LEASE * 0.9 < lease - turn.now <= LEASE
        run.due_at = turn.now + LEASE if by_worker and not fresh else lease


def _forward(turn: Turn, by_worker: bool) -> None:
    run, steps = turn.run, turn.steps
    stage = next((stage for stage in turn.saga.stages for name in stage if steps[name].status not in DONE), None)
    if stage is None:
        run.status = RunStatus.COMPLETED
        return
    names = [name for name in stage if steps[name].status not in DONE]
    on_failure = OnFailure.UNDO if _expire_waits(turn, names) else turn.saga.on_failure
    if any(steps[name].status in DONE for name in names):  # an undo got no reply, as in an offboarding
        _forward(turn, by_worker)
        return
    if run.spent > turn.saga.timeout.total_seconds():
        _out_of_time(turn, names)
    if not _carry_on(turn, names, by_worker):
        run.status = RunStatus.FAILED if on_failure is OnFailure.HOLD else RunStatus.COMPENSATING
    elif run.held:
        run.status = RunStatus.RUNNING
    elif run.due_at and run.due_at <= turn.now:
        run.status = RunStatus.PENDING
    else:
        run.status = RunStatus.RETRYING if run.current.status is StepStatus.RETRYING else RunStatus.WAITING


def _backward(turn: Turn, by_worker: bool) -> None:
    run, steps = turn.run, turn.steps
    going = [name for name, step in steps.items() if step.attempt_open or step.wait_until]
    going = [name for name in going if steps[name].direction is Direction.DO and turn.is_busy(name)]
    _expire_waits(turn, going)
    if going := [name for name in going if turn.is_busy(name)]:  # the undo begins once they have ended
        _carry_on(turn, going, by_worker)
        return
    _cancel_idle(turn, Direction.DO)
    stage = next((stage for stage in reversed(turn.saga.stages) if any(steps[n].dirty for n in stage)), None)
    if stage is None:
        run.status = RunStatus.COMPENSATED
        return
    names = [name for name in stage if steps[name].dirty]
    for name in names:
        if not turn.saga.steps[name].has_undo:
            turn.leave(name)
        elif steps[name].direction is Direction.DO:
            turn.reset(name, StepStatus.UNDOING)
    _expire_waits(turn, names)
    if not (names := [name for name in names if steps[name].dirty]):
        _backward(turn, by_worker)
    elif not _carry_on(turn, names, by_worker):
        run.status = RunStatus.COMPENSATION_FAILED


def _carry_on(turn: Turn, names: list[str], by_worker: bool) -> bool:
    """Starts or schedules a stage's steps. False once one has failed for good and the others have ended."""
    run, steps = turn.run, turn.steps
    stopped = [name for name in names if steps[name].status in _STOPPED]
    live = [name for name in names if turn.is_busy(name)] if stopped else names
    idle = {name: _ready_at(turn, name) for name in live if not steps[name].in_flight}
    run.due_at = min(idle.values(), default=None)
    for name, ready_at in idle.items():
        if by_worker and ready_at <= turn.now:
            turn.start(name)
    run.step = (stopped or [name for name in names if steps[name].problem] or names)[0]
    return bool(live)


def _ready_at(turn: Turn, name: str) -> datetime:
    step = turn.steps[name]
    if step.wait_until and not turn.signal_for(name):
        return step.wait_until
    return step.not_before or turn.now


def _expire_waits(turn: Turn, names: list[str]) -> bool:
    """Ends the waits that have timed out. Returns True if one of them asks for an undo."""
    undo = False
    for name in names:
        step, wait = turn.steps[name], turn.wait_of(name)
        if wait and step.wait_until and step.wait_until <= turn.now and not turn.signal_for(name):
            if wait.is_timer:
                turn.run.signals.append(Signal(wait.signal, {}))
                continue
            if wait.may_go_unheard:
                turn.leave(name)
                continue
            undo |= wait.on_timeout is OnFailure.UNDO
            remedy = "Find what held it up, then retry." if wait.on_timeout is OnFailure.HOLD else ""
            problem = Problem(f"The wait for {wait.what} timed out.", remedy, permanent=not wait.is_reply)
            turn.fail(name, problem)
    return undo


def _out_of_time(turn: Turn, names: list[str]) -> None:
    problem = Problem(f"The run used up its time limit of {turn.saga.timeout}.", "Find what held it up, then retry.")
    for name in names:
        step = turn.steps[name]
        if not (step.in_flight or step.wait_until or step.status in _STOPPED):
            turn.give_up(name, problem)


def _cancel_idle(turn: Turn, direction: Direction | None = None) -> None:
    """Ends waits and backoffs that will now never be taken up."""
    unfinished = (StepStatus.RETRYING, StepStatus.WAITING, StepStatus.UNDOING)
    for name, step in turn.steps.items():
        if step.status in unfinished and not step.in_flight and direction in (None, step.direction):
            turn.end_attempt(name, Ending.CANCELLED)
            if step.direction is Direction.UNDO:
                turn.reset(name, StepStatus.UNDO_FAILED)
            else:
                turn.reset(name, StepStatus.FAILED if step.error else StepStatus.PENDING)
