"""A step that the blueprint has added to a saga, together with the document that it was built from."""

from dataclasses import dataclass, fields
from typing import Any, Self

from app.orchestration.command_step import command_line
from app.orchestration.document import ExtraStep
from app.orchestration.scope import scope_of
from app.orchestration.templates import filled, filled_url, references
from app.saga.definition import Step
from app.saga.errors import Permanent
from app.saga.state import State


@dataclass(frozen=True, kw_only=True)
class BlueprintStep(Step[Any]):
    """One of the blueprint's own steps."""

    document: ExtraStep
    shown: tuple[str, ...]  # the keys of the state that are its input

    @classmethod
    def of(cls, step: Step[Any], document: ExtraStep, shown: tuple[str, ...]) -> Self:
        return cls(**{each.name: getattr(step, each.name) for each in fields(Step)}, document=document, shown=shown)

    @property
    def is_call(self) -> bool:
        """True if it is an HTTP call or a command, which gives its result at once."""
        return self.document.kind in ("http", "command")

    @property
    def results_used(self) -> set[str]:
        """The names of the other steps whose results it needs, to be done or undone."""
        templates = [each for place, each in self.document.templates.items() if place != "outputs"]
        return {path[1] for path in references(templates) if path[0] == "steps"} - {self.name}

    def does_the_same_as(self, older: "BlueprintStep") -> bool:
        """True if it makes what an older definition made, so that its undo serves for that one too."""
        new, old = self.document, older.document
        return self.is_call and (new.do, new.command) == (old.do, old.command) and new.env.items() >= old.env.items()

    def unfit_input(self, state: State[Any]) -> str | None:
        """Says why the step would refuse this state's input, if it would. It needs no other step's result."""
        given = self.document
        scope = scope_of(given, state, self.shown)
        scope |= {"steps": dict.fromkeys(self.results_used, _AnyValue("any")), "secrets": _AnyValue("any")}
        try:
            if given.do:
                filled_url(given.do.url, scope)
                filled([given.do.headers, given.do.body], scope)
            elif given.command:
                command_line(given, given.command, scope)
        except Permanent as error:
            return error.problem.cause
        return None


class _AnyValue(str):
    """A stand-in for a value that is not known yet. It is a text, and has every key."""

    def __getitem__(self, key: Any) -> Self:
        return self
