"""A run as a plain value: all that deciding needs to know."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from operator import attrgetter
from time import monotonic
from typing import Any
from uuid import UUID

from pydantic import TypeAdapter

from app.saga.errors import Problem
from app.saga.status import Direction, RunStatus, StepStatus

Json = dict[str, Any]

NOTE = "note."  # the key prefix of a fact that people should read: something that the run has left to them
TITLE = "run_title"  # the key of an input that says what this one run is for, in place of its saga's title


@dataclass(frozen=True)
class Signal:
    """A named event from outside, for which a step can wait."""

    name: str
    payload: Json


@dataclass(frozen=True)
class StepRun:
    """Where one step of one run stands."""

    status: StepStatus = StepStatus.PENDING
    dirty: bool = False  # it may have left something for an undo to remove
    gave_up: bool = False  # it failed for good, and has not passed since
    in_flight: bool = False  # a worker is performing it now
    attempt_open: bool = False  # in flight, or waiting within an attempt
    tries: int = 0  # attempts spent since it began, or since an operator retried it
    not_before: datetime | None = None  # the end of a backoff
    blocked_on: str | None = None  # a dependency that is down
    wait_until: datetime | None = None  # set while it awaits or reads its signal
    progress: tuple[int, int] | None = None  # inside a long step
    error: Problem | None = None
    undo_error: Problem | None = None
    left: bool = False  # no undo reached what it did, or may have done

    @property
    def direction(self) -> Direction:
        undoing = self.status in (StepStatus.UNDOING, StepStatus.UNDO_FAILED, StepStatus.UNDONE)
        return Direction.UNDO if undoing else Direction.DO

    @property
    def problem(self) -> Problem | None:
        return self.undo_error if self.direction is Direction.UNDO else self.error

    def but(self, **changes: Any) -> "StepRun":
        """Returns a changed copy, like `dataclasses.replace` but much faster. Every step passes here three times."""
        changed = object.__new__(StepRun)
        vars(changed).update(vars(self), **changes)
        vars(changed).pop("as_json", None)
        return changed

    @cached_property
    def as_json(self) -> Json:
        """The stored form.

        It is cached, since a run is written whole at each step and few of its steps have changed.
        """
        stored: Json = _step.dump_python(self, mode="json", exclude_defaults=True)
        return stored


_step = TypeAdapter(StepRun)
_is_in_flight = attrgetter("in_flight")


@dataclass
class Run:
    """One execution of a saga."""

    id: UUID
    saga: str
    version: int
    key: str  # the saga id: one run for each
    subject: str  # what people call it
    state: Json  # the input, and the facts that steps have added
    steps: dict[str, StepRun]  # in the saga's order
    step: str  # the step that best tells where the run stands
    as_of: datetime  # the database's clock when the run was read
    created_at: datetime
    updated_at: datetime
    finished_at: datetime | None = None
    parent_id: UUID | None = None
    status: RunStatus = RunStatus.PENDING
    revision: int = 0  # rises with each decision
    fence: int = 0  # rises with each claim; only the latest claimant may commit
    due_at: datetime | None = None  # when a worker should look next; while held, the end of the lease
    signals: list[Signal] = field(default_factory=list)  # delivered and not yet used
    spent: float = 0  # seconds that count against the saga's timeout
    idle: float = 0  # seconds for which it waited for a person: paused, failed or unpaid
    pruned: bool = False  # its attempts have been dropped for their age
    read_at: float = field(default_factory=monotonic, compare=False)  # this process's clock at `as_of`
    tenant_id: UUID | None = None  # of the tenant that it acts on, if any; the engine only stores it

    def now(self) -> datetime:
        """Returns the present time by the database's clock, without asking the database again."""
        return self.as_of + timedelta(seconds=monotonic() - self.read_at)

    @property
    def in_flight(self) -> list[str]:
        return [name for name, step in self.steps.items() if step.in_flight]

    @property
    def held(self) -> bool:
        return any(map(_is_in_flight, self.steps.values()))

    @property
    def current(self) -> StepRun:
        return self.steps[self.step]

    @property
    def problem(self) -> Problem | None:
        """The error that holds the run up now, or else the one that made it compensate."""
        return self.current.problem or next((step.error for step in self.steps.values() if step.error), None)

    @property
    def notes(self) -> list[str]:
        facts = [text for key, text in sorted(self.state.items()) if key.startswith(NOTE) and isinstance(text, str)]
        left = [
            f"{name} has no undo, so what it {'may have done' if step.error else 'did'} remains."
            for name, step in self.steps.items()
            if step.left
        ]
        return [*filter(None, facts), *left]

    def signal(self, name: str) -> Signal | None:
        return next((signal for signal in self.signals if signal.name == name), None)

    def to_undo(self) -> list[str]:
        """Returns the steps that may have left something behind, last first."""
        return [name for name, step in reversed(self.steps.items()) if step.dirty or step.attempt_open]
