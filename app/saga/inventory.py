"""The inventory records what was applied: each resource's stable key, its id in the other system, and its values."""

from abc import abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

from app.saga.resource import Converging, Difference, Kind, mismatches
from app.saga.run import Json

_current_step: ContextVar[str] = ContextVar("at_work")


@contextmanager
def working_at(step: str) -> Iterator[None]:
    """Attributes to this step the inventory entries that the current task makes inside the block."""
    token = _current_step.set(step)
    try:
        yield
    finally:
        _current_step.reset(token)


@dataclass(frozen=True)
class Entry:
    """The inventory's record of one resource."""

    key: str  # a path, such as `realm/group:sales/role:sales`
    what: str
    id: str | None  # the resource's own: a link between two resources does not borrow the id of either
    applied: Json  # a secret only as a keyed hash
    step: str


@dataclass
class Inventory:
    """A tenant's inventory, held in memory for one attempt or one check. Whoever loaded it stores `changes`."""

    entries: dict[str, Entry] = field(default_factory=dict)
    changes: dict[str, Entry | None] = field(default_factory=dict)
    step: str = ""  # the attempt's
    # The descriptions of resources that may be adopted by their name alone. It is None while a tenant is being built
    # and nobody else can have changed it: then all may be adopted.
    adoptable: Container[str] | None = None

    def scratch_copy(self) -> "Inventory":
        """Returns a copy that can be changed freely. Its `changes` start empty."""
        return replace(self, entries=dict(self.entries), changes={})

    def merge(self, copy: "Inventory") -> None:
        """Takes over what has changed in a scratch copy."""
        self.entries.clear()
        self.entries |= copy.entries
        self.changes |= copy.changes

    def id_of(self, key: str | None) -> str | None:
        return self.entries[key].id if key and key in self.entries else None

    def may_adopt(self, what: str, found_id: str | None) -> bool:
        if self.adoptable is None:
            return True
        return what in self.adoptable and all(entry.id != found_id for entry in self.entries.values())

    def note(self, key: str, what: str, found_id: str | None, applied: Json) -> None:
        before = self.entries.get(key)
        entry = Entry(key, what, found_id, applied, before.step if before else _current_step.get(self.step))
        if before and before.key != key:
            self.changes[before.key] = None
        if entry != before:
            self.entries[key] = self.changes[key] = entry

    def drop(self, key: str | None) -> None:
        """Removes the entry with this key, and all the entries below it."""
        for each in [each for each in self.entries if key and f"{each}/".startswith(f"{key}/")]:
            self.changes[self.entries.pop(each).key] = None

    def drop_alone(self, key: str) -> None:
        if key in self.entries:
            self.changes[self.entries.pop(key).key] = None

    def replace_where(self, is_meant: Callable[[str], bool], entries: Iterable[Entry]) -> None:
        """Puts those of the entries whose keys are meant in the place of its own with such keys."""
        for key in list(filter(is_meant, self.entries)):
            self.drop_alone(key)
        for entry in (each for each in entries if is_meant(each.key)):
            self.entries[entry.key] = self.changes[entry.key] = entry

    def rename(self, old: str, new: str) -> None:
        """Moves an entry to a new key.

        That is stored only once the resource is noted under the new key, so a rename that is never applied leaves no
        trace.
        """
        if old in self.entries and new not in self.entries:
            self.entries[new] = self.entries.pop(old)


class Remembered(Converging):
    """A converging resource that records itself in an inventory, if it has a key.

    It can therefore tell a changed blueprint from a change by hand.
    """

    @property
    @abstractmethod
    def inventory_key(self) -> str | None: ...

    @property
    @abstractmethod
    def _inventory(self) -> Inventory: ...

    @property
    def stable_key(self) -> str:
        return self.inventory_key or self.describe()

    @property
    def inventory_entry(self) -> Entry | None:
        return self._inventory.entries.get(self.inventory_key or "")

    async def ensure(self) -> Json:
        found = await self._converge()
        self._remember(found)
        return self.facts(found)

    async def compare(self) -> list[Difference]:
        """Returns the differences.

        It also records a resource that is ours but not yet in the inventory, as after a repair that was given up
        midway.
        """
        found, entry = await self.find(), self.inventory_entry
        if found is None:
            return [self._missing()]
        differences = self._differences(found)
        if entry is None or not entry.applied or entry.id != self._id_in(found):
            self._remember(found)
        return differences

    def _id_in(self, found: Json) -> str | None:
        return found.get("id")

    def _applied_to(self, found: Json) -> Json:
        return self.wanted()

    def _remember(self, found: Json) -> None:
        if key := self.inventory_key:
            self._inventory.note(key, self.describe(), self._id_in(found), self._applied_to(found))

    def _missing(self) -> Difference:
        is_new = self.inventory_key and not self.inventory_entry
        return replace(super()._missing(), kind=Kind.BEHIND if is_new else Kind.DRIFT)

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        entry = self.inventory_entry
        changed = [each[0] for each in mismatches(self.wanted(), entry.applied)] if entry and entry.applied else []
        return replace(super()._difference(key, expected, actual), kind=Kind.BEHIND if key in changed else Kind.DRIFT)
