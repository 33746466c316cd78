"""Who may take which action on a saga's runs, and what it means there."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

_HOLDERS = {"operator": ("operator", "admin"), "admin": ("admin",)}


@dataclass(frozen=True)
class Rule:
    """Says who may take one action or send one signal.

    Without a rule, any operator may, and pages use the engine's general wording.
    """

    role: Literal["operator", "admin"] = "operator"
    means: str = ""  # what will happen, for previews
    afterwards: str = ""  # what has happened, on the page of a run that ended so
    unless: Callable[[Any], str | None] = lambda state: None  # why nobody may, given the run's state; no I/O
    even_if_abandoned: bool = False  # for `compensate`
    # Other values of `means` and `afterwards`, for a run's state in which the usual ones would not be true.
    reworded: Callable[[Any], tuple[str, str] | None] = lambda state: None

    def worded_for(self, state: Any) -> "Rule":
        means, afterwards = self.reworded(state) or (self.means, self.afterwards)
        return replace(self, means=means, afterwards=afterwards)

    def forbids(self, roles: Collection[str] | None) -> str | None:
        """Returns why these roles may not, or None if they may.

        `roles` is None for Tenantry itself and for code that runs inside it.
        """
        holders = _HOLDERS[self.role]
        allowed = roles is None or any(role in roles for role in holders)
        return None if allowed else f"This needs the role {' or '.join(holders)}."


def never(reason: str) -> Rule:
    return Rule(unless=lambda state: reason)
