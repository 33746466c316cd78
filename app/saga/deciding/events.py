"""Everything that can happen to a run."""

from dataclasses import dataclass, field
from datetime import timedelta

from app.saga.errors import Problem
from app.saga.run import Json, Signal
from app.saga.status import Action


@dataclass(frozen=True)
class Claimed:
    """A worker takes a run that is due."""


@dataclass(frozen=True)
class Renewed:
    """The worker that holds the run renews its lease."""


@dataclass(frozen=True)
class Succeeded:
    """The step has done its work."""

    facts: Json = field(default_factory=dict)
    wait: timedelta | None = None  # the step now waits this long for its signal


@dataclass(frozen=True)
class Skipped:
    """The step does not apply to this run."""


@dataclass(frozen=True)
class Failed:
    """The step's attempt ended with an error."""

    problem: Problem


@dataclass(frozen=True)
class Blocked:
    """A dependency is down. Without a problem, its breaker was open already and the step did not begin."""

    dependency: str
    problem: Problem | None = None


@dataclass(frozen=True)
class Deferred:
    """The step has more to do."""

    progress: tuple[int, int] | None = None
    at_once: bool = False


@dataclass(frozen=True)
class Released:
    """The worker is shutting down."""


Outcome = Succeeded | Skipped | Failed | Blocked | Deferred | Released


@dataclass(frozen=True)
class Settled:
    """An attempt of a step has ended with this outcome."""

    step: str
    outcome: Outcome


@dataclass(frozen=True)
class Commanded:
    """An operator has taken an action on the run."""

    action: Action
    changes: Json = field(default_factory=dict)  # corrected input


@dataclass(frozen=True)
class Recalled:
    """The run's parent is being undone, so it is too, even if it has completed."""


@dataclass(frozen=True)
class LandedLate:
    """A step's command has succeeded after the run began to compensate, so perhaps after the step's undo."""

    step: str


@dataclass(frozen=True)
class Amended:
    """A value that the run was waiting for has been supplied."""

    facts: Json


Event = Claimed | Renewed | Settled | Signal | Commanded | Recalled | LandedLate | Amended
