"""A resource is a piece of desired state. It is declared once, and serves to apply, undo and compare."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from enum import StrEnum
from typing import Any, ClassVar

from app.saga import calls
from app.saga.commit import Commit
from app.saga.errors import Permanent, Transient
from app.saga.run import Json
from app.wording import shown

RESTORED = "restored"  # what a difference expects of something lost that Tenantry cannot recreate


class Fate(StrEnum):  # what an undo does to a resource
    REMOVED = "removed"
    KEPT = "kept"
    IRREVERSIBLE = "irreversible"


@dataclass(frozen=True)
class Consequence:
    """One line in the preview of an undo."""

    fate: Fate
    what: str
    why: str = ""


class Kind(StrEnum):
    """How a difference came about, which decides what a repair does with it."""

    BEHIND = "behind"  # the blueprint has changed: applied
    DRIFT = "drift"  # someone changed what Tenantry had applied: put back
    TO_REMOVE = "to_remove"  # the blueprint no longer gives it: removed
    CLASH = "clash"  # something of the tenant's has its name: no repair starts
    ACCESS = "access"  # a person has lost access: restored only if an admin chooses so
    NOT_ROLLED_OUT = "not_rolled_out"  # only new tenants get it: taken as done by hand
    DATA_LOST = "data_lost"  # what held the tenant's data is gone: recreated, empty, only if an admin chooses so


class Risk(StrEnum):
    """What it could cost to correct a difference. Only a safe one is corrected without a person."""

    SAFE = "safe"
    LOSES_DATA = "loses_data"
    CHANGES_ACCESS = "changes_access"
    MANUAL = "manual"  # a person must look at it first, or make the change by hand


@dataclass(frozen=True)
class Difference:
    """One way in which a resource is not as it should be."""

    what: str
    key: str  # the attribute that differs, or empty for the whole resource
    expected: Any
    found: Any
    kind: Kind = Kind.DRIFT
    sentence: str = ""  # by default, made of the fields above
    caution: str = ""  # tells a person what the risk is
    risk: Risk | None = None  # the planner decides what it means if none is stated

    def __post_init__(self) -> None:
        subject = f"{self.what}: {self.key}" if self.key else self.what
        told = "is missing" if self.found == "missing" else _how_it_differs(self.expected, self.found)
        object.__setattr__(self, "sentence", self.sentence or f"{subject} {told}.")
        if self.caution and self.risk is Risk.SAFE:  # a plug-in may add a caution without knowing about risks
            object.__setattr__(self, "risk", Risk.MANUAL)

    def with_risk(self, risk: Risk, caution: str = "") -> "Difference":
        """Returns a copy with this risk. A difference that already needs a person keeps the reason that it has."""
        if self.risk not in (None, Risk.SAFE):
            return self
        return replace(self, risk=risk, caution=self.caution or caution)


def _how_it_differs(expected: Any, found: Any) -> str:
    """Completes a sentence. Of two lists that have members in common, it names only the others."""
    if isinstance(expected, list) and isinstance(found, list) and any(each in found for each in expected):
        sides = {"should also have": (expected, found), "should not have": (found, expected)}
        odd = {words: [each for each in one if each not in other] for words, (one, other) in sides.items()}
        if told := [f"{words} {shown(listed)}" for words, listed in odd.items() if listed]:
            return ", and ".join(told)
    return f"should be {shown(expected)}, and is {shown(found)}"


def data_loss_difference(what: str, sentence: str, *, can_be_recreated: bool = True) -> Difference:
    """Returns the difference for a resource that held the tenant's data and is gone."""
    caution, expected, risk = "Restore it from a backup, then check again.", RESTORED, Risk.MANUAL
    if can_be_recreated:
        caution += " If there is none, an admin can recreate it, empty."
        expected, risk = "present", Risk.LOSES_DATA
    return Difference(what, "", expected, "missing", Kind.DATA_LOST, sentence, caution, risk)


