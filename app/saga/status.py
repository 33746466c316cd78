"""Statuses, and the one table of what may follow what."""

from enum import StrEnum


class RunStatus(StrEnum):
    PENDING = "pending"
    RUNNING = "running"
    RETRYING = "retrying"
    WAITING = "waiting"
    PAUSED = "paused"
    FAILED = "failed"
    COMPENSATING = "compensating"
    COMPENSATION_FAILED = "compensation_failed"
    COMPLETED = "completed"
    COMPENSATED = "compensated"
    ABANDONED = "abandoned"


class StepStatus(StrEnum):
    PENDING = "pending"
    RUNNING = "running"
    RETRYING = "retrying"
    WAITING = "waiting"
    SUCCEEDED = "succeeded"
    SKIPPED = "skipped"
    FAILED = "failed"
    UNDOING = "undoing"
    UNDONE = "undone"
    UNDO_FAILED = "undo_failed"


class Direction(StrEnum):
    DO = "do"
    UNDO = "undo"


class Ending(StrEnum):
    """How an attempt ended."""

    SUCCEEDED = "succeeded"
    SKIPPED = "skipped"
    FAILED = "failed"
    EXHAUSTED = "exhausted"  # it failed, and was the last that the step is allowed
    OUTAGE = "outage"  # a dependency was down; costs no attempt
    RELEASED = "released"  # the worker shut down; costs no attempt
    LOST = "lost"  # the worker's lease ran out
    CANCELLED = "cancelled"  # the run began to compensate, or ended, while the attempt waited


class Action(StrEnum):
    """What an operator can ask of a run."""

    RETRY = "retry"
    PAUSE = "pause"
    RESUME = "resume"
    CORRECT = "correct"
    SKIP = "skip"
    COMPENSATE = "compensate"
    ABANDON = "abandon"
    MARK_UNDONE = "mark-undone"  # a person has done what a failed undo could not


_S, _A = RunStatus, Action

FORWARD = frozenset({_S.PENDING, _S.RUNNING, _S.RETRYING, _S.WAITING})
UNDOING = frozenset({_S.COMPENSATING, _S.COMPENSATION_FAILED, _S.COMPENSATED})
FINAL = frozenset({_S.COMPLETED, _S.COMPENSATED, _S.ABANDONED})
NEEDS_A_PERSON = frozenset({_S.FAILED, _S.COMPENSATION_FAILED})
DONE = frozenset({StepStatus.SUCCEEDED, StepStatus.SKIPPED})

_GOING = FORWARD | {_S.FAILED, _S.COMPLETED, _S.COMPENSATING, _S.COMPENSATED}  # the last if there is nothing to undo
_STOP = {_A.PAUSE: _S.PAUSED, _A.COMPENSATE: _S.COMPENSATING}
_GIVE_UP = {_A.COMPENSATE: _S.COMPENSATING, _A.ABANDON: _S.ABANDONED}
_RECOVER = {_A.RETRY: _S.PENDING, _A.SKIP: _S.PENDING, _A.CORRECT: _S.PENDING}

# For each status: where the engine may take a run by itself, and where each action of an operator does.
TRANSITIONS: dict[RunStatus, tuple[frozenset[RunStatus], dict[Action, RunStatus]]] = {
    _S.PENDING: (_GOING, _STOP),
    _S.RUNNING: (_GOING, _STOP),
    _S.RETRYING: (_GOING, _STOP | _GIVE_UP | _RECOVER),
    _S.WAITING: (_GOING, _STOP | _GIVE_UP),
    _S.PAUSED: (frozenset(), _GIVE_UP | {_A.RESUME: _S.PENDING, _A.CORRECT: _S.PENDING}),
    _S.FAILED: (FORWARD, _GIVE_UP | _RECOVER | {_A.MARK_UNDONE: _S.PENDING}),
    _S.COMPENSATING: (frozenset({_S.COMPENSATION_FAILED, _S.COMPENSATED}), {_A.RETRY: _S.COMPENSATING}),
    _S.COMPENSATION_FAILED: (frozenset(), _GIVE_UP | dict.fromkeys((_A.RETRY, _A.MARK_UNDONE), _S.COMPENSATING)),
    _S.COMPLETED: (frozenset(), {}),
    _S.COMPENSATED: (frozenset(), {}),
    _S.ABANDONED: (frozenset(), {}),
}


def actions_from(status: RunStatus) -> dict[Action, RunStatus]:
    return TRANSITIONS[status][1]


def may_move(before: RunStatus, after: RunStatus) -> bool:
    return after == before or after in TRANSITIONS[before][0]
