"""Lanes are bulkheads: each has its own share of every worker, so that runs which hang in one hold up no other."""

from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa


@dataclass(frozen=True)
class Lanes:
    """The lanes' names, and the key whose value puts a run into one."""

    key: str = ""  # of a run's state, or of a batch's item
    names: Sequence[str] = ("",)  # the first is for whatever names no other

    def of(self, values: sa.ColumnElement[object]) -> sa.ColumnElement[str]:
        if not self.names[1:]:
            return sa.literal(self.names[0])
        named = values[self.key].astext
        return sa.case((named.in_(self.names), named), else_=self.names[0])
