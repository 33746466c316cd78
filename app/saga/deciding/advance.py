"""Works out from a run's steps its status, which steps start now, and when it is next due."""

from datetime import datetime, timedelta

from app.saga.deciding.decision_builder import DecisionBuilder
from app.saga.definition import OnFailure
from app.saga.errors import Problem
from app.saga.run import Signal
from app.saga.status import DONE, FINAL, FORWARD, Direction, Ending, RunStatus, StepStatus

LEASE = timedelta(seconds=10)

_STOPPED = (StepStatus.FAILED, StepStatus.UNDO_FAILED)


def advance(turn: DecisionBuilder, by_worker: bool) -> None:
    """Updates the run's status and due time, and starts the steps that are ready.

    Only a worker starts steps. Anyone else leaves the run due, for a worker to claim.
    """
    builder = turn  # the parameter keeps its released name
    run = builder.run
    lease, run.due_at = run.due_at, None
    if run.status in FORWARD:
        _forward(builder, by_worker)
    if run.status is RunStatus.COMPENSATING:
        _backward(builder, by_worker)
    if run.status in FINAL:
        run.finished_at = run.finished_at or builder.now
        _cancel_idle(builder)
    if run.held:
        # A fresh lease is left as it is, which spares the row's indexes a write at every step.
        fresh = lease is not None and LEASE * 0.9 < lease - builder.now <= LEASE
        run.due_at = builder.now + LEASE if by_worker and not fresh else lease


def _forward(builder: DecisionBuilder, by_worker: bool) -> None:
    run, steps = builder.run, builder.steps
    stage = next((stage for stage in builder.saga.stages for name in stage if steps[name].status not in DONE), None)
    if stage is None:
        run.status = RunStatus.COMPLETED
        return
    names = [name for name in stage if steps[name].status not in DONE]
    on_failure = OnFailure.UNDO if _expire_waits(builder, names) else builder.saga.on_failure
    if any(steps[name].status in DONE for name in names):  # an undo got no reply, as in an offboarding
        _forward(builder, by_worker)
        return
    if run.spent > builder.saga.timeout.total_seconds():
        _out_of_time(builder, names)
    if not _schedule_stage(builder, names, by_worker):
        run.status = RunStatus.FAILED if on_failure is OnFailure.HOLD else RunStatus.COMPENSATING
    elif run.held:
        run.status = RunStatus.RUNNING
    elif run.due_at and run.due_at <= builder.now:
        run.status = RunStatus.PENDING
    else:
        run.status = RunStatus.RETRYING if run.current.status is StepStatus.RETRYING else RunStatus.WAITING


def _backward(builder: DecisionBuilder, by_worker: bool) -> None:
    run, steps = builder.run, builder.steps
    going = [name for name, step in steps.items() if step.attempt_open or step.wait_until]
    going = [name for name in going if steps[name].direction is Direction.DO and builder.is_busy(name)]
    _expire_waits(builder, going)
    if going := [name for name in going if builder.is_busy(name)]:  # the undo begins once they have ended
        _schedule_stage(builder, going, by_worker)
        return
    _cancel_idle(builder, Direction.DO)
    stage = next((stage for stage in reversed(builder.saga.stages) if any(steps[n].dirty for n in stage)), None)
    if stage is None:
        run.status = RunStatus.COMPENSATED
        return
    names = [name for name in stage if steps[name].dirty]
    for name in names:
        if not builder.saga.steps[name].has_undo:
            builder.leave(name)
        elif steps[name].direction is Direction.DO:
            builder.reset(name, StepStatus.UNDOING)
    _expire_waits(builder, names)
    if not (names := [name for name in names if steps[name].dirty]):
        _backward(builder, by_worker)
    elif not _schedule_stage(builder, names, by_worker):
        run.status = RunStatus.COMPENSATION_FAILED


def _schedule_stage(builder: DecisionBuilder, names: list[str], by_worker: bool) -> bool:
    """Starts or schedules a stage's steps. False once one has failed for good and the others have ended."""
    run, steps = builder.run, builder.steps
    stopped = [name for name in names if steps[name].status in _STOPPED]
    live = [name for name in names if builder.is_busy(name)] if stopped else names
    idle = {name: _ready_at(builder, name) for name in live if not steps[name].in_flight}
    run.due_at = min(idle.values(), default=None)
    for name, ready_at in idle.items():
        if by_worker and ready_at <= builder.now:
            builder.start(name)
    run.step = (stopped or [name for name in names if steps[name].problem] or names)[0]
    return bool(live)


def _ready_at(builder: DecisionBuilder, name: str) -> datetime:
    step = builder.steps[name]
    if step.wait_until and not builder.signal_for(name):
        return step.wait_until
    return step.not_before or builder.now


def _expire_waits(builder: DecisionBuilder, names: list[str]) -> bool:
    """Ends the waits that have timed out. Returns True if one of them asks for an undo."""
    undo = False
    for name in names:
        step, wait = builder.steps[name], builder.wait_of(name)
        if wait and step.wait_until and step.wait_until <= builder.now and not builder.signal_for(name):
            if wait.is_timer:
                builder.run.signals.append(Signal(wait.signal, {}))
                continue
            if wait.may_go_unheard:
                builder.leave(name)
                continue
            undo |= wait.on_timeout is OnFailure.UNDO
            remedy = "Find what held it up, then retry." if wait.on_timeout is OnFailure.HOLD else ""
            problem = Problem(f"The wait for {wait.what} timed out.", remedy, permanent=not wait.is_reply)
            builder.fail(name, problem)
    return undo


def _out_of_time(builder: DecisionBuilder, names: list[str]) -> None:
    problem = Problem(f"The run used up its time limit of {builder.saga.timeout}.", "Find what held it up, then retry.")
    for name in names:
        step = builder.steps[name]
        if not (step.in_flight or step.wait_until or step.status in _STOPPED):
            builder.give_up(name, problem)


def _cancel_idle(builder: DecisionBuilder, direction: Direction | None = None) -> None:
    """Ends waits and backoffs that will now never be taken up."""
    unfinished = (StepStatus.RETRYING, StepStatus.WAITING, StepStatus.UNDOING)
    for name, step in builder.steps.items():
        if step.status in unfinished and not step.in_flight and direction in (None, step.direction):
            builder.end_attempt(name, Ending.CANCELLED)
            if step.direction is Direction.UNDO:
                builder.reset(name, StepStatus.UNDO_FAILED)
            else:
                builder.reset(name, StepStatus.FAILED if step.error else StepStatus.PENDING)
