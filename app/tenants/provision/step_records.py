"""The inventory's records of the blueprint's steps that a tenant got after it was built."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

from app.saga.inventory import Entry
from app.saga.run import Json

PREFIX = "own-step:"  # how the inventory key of such a record begins


@dataclass(frozen=True)
class StepRecord:
    """The record of one step. It is stored before the step begins, so that an undo finds a step that was cut off."""

    version: int  # of provision-tenant, which has the step's definition
    position: int  # among the tenant's records, in the order in which they began
    values: Json  # the tenant's values that the step was given
    facts: Json | None = None  # what the step returned, once it has succeeded
    by_hand: bool = False  # a person has said that it is done

    @property
    def is_done(self) -> bool:
        return self.facts is not None

    def as_json(self) -> Json:
        return asdict(self)


def records_in(entries: Iterable[Entry | None]) -> dict[str, StepRecord]:
    """Returns the records among these entries by their steps' names, in the order in which the steps began."""
    found = {
        each.key.removeprefix(PREFIX): StepRecord(**each.applied)
        for each in entries
        if each and each.key.startswith(PREFIX)
    }
    return dict(sorted(found.items(), key=lambda item: item[1].position))


def facts_of(records: Iterable[StepRecord]) -> Json:
    return {key: value for record in records for key, value in (record.facts or {}).items()}
