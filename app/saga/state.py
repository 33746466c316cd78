"""A typed view of a run's state that notes what a step reads."""

from typing import Any, Generic, TypeVar, cast

from app.saga.commit import Commit
from app.saga.run import Json, Run

Services = TypeVar("Services")
T = TypeVar("T")


class State(Generic[Services]):
    """The typed state that a step is given. Subclass it with a `Value` for each input and fact.

    What a step read is shown as what it was given, and decides which inputs can still be corrected.
    """

    run: Run  # not set on a state that was made from values alone

    def __init__(self, run: Run | None, engine: Any, values: Json | None = None) -> None:
        """Wraps a run's state. If `values` are given, they take the place of the run's own."""
        if run is not None:
            self.run = run
        self.engine = engine
        self.services: Services = engine.services
        self.read: Json = {}
        self.wanted: dict[object, Any] = {}  # what steps have answered for this state
        # What the attempt has read from other systems. It is never stored, and a retry or an undo begins without it.
        self.cache: dict[object, Any] = {}
        self._given_values = values

    @property
    def all_values(self) -> Json:
        """Every value. What a step reads from here is not noted."""
        return self.run.state if self._given_values is None else self._given_values

    def get(self, key: str) -> Any:
        value = self.read[key] = self.all_values.get(key)
        return value

    def has(self, part: str) -> bool:
        """Whether the run has one of its saga's optional parts. The empty name stands for all that is not optional."""
        return True

    def server_for(self, need: str) -> str:
        """Returns the dependency that serves this run, where there are several of a kind."""
        return need

    # A state that remembers more than its run, such as an inventory, overrides these three.

    async def load_memory(self, step: str = "") -> None:
        """Loads what the state keeps outside its run.

        It is called before a step's resources are asked to do anything.
        """

    @property
    def has_new_memory(self) -> bool:
        return False

    async def store_memory(self, tx: Commit) -> None:
        """Stores what the state keeps outside its run. It is called in the commit of a step that has succeeded."""


class Value(Generic[T]):
    """A descriptor for one typed value of a `State`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, state: State[Any], owner: type) -> T:
        return cast(T, state.get(self._name))
