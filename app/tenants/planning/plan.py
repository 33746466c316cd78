"""A plan is the list of changes that would bring a tenant to its spec. Nothing in this module does I/O."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from functools import cached_property
from typing import Any

from app.saga.resource import Difference, Kind, Risk
from app.saga.run import Json

_BLOCKING = (Kind.CLASH, Kind.DATA_LOST)
_MADE_BY_HAND = (Kind.DRIFT, Kind.ACCESS)


class ChangeAction(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    DELETE = "delete"


@dataclass(frozen=True)
class Change:
    """One difference, and what would correct it. Code goes by its keys, action and risk. The texts are for people."""

    step: str  # the step that applies it
    resource: str  # the resource's stable key
    action: ChangeAction
    risk: Risk
    kind: Kind
    key: str  # the attribute that differs, or empty for the whole resource
    expected: Any
    found: Any
    what: str
    sentence: str
    caution: str

    @classmethod
    def of(cls, step: str, resource: str, difference: Difference, risk: Risk) -> "Change":
        return cls(step, resource, _action_for(difference), **vars(replace(difference, risk=risk)))

    @classmethod
    def from_json(cls, stored: Json) -> "Change":
        """Reads a stored change. Those of earlier releases have no risk, and some have no kind."""
        given = {each.name: stored[each.name] for each in fields(Difference) if each.name in stored}
        given |= {"kind": Kind(stored.get("kind", Kind.DRIFT)), "risk": stored.get("risk") and Risk(stored["risk"])}
        difference = Difference(**given)
        return cls.of(stored["step"], stored["resource"], difference, implied_risk(difference))

    @property
    def is_safe(self) -> bool:
        return self.risk is Risk.SAFE

    @property
    def is_revert(self) -> bool:
        """True if it undoes or overwrites something that was done by hand."""
        overwrites = self.action is ChangeAction.UPDATE and self.risk is Risk.CHANGES_ACCESS
        return overwrites or not self.is_from_blueprint

    @property
    def is_from_blueprint(self) -> bool:
        """True if the blueprint or the spec asks for something that the tenant has not had yet."""
        return self.kind not in _MADE_BY_HAND


@dataclass(frozen=True)
class Plan:
    """The changes for one tenant. A check adds what it has found that no change can correct now."""

    changes: Sequence[Change] = ()
    deferred: Sequence[str] = ()  # a sentence for each schema whose migrations wait for the end of a suspension
    withdrawn: Sequence[str] = ()  # the migrations that the tenant has had, and that the blueprint no longer has
    shielded: Sequence[str] = ()  # a sentence for each change of the blueprint that an override holds off

    @classmethod
    def from_json(cls, stored: Iterable[Json] | None) -> "Plan":
        return cls([Change.from_json(each) for each in stored or ()])

    def as_json(self) -> list[Json]:
        return [dict(vars(each)) for each in self.changes]

    @property
    def blockers(self) -> list[Change]:
        """The clashes and losses. While there is one, nothing is applied to the tenant without a person."""
        return [each for each in self.changes if each.kind in _BLOCKING]

    @property
    def losses(self) -> list[Change]:
        return [each for each in self.changes if each.kind is Kind.DATA_LOST]

    @property
    def safe(self) -> "Plan":
        """The part that may be applied without a person."""
        return Plan([each for each in self.changes if not self.needs_a_person(each)])

    @property
    def for_a_person(self) -> list[Change]:
        return [each for each in self.changes if self.needs_a_person(each)]

    def needs_a_person(self, change: Change) -> bool:
        """A resource is applied as a whole, so one change that is not safe holds back its others too."""
        return change.resource in self._held_back

    @cached_property
    def _held_back(self) -> set[str]:
        is_blocked = bool(self.blockers)
        return {each.resource for each in self.changes if is_blocked or not each.is_safe}


def implied_risk(difference: Difference) -> Risk:
    """Returns the risk of a plug-in's difference. It need not state one, and a caution then makes it manual."""
    if difference.risk:
        return difference.risk
    if difference.kind is Kind.ACCESS:
        return Risk.CHANGES_ACCESS
    if difference.kind is Kind.DATA_LOST:
        return Risk.LOSES_DATA
    return Risk.MANUAL if difference.caution or difference.kind is Kind.CLASH else Risk.SAFE


def _action_for(difference: Difference) -> ChangeAction:
    if difference.found == "missing":
        return ChangeAction.CREATE
    return ChangeAction.DELETE if difference.expected == "absent" else ChangeAction.UPDATE
