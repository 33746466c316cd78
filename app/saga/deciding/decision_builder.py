"""Builds one decision, by applying the state changes of single steps to a copy of the run."""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from app.saga.deciding.events import Blocked, Deferred, Failed, Outcome, Released, Skipped, Succeeded
from app.saga.definition import Saga, Wait
from app.saga.errors import Problem
from app.saga.run import Run, Signal, StepRun
from app.saga.status import Direction, Ending, RunStatus, StepStatus

DEFERRED_DELAY = timedelta(milliseconds=500)
LONGEST_RETRY_AFTER = timedelta(hours=1)
OUTAGE_RECHECK = timedelta(minutes=1)  # a fallback: closing a breaker wakes its runs at once


@dataclass
class Decision:
    """The run as it now stands, and what becomes of its steps' attempts."""

    run: Run
    ended: dict[str, tuple[Ending, Problem | None]] = field(default_factory=dict)
    withdrawn: list[str] = field(default_factory=list)  # opened, but they never began
    started: list[str] = field(default_factory=list)


class DecisionBuilder:
    """A working copy of a run, with the state changes that one step can go through."""

    def __init__(self, saga: Saga[Any], run: Run) -> None:
        self.saga = saga
        self.now = run.as_of
        self.run = replace(run, steps=dict(run.steps), signals=list(run.signals), updated_at=self.now)
        self.run.revision += 1
        self.steps = self.run.steps
        self.decision = Decision(self.run)
        elapsed, wait = (self.now - run.updated_at).total_seconds(), self.wait_of(run.step)
        if run.status in (RunStatus.RUNNING, RunStatus.RETRYING):
            self.run.spent += elapsed
        elif run.due_at is None or (run.status is RunStatus.WAITING and wait and wait.for_a_person):
            self.run.idle += elapsed

    def wait_of(self, name: str) -> Wait[Any] | None:
        return self.saga.steps[name].wait_in(self.steps[name].direction)

    def signal_for(self, name: str) -> Signal | None:
        wait = self.wait_of(name)
        return self.run.signal(wait.signal) if wait else None

    def is_busy(self, name: str) -> bool:
        """True if a worker of ours is performing the step, or a service owes it a reply."""
        step, wait = self.steps[name], self.wait_of(name)
        return step.in_flight or bool(step.wait_until and wait and wait.is_reply)

    def start(self, name: str) -> None:
        step = self.steps[name]
        if not step.attempt_open:
            self.decision.started.append(name)
        self._set(name, StepStatus.RUNNING, in_flight=True, attempt_open=True, not_before=None, blocked_on=None)

    def settle(self, name: str, outcome: Outcome) -> None:
        self.steps[name] = self.steps[name].but(in_flight=False)
        match outcome:
            case Succeeded(facts, wait):
                self.run.state = self.run.state | facts
                if wait is None:
                    self.finish(name, StepStatus.SUCCEEDED, Ending.SUCCEEDED)
                else:
                    self._note(name, None)
                    self._set(name, StepStatus.WAITING, wait_until=self.now + wait)
            case Skipped():
                self.finish(name, StepStatus.SKIPPED, Ending.SKIPPED)
            case Failed(problem):
                self.fail(name, problem)
            case Blocked(dependency, problem):
                self._block(name, dependency, problem)
            case Deferred(progress, at_once):
                if progress and progress != self.steps[name].progress:  # progress makes up for earlier errors
                    self._note(name, None)
                    self._set(name, StepStatus.WAITING, progress=progress, tries=0)
                self._set(name, StepStatus.WAITING, not_before=None if at_once else self.now + DEFERRED_DELAY)
            case Released():
                self.end_attempt(name, Ending.RELEASED)
                self._set(name, StepStatus.RETRYING)

    def finish(self, name: str, status: StepStatus, ending: Ending) -> None:
        self._use_signal(name)
        self.end_attempt(name, ending)
        step = self.steps[name]
        if step.direction is Direction.UNDO:
            self.steps[name] = StepRun(StepStatus.UNDONE, error=step.error)
        else:
            self.steps[name] = StepRun(status, dirty=step.dirty)

    def fail(self, name: str, problem: Problem, ending: Ending = Ending.FAILED) -> None:
        step = self.steps[name]
        tries = step.tries + 1
        policy = self.saga.steps[name].retry_in(step.direction)
        exhausted = tries >= policy.attempts and not problem.permanent
        self.end_attempt(name, Ending.EXHAUSTED if exhausted else ending, problem)
        self._note(name, problem)
        # A worker that was lost while reading a signal leaves it for the next to read.
        keep_waiting = ending is Ending.LOST or (self._use_signal(name) and self.signal_for(name) is not None)
        wait_until = step.wait_until if keep_waiting else None
        if problem.permanent and wait_until:  # a newer answer is here already
            self._set(name, StepStatus.WAITING)
        elif problem.permanent or exhausted:
            self.give_up(name, problem)
        else:
            delay = timedelta() if ending is Ending.LOST else policy.delay(tries, f"{self.run.id}:{name}")
            delay = max(delay, min(timedelta(seconds=problem.retry_after or 0), LONGEST_RETRY_AFTER))
            self._set(name, StepStatus.RETRYING, tries=tries, not_before=self.now + delay, wait_until=wait_until)

    def give_up(self, name: str, problem: Problem) -> None:
        self.end_attempt(name, Ending.FAILED, problem)
        self._note(name, problem)
        undoing = self.steps[name].direction is Direction.UNDO
        self.reset(name, StepStatus.UNDO_FAILED if undoing else StepStatus.FAILED)
        self.steps[name] = self.steps[name].but(gave_up=True)

    def leave(self, name: str) -> None:
        """Leaves a step that has no undo with the status in which its DO ended."""
        self.end_attempt(name, Ending.CANCELLED)
        error = self.steps[name].error
        self.steps[name] = StepRun(StepStatus.FAILED if error else StepStatus.SUCCEEDED, error=error, left=True)

    def reset(self, name: str, status: StepStatus) -> None:
        """Forgets the step's tries, backoff and wait."""
        step, wait = self.steps[name], self.wait_of(name)
        if wait and wait.is_reply:
            self._use_signal(name)
        self.steps[name] = StepRun(status, step.dirty, step.gave_up, error=step.error, undo_error=step.undo_error)

    def try_again(self, name: str) -> None:
        """Retries a step. A failed one gets a fresh set of tries, and one that is backing off becomes due at once."""
        step = self.steps[name]
        if step.status is StepStatus.FAILED:
            self.reset(name, StepStatus.RETRYING)
        elif step.status is StepStatus.UNDO_FAILED:
            self.reset(name, StepStatus.UNDOING)
        elif step.not_before:
            self.steps[name] = step.but(not_before=None)

    def end_attempt(self, name: str, ending: Ending, problem: Problem | None = None) -> None:
        step = self.steps[name]
        if step.attempt_open:
            clean = ending is Ending.SKIPPED or bool(problem and problem.clean)
            self.steps[name] = step.but(attempt_open=False, in_flight=False, dirty=step.dirty or not clean)
            self.decision.ended[name] = (ending, problem)

    def _block(self, name: str, dependency: str, problem: Problem | None) -> None:
        if problem:
            self.end_attempt(name, Ending.OUTAGE, problem)
            self._note(name, problem)
        else:
            self.decision.withdrawn.append(name)
        until = self.now + OUTAGE_RECHECK
        self._set(name, StepStatus.WAITING, attempt_open=False, blocked_on=dependency, not_before=until)

    def _use_signal(self, name: str) -> bool:
        signal = self.signal_for(name) if self.steps[name].wait_until else None
        if signal:
            self.run.signals.remove(signal)
        return signal is not None

    def _note(self, name: str, problem: Problem | None) -> None:
        step = self.steps[name]
        undoing = step.direction is Direction.UNDO
        self.steps[name] = step.but(undo_error=problem) if undoing else step.but(error=problem)

    def _set(self, name: str, status: StepStatus, **changes: Any) -> None:
        """Updates a step. One that is being undone keeps the status `undoing`, whatever it is doing meanwhile."""
        step = self.steps[name]
        self.steps[name] = step.but(status=status if step.direction is Direction.DO else step.status, **changes)
