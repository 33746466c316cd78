"""A saga's definition as JSON or TOML, and the checks on it."""

import tomllib
from collections.abc import Iterator, Sequence
from operator import not_
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, field_validator, model_validator
from pydantic.alias_generators import to_camel

from app.commands.arguments import scripts_in
from app.files import decoded
from app.orchestration.templates import references
from app.saga.errors import Invalid
from app.saga.run import Json
from app.saga.status import Action
from app.saga.storage.json_limits import parse_object, storable
from app.wording import capitalised, fault_of, place_of

# Names become parts of topics and addresses, so they hold no dot.
Name = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,63}$")]
Topic = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_.-]{0,199}$")]
Seconds = Annotated[float, Field(gt=0, le=366 * 86400)]
Variable = Annotated[str, Field(pattern=r"^[A-Za-z_][A-Za-z0-9_]*$")]
Argument = Annotated[str, Field(pattern=r"^[^\x00]*$")]

_ROOTS = ("input", "steps", "secrets", "sagaId", "flowId")  # with which a placeholder can begin


class Part(BaseModel):
    """The base class of a definition's models."""

    model_config = ConfigDict(alias_generator=to_camel, populate_by_name=True, extra="forbid", frozen=True)


class Call(Part):
    """An HTTP request in a definition."""

    method: Literal["GET", "POST", "PUT", "PATCH", "DELETE"] = "POST"
    url: str = Field(max_length=2000)
    headers: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")], str] = {}
    body: JsonValue = None  # by default, the step's input


class StepDocument(Part):
    """One step in a definition."""

    step_name: Name
    seq: int | None = Field(default=None, ge=0, le=1_000_000)  # by default, after the step before it
    kind: Literal["worker", "http", "signal", "python", "command"] = "worker"
    title: str | None = Field(default=None, max_length=100)
    max_retries: int | None = Field(default=None, ge=0, le=100)
    retry_delay_seconds: Seconds | None = None
    timeout_seconds: Seconds | None = None
    optional: bool = False
    input: str | None = Field(default=None, max_length=100)  # the key of its slice of the saga's input
    payload: dict[str, JsonValue] | None = None  # worker: sent in place of the input
    legacy: bool = False  # worker
    undoes: bool | None = None  # worker: whether it takes UNDO. By default it does, and of a legacy one nobody knows
    object_type: str | None = Field(default=None, max_length=200)  # worker: passed on in the headers
    do: Call | None = None  # http
    undo: Call | None = None  # http
    signal: Name | None = None  # signal: by default, the step's name
    use: str | None = Field(default=None, max_length=100)  # python: the name of an entry point

    @field_validator("kind")
    @classmethod
    def _is_allowed_here(cls, kind: str) -> str:
        """Whoever can register a definition must not be able to run programs on the workers."""
        if kind == "command" and not issubclass(cls, ExtraStep):
            raise ValueError("a step of kind command is allowed only in the blueprint")
        return kind

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        own = {
            "worker": {"payload", "legacy", "undoes", "object_type"},
            "http": {"do", "undo"},
            "signal": {"signal"},
            "python": {"use"},
            "command": {"command", "undo_command", "env"},
        }
        for kind, keys in own.items():
            if kind != self.kind and (stray := [key for key in keys if getattr(self, key, None)]):
                raise ValueError(f'{stray[0].replace("_command", "Command")} needs kind = "{kind}"')
        if missing := next((key for key in own[self.kind] & {"do", "use", "command"} if not getattr(self, key)), None):
            raise ValueError(f"a step of kind {self.kind} needs {missing}")
        return self

    @property
    def has_undo(self) -> bool:
        """False if the step leaves something that it cannot take back. A GET leaves nothing."""
        return self.undoes is not False and (self.do is None or self.undo is not None or self.do.method == "GET")

    @property
    def undo_is_in_doubt(self) -> bool:
        return self.legacy and self.undoes is None

    @property
    def calls(self) -> dict[str, Call]:
        return {name: call for name, call in (("do", self.do), ("undo", self.undo)) if call}

    @property
    def templates(self) -> dict[str, Any]:
        """The values in which placeholders are filled in, by their places in the step."""
        places: dict[str, Any] = {"payload": self.payload}
        for which, call in self.calls.items():
            places |= {f"{which}.url": call.url, f"{which}.headers": call.headers, f"{which}.body": call.body}
        return places


class ExtraStep(StepDocument):
    """A step that the blueprint adds to provision-tenant."""

    after: str
    # These are dumped only where they are given, so that a blueprint without them keeps its digest.
    outputs: dict[Name, str] = Field(default={}, exclude_if=not_)  # what the catalog shows of it
    command: list[Argument] = Field(default=[], exclude_if=not_)  # command
    undo_command: list[Argument] = Field(default=[], exclude_if=not_)  # command
    env: dict[Variable, Argument] = Field(default={}, exclude_if=not_)  # command: for both

    @model_validator(mode="after")
    def _has_a_result_for_its_outputs(self) -> Self:
        if self.outputs and self.kind == "python":
            raise ValueError("outputs need a step with a result, and a step of kind python has none")
        return self

    @model_validator(mode="after")
    def _keeps_values_out_of_code(self) -> Self:
        for key, command in self.commands.items():
            if any(references(command[0])):
                raise ValueError(f"{key} cannot have a placeholder in the name of its program")
            scripts = [command[position] for position in scripts_in(command)]
            if used := next((".".join(path) for path in references(scripts) if path[0] in _ROOTS), None):
                raise ValueError(
                    f"{key} has ${{{used}}} in a script, where a tenant’s text would become code. "
                    f'Set env = {{ NAME = "${{{used}}}" }}, and read that variable in the script'
                )
        return self

    @property
    def has_undo(self) -> bool:
        return bool(self.undo_command) if self.command else super().has_undo

    @property
    def commands(self) -> dict[str, list[str]]:
        return {key: each for key, each in (("command", self.command), ("undoCommand", self.undo_command)) if each}

    @property
    def templates(self) -> dict[str, Any]:
        """A script is left as it is, so that it can use its own `${NAME}`."""
        arguments = {
            key: [each for position, each in enumerate(command) if position not in scripts_in(command)]
            for key, command in self.commands.items()
        }
        return super().templates | arguments | {"env": self.env, "outputs": self.outputs}


