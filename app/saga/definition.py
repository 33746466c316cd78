"""The classes with which a saga is defined."""

import random
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from enum import StrEnum
from functools import cached_property
from typing import Any, Generic, TypeVar

from app.saga.authority import Rule
from app.saga.commit import Commit
from app.saga.resource import Consequence, Resource
from app.saga.run import Json, Run
from app.saga.state import State
from app.saga.status import Action, Direction

S = TypeVar("S", bound=State[Any], contravariant=True)  # a step for a state also serves its subclasses
T = TypeVar("T", bound=State[Any])


class OnFailure(StrEnum):
    """What a run does when a step has failed for good: wait for a person, or undo itself."""

    HOLD = "hold"
    UNDO = "undo"


@dataclass(frozen=True)
class Retry:
    """A retry policy with exponential backoff."""

    attempts: int = 6
    first_delay: timedelta = timedelta(seconds=1)
    longest_delay: timedelta = timedelta(minutes=1)

    def delay(self, tries: int, seed: str) -> timedelta:
        """Returns the backoff, which doubles with each try, less up to a quarter of jitter.

        The seed keeps deciding pure.
        """
        ceiling = min(self.first_delay * (1 << min(tries - 1, 20)), self.longest_delay)
        return ceiling * random.Random(f"{seed}:{tries}").uniform(0.75, 1)


@dataclass(frozen=True)
class Skip:
    """What a step returns in place of resources where it does not apply."""

    reason: str


_TURNED_OFF = Skip("It has been turned off since the run began.")


@dataclass(frozen=True)
class Wait(Generic[S]):
    """Makes a step wait for a signal after its resources are in place."""

    signal: str
    what: str  # completes "Waiting for …"
    timeout: Callable[[S], timedelta]
    on_timeout: OnFailure = OnFailure.HOLD
    read: Callable[[Json], Json] = lambda payload: {}  # returns facts, or raises to fail the attempt
    for_a_person: bool = False  # so it is left out of how long runs take
    is_timer: bool = False  # running out is what it waits for, and the signal only cuts it short
    # A reply answers a command that this attempt sent. It counts only while it is awaited, an undo waits
    # for it, and when it does not come the step is retried.
    is_reply: bool = False
    may_go_unheard: bool = False  # of an undo: nobody is known to listen, so silence means that there is none


@dataclass(frozen=True)
class Step(Generic[S]):
    """One step of a saga: the resources that it wants, and how it is retried and undone."""

    name: str
    title: str
    wants: Callable[[S], Sequence[Resource] | Skip]  # no I/O
    retry: Retry = Retry()
    undo_retry: Retry = Retry()
    timeout: timedelta = timedelta(seconds=60)
    optional: bool = False  # an operator may skip it
    no_return: bool = False  # once it has begun, the run can no longer be undone
    wait: Wait[S] | None = None
    undo_wait: Wait[S] | None = None
    has_undo: bool = True  # without one it keeps its status, and an undone run says that its work remains
    part: str = ""  # a run that starts without this optional part does not have the step
    # If two consecutive steps both have this option, the second begins with the first one's `State.cache`.
    shares_cache: bool = False

    def wait_in(self, direction: Direction) -> Wait[S] | None:
        return self.wait if direction is Direction.DO else self.undo_wait

    def retry_in(self, direction: Direction) -> Retry:
        return self.retry if direction is Direction.DO else self.undo_retry

    def resources(self, state: S) -> Sequence[Resource]:
        wanted = self._wanted(state)
        return () if isinstance(wanted, Skip) else wanted

    def is_skipped(self, state: S) -> bool:
        return isinstance(self._wanted(state), Skip)

    def describe(self, state: S) -> list[str]:
        wanted = self._wanted(state)
        return [wanted.reason] if isinstance(wanted, Skip) else [each.describe() for each in wanted]

    def needs(self, state: S) -> list[str]:
        return sorted({state.server_for(name) for resource in self.resources(state) for name in resource.needs})

    def time_limit(self, state: S) -> timedelta:
        return sum((resource.extra_time for resource in self.resources(state)), self.timeout)

    def has_records(self, state: S) -> bool:
        """Whether any of its resources writes to Tenantry's own database."""
        kinds = [type(resource) for resource in self.resources(state)]
        return any((kind.record, kind.unrecord) != (Resource.record, Resource.unrecord) for kind in kinds)

    def _wanted(self, state: S) -> Sequence[Resource] | Skip:
        if self.wants not in state.wanted:
            state.wanted[self.wants] = self.wants(state) if state.has(self.part) else _TURNED_OFF
        wanted: Sequence[Resource] | Skip = state.wanted[self.wants]
        return wanted

    async def do(self, state: S) -> Json:
        facts: Json = {}
        for resource in self.resources(state):
            facts |= await resource.ensure()
        return facts

    async def record(self, state: S, tx: Commit) -> Json:
        facts: Json = {}
        for resource in self.resources(state):
            facts |= await resource.record(tx)
        return facts

    async def undo(self, state: S) -> None:
        for resource in reversed(self.resources(state)):
            await resource.remove()

    async def unrecord(self, state: S, tx: Commit) -> None:
        for resource in reversed(self.resources(state)):
            await resource.unrecord(tx)

    async def preview_undo(self, state: S) -> list[Consequence]:
        return [line for resource in self.resources(state) for line in await resource.preview_undo()]