class Resource(ABC):
    """The base class of everything that a step can want.

    `ensure` and `remove` act on other systems and must be safe to repeat from any point.

    `record` and `unrecord` act on Tenantry's own database, inside the step's commit.
    """

    @property
    def needs(self) -> tuple[str, ...]:
        """The dependencies that it calls. A subclass usually sets it as a plain attribute."""
        return ()

    # True where `remove` tells its own work from anyone else's, and so may be repeated long after an undo.
    is_marked: ClassVar[bool] = False

    @property
    def needs_undo(self) -> bool:
        """True if an undo must remove it. False if it goes with the resource that holds it, or cannot be taken back."""
        return False

    @property
    def is_irreversible(self) -> bool:
        """True if no undo can take it back, as with a mail that has been sent."""
        return False

    @property
    def extra_time(self) -> timedelta:
        """What it adds to its step's time limit."""
        return timedelta()

    @property
    def stable_key(self) -> str:
        """The key by which a plan addresses it, such as `realm/role:sales`. By default it is the description."""
        return self.describe()

    @abstractmethod
    def describe(self) -> str:
        """Returns a noun phrase for the resource, such as "Realm acme"."""

    async def ensure(self) -> Json:
        """Brings the resource to its desired state, and returns facts for later steps."""
        return {}

    async def ensure_after(self, review: Callable[[list[Difference]], None]) -> Json:
        """Like `ensure`, but first shows its differences to `review`, which raises an error to prevent it."""
        review(await self.compare())
        return await self.ensure()

    async def record(self, tx: Commit) -> Json:
        return {}

    async def remove(self) -> None:
        return None

    async def unrecord(self, tx: Commit) -> None:
        return None

    async def compare(self) -> list[Difference]:
        return []

    async def preview_undo(self) -> list[Consequence]:
        """Returns what an undo would do now. The list is empty for a resource that goes with the one that holds it."""
        return []


@dataclass(frozen=True)
class Wrapper(Resource):
    """Puts another resource to a new use. It takes over no action of it: an undo never reaches `inner`."""

    inner: Resource

    @property
    def needs(self) -> tuple[str, ...]:
        return self.inner.needs

    @property
    def extra_time(self) -> timedelta:
        return self.inner.extra_time

    @property
    def stable_key(self) -> str:
        return self.inner.stable_key

    def describe(self) -> str:
        return self.inner.describe()


class Converging(Resource):
    """A resource that converges on its desired state: it is looked up, created or corrected, and read back."""

    # For keys of `wanted` that would mean nothing to a reader: what to say of the resource when one differs.
    difference_phrases: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def wanted(self) -> Json:
        """Returns the desired values. Keys that are not among them may hold anything."""

    @abstractmethod
    async def find(self) -> Json | None: ...

    @abstractmethod
    async def create(self) -> None: ...

    async def correct(self, found: Json) -> None:
        await self.create()

    def facts(self, found: Json) -> Json:
        return {}

    async def ensure(self) -> Json:
        return self.facts(await self._converge())

    async def compare(self) -> list[Difference]:
        found = await self.find()
        return [self._missing()] if found is None else self._differences(found)

    async def _converge(self) -> Json:
        found = await self.find()
        effect = calls.Effect.CREATED if found is None else calls.Effect.ALREADY_SO
        if found is None:
            await self.create()
            found = await self._read_back()
        if self._differences(found):
            await self.correct(found)
            effect = calls.Effect.CORRECTED if effect is calls.Effect.ALREADY_SO else effect
            found = await self._read_back()
        if left := self._differences(found):
            raise Permanent(
                f"{self.describe()}: the server did not keep the value of {left[0].key}.",
                "Check that the server supports this setting and value, then retry.",
                "\n".join(f"{d.key}: expected {d.expected!r}, found {d.found!r}" for d in left),
            )
        calls.note(self.describe(), effect)
        return found

    async def _read_back(self) -> Json:
        found = await self.find()
        if found is None:
            raise Transient(
                f"{self.describe()} is not there after it was created.",
                "Look for another one with a clashing name, then retry.",
            )
        return found

    def _missing(self) -> Difference:
        return Difference(self.describe(), "", "present", "missing")

    def _differences(self, found: Json) -> list[Difference]:
        return [self._difference(*mismatch) for mismatch in mismatches(self.wanted(), found)]

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        phrase = self.difference_phrases.get(key)
        return Difference(
            self.describe(), key, expected, actual, sentence=f"{self.describe()} {phrase}." if phrase else ""
        )


def mismatches(wanted: Json, found: Json, prefix: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Yields the key, expected value and actual value of each mismatch.

    Lists are compared as sets, and an empty value equals an absent one, since servers drop those.
    """
    for key, expected in wanted.items():
        actual = found.get(key)
        if isinstance(expected, dict):
            yield from mismatches(expected, actual or {}, f"{prefix}{key}.")
        elif isinstance(expected, list):
            if sorted(map(repr, expected)) != sorted(map(repr, actual or [])):
                yield prefix + key, expected, actual
        elif expected != actual and (expected or actual):
            yield prefix + key, expected, actual