class Definition(Part):
    """The definition of a saga that is given as data."""

    orchestration_name: Name
    title: str | None = Field(default=None, max_length=100)
    trigger_topic: Topic | None = None
    trigger_queue: Topic | None = None  # RabbitMQ: a queue of its own, where others read the topic's
    trigger_history: bool = False  # whether messages from before the registration start runs too
    on_failure: Literal["undo", "hold"] = "undo"
    timeout_seconds: Seconds = 3600
    steps: list[StepDocument] = Field(min_length=1, max_length=100)
    admin_only: list[str] = []  # actions and signals

    @model_validator(mode="after")
    def _names_what_exists(self) -> Self:
        known = [*Action, *(step.signal or step.step_name for step in self.steps if step.kind == "signal")]
        if unknown := [name for name in self.admin_only if name not in known]:
            raise ValueError(f"adminOnly names “{unknown[0][:64]}”, which is none of: {', '.join(known)}")
        if (self.trigger_queue or self.trigger_history) and not self.trigger_topic:
            raise ValueError("triggerQueue and triggerHistory need a triggerTopic")
        return self

    @property
    def warnings(self) -> list[str]:
        return [
            f"{step.step_name} has no undo unless its legacy worker has one. "
            "Say with `undoes` whether its legacy worker handles UNDO commands."
            if step.undo_is_in_doubt
            else f"{step.step_name} has no undo: what it does stays when a run is undone."
            for step in self.steps
            if step.undo_is_in_doubt or not step.has_undo
        ]

    @property
    def stages(self) -> list[list[StepDocument]]:
        """The steps in order, grouped by `seq`. Those in one group run in parallel."""
        by_seq: dict[int, list[StepDocument]] = {}
        seq = 0
        for step in self.steps:
            seq = seq + 1 if step.seq is None else step.seq
            by_seq.setdefault(seq, []).append(step)
        return [by_seq[seq] for seq in sorted(by_seq)]

    def as_json(self) -> Json:
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)


def parse(text: bytes | str) -> Definition:
    """Parses and checks a definition. It is JSON if it begins with a brace, and otherwise TOML."""
    try:
        text = (decoded(text) if isinstance(text, bytes) else text).lstrip("\ufeff")
        given = parse_object(text, "definition") if text.lstrip().startswith(("{", '"')) else tomllib.loads(text)
        definition = Definition.model_validate(storable(given, "definition"))
    except ValidationError as error:
        raise Invalid({place_of(each): capitalised(fault_of(each)) for each in error.errors()[:20]}) from None
    except (ValueError, RecursionError) as error:
        raise Invalid({"definition": f"Is neither JSON nor TOML: {error}."}) from None
    if errors := dict(order_errors(definition.stages)):
        raise Invalid(errors)
    return definition


def order_errors(stages: Sequence[Sequence[StepDocument]]) -> Iterator[tuple[str, str]]:
    """Yields an error for each name that is not unique, and each placeholder that names what is not yet known."""
    earlier: set[str] = set()
    signals: set[str] = set()
    outputs: dict[str, str] = {}
    for stage in stages:
        for step in stage:
            name = step.step_name
            if name in earlier or sum(other.step_name == name for other in stage) > 1:
                yield f"steps.{name}", "Two steps have this name."
            if step.kind == "signal" and (step.signal or name) in signals:
                yield f"steps.{name}", "Another step waits for the same signal."
            signals |= {step.signal or name} if step.kind == "signal" else set()
            for output in step.templates.get("outputs", ()):
                if outputs.setdefault(output, name) != name:
                    yield f"steps.{name}.outputs.{output}", f"The step {outputs[output]} has an output of this name."
            yield from _reference_errors(step, earlier)
        earlier |= {step.step_name for step in stage}


def _reference_errors(step: StepDocument, earlier: set[str]) -> Iterator[tuple[str, str]]:
    for place, template in step.templates.items():
        known = earlier | ({step.step_name} if place.startswith(("undo", "env", "outputs")) else set())
        for root, *rest in references(template):
            where = f"steps.{step.step_name}.{place}"
            if place == "outputs" and root not in ("input", "steps"):
                yield where, f"${{{root}}} cannot be used in an output. Use input or steps."
            elif root not in _ROOTS:
                yield where, f"${{{root}}} is not known. Use input, steps, secrets, sagaId or flowId."
            elif root == "steps" and not (rest and rest[0] in known):
                yield where, "It can use only the results of steps that have ended before it."
            elif root == "secrets" and not (place.endswith("headers") and len(rest) == 1):
                yield where, "A secret is allowed only in a header, as ${secrets.NAME}."