def step(name: str, title: str, **options: Any) -> Callable[[Callable[[T], Sequence[Resource] | Skip]], Step[T]]:
    """Makes a step of a function that says what it wants. The options are the fields of `Step`."""
    return lambda wants: Step(name, title, wants, **options)


class Phase(Generic[T]):
    """A titled sequence of steps. Those in a tuple run in parallel."""

    def __init__(self, title: str, *stages: Step[T] | tuple[Step[T], ...]) -> None:
        self.title = title
        self.stages = [stage if isinstance(stage, tuple) else (stage,) for stage in stages]
        self.steps = [step for stage in self.stages for step in stage]


@dataclass(frozen=True)
class Saga(Generic[T]):
    """The definition of one version of a saga."""

    name: str
    title: str
    version: int
    state: type[T]
    phases: Sequence[Phase[T]]
    on_failure: OnFailure = OnFailure.HOLD
    timeout: timedelta = timedelta(minutes=30)  # of running and backing off; waits have their own
    searchable: Sequence[str] = ()  # the keys of the state by which people look for a run
    on_status: Callable[[Commit, Run], Awaitable[None]] | None = None  # in the commit that changes the status
    on_finish: Callable[[T], Awaitable[None]] | None = None  # through the outbox, at least once
    actions: Mapping[Action, Rule] = field(default_factory=dict)
    signals: Mapping[str, Rule] = field(default_factory=dict)  # of those that people send, by name
    part: str = ""  # without this optional part, it is not listed

    def __post_init__(self) -> None:
        if not self.steps or len(self.steps) != sum(len(phase.steps) for phase in self.phases):
            raise ValueError(f"Saga {self.name} needs at least one step, each with a name of its own.")

    def rule(self, action: Action) -> Rule:
        """Returns an action's rule. By default, whoever may begin an undo may also say that it was done by hand."""
        role = self.rule(Action.COMPENSATE).role if action is Action.MARK_UNDONE else "operator"
        return self.actions.get(action, Rule(role))

    def signal_rule(self, name: str) -> Rule:
        return self.signals.get(name, Rule())

    def with_only(self, names: Collection[str]) -> "Saga[T]":
        if len(names) >= len(self.steps):
            return self
        key = frozenset(names)
        if key not in self._narrowed:
            left = {p.title: [tuple(s for s in stage if s.name in key) for stage in p.stages] for p in self.phases}
            phases = [Phase(title, *filter(None, stages)) for title, stages in left.items() if any(stages)]
            self._narrowed[key] = replace(self, phases=phases)
        return self._narrowed[key]

    def with_parts(self, has: Callable[[str], bool]) -> "Saga[T]":
        return self.with_only([name for name, step in self.steps.items() if has(step.part)])

    @cached_property
    def _narrowed(self) -> dict[frozenset[str], "Saga[T]"]:
        return {}

    @cached_property
    def steps(self) -> dict[str, Step[T]]:
        return {step.name: step for phase in self.phases for step in phase.steps}

    @cached_property
    def stages(self) -> list[list[str]]:
        return [[step.name for step in stage] for phase in self.phases for stage in phase.stages]
