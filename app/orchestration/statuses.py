"""Statuses by the names that DO/UNDO workers' programs know."""

import sqlalchemy as sa

from app.saga.run import Run, StepRun
from app.saga.status import Direction, Ending, RunStatus, StepStatus
from app.saga.storage.run_store import Attempt
from app.saga.storage.tables import runs

OF_RUNS = {
    "PENDING": [RunStatus.PENDING],
    "IN_PROGRESS": [RunStatus.RUNNING, RunStatus.RETRYING, RunStatus.WAITING, RunStatus.PAUSED],
    "COMPLETED": [RunStatus.COMPLETED],
    "FAILED": [RunStatus.FAILED, RunStatus.COMPENSATION_FAILED, RunStatus.ABANDONED],
    "UNDOING": [RunStatus.COMPENSATING],
    "UNDONE": [RunStatus.COMPENSATED],
}
_OF_STEPS = {
    StepStatus.PENDING: "PENDING",
    StepStatus.RUNNING: "IN_PROGRESS",
    StepStatus.WAITING: "IN_PROGRESS",
    StepStatus.SUCCEEDED: "DO_SUCCESS",
    StepStatus.SKIPPED: "DO_SUCCESS",
    StepStatus.RETRYING: "DO_FAIL",
    StepStatus.FAILED: "DO_FAIL",
    StepStatus.UNDOING: "UNDOING",
    StepStatus.UNDONE: "UNDO_SUCCESS",
    StepStatus.UNDO_FAILED: "UNDO_FAIL",
}


def of_run(run: Run) -> str:
    if run.status is RunStatus.PENDING and run.fence:  # it has begun, and is only between two steps
        return "IN_PROGRESS"
    return next(name for name, statuses in OF_RUNS.items() if run.status in statuses)


def of_step(step: StepRun, attempts: list[Attempt]) -> str:
    exhausted = step.status is StepStatus.FAILED and attempts and attempts[-1].ending is Ending.EXHAUSTED
    return "RETRY_EXHAUSTED" if exhausted else _OF_STEPS[step.status]


def retries(attempts: list[Attempt], direction: Direction) -> int:
    counted = [a for a in attempts if a.action is direction and a.ending not in (Ending.OUTAGE, Ending.RELEASED)]
    return max(0, len(counted) - 1)


def condition(name: str) -> sa.ColumnElement[bool]:
    """Selects the runs for which `of_run` gives this name, or all without one."""
    between_steps = (runs.c.status == RunStatus.PENDING) & (runs.c.fence > 0)
    found = runs.c.status.in_(OF_RUNS[name]) if name else sa.true()
    return found | between_steps if name == "IN_PROGRESS" else found & ~between_steps if name == "PENDING" else found
