"""Turns definitions into the engine's sagas and steps."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from app.messaging.bus import Bus
from app.messaging.http import Caller
from app.orchestration import plugins, remote
from app.orchestration.blueprint_step import BlueprintStep
from app.orchestration.command_step import CommandEffect, Workspace, folder_of
from app.orchestration.document import Definition, ExtraStep, StepDocument
from app.orchestration.http_step import HttpCall
from app.orchestration.scope import RESULT, scope_of
from app.orchestration.templates import A_LOCATION, references
from app.saga.authority import Rule
from app.saga.definition import OnFailure, Phase, Retry, Saga, Step, Wait
from app.saga.run import StepRun
from app.saga.state import State
from app.saga.status import Action
from app.settings import ConfigError, Settings

RETRY = Retry(attempts=4)
ANSWER_WITHIN = 60
SIGNAL_WITHIN = 14 * 86400


@dataclass(frozen=True)
class Builder:
    """Builds sagas from definitions."""

    caller: Caller
    bus: Bus
    settings: Settings | None = field(default=None, repr=False)  # without them it builds no command step
    secrets: Collection[str] = field(default=(), repr=False)  # Tenantry's, which no command gets

    def saga(self, definition: Definition, version: int) -> Saga[Any]:
        name, phases = definition.orchestration_name, []
        for number, stage in enumerate(definition.stages, start=1):
            steps = tuple(
                self._step(name, each, number if each.seq is None else each.seq, definition.on_failure)
                for each in stage
            )
            if len(steps) > 1:
                phases.append(Phase("In parallel", steps))
            elif phases and phases[-1].title == "In order":
                phases[-1] = Phase("In order", *phases[-1].stages, steps)
            else:
                phases.append(Phase("In order", steps))
        timeout = timedelta(seconds=definition.timeout_seconds)
        saga = Saga(name, definition.title or name, version, State, phases, OnFailure(definition.on_failure), timeout)
        rules = dict.fromkeys(definition.admin_only, Rule("admin"))
        return replace(saga, actions={each: rules[each] for each in Action if each in rules}, signals=rules)

    def extended(self, base: Saga[Any], extra: Sequence[ExtraStep], version: int, shown: tuple[str, ...]) -> Saga[Any]:
        """Returns a saga with the extra steps inserted.

        `shown` are the keys of the saga's state that the extra steps get as their input.
        """

        def with_followers(stage: tuple[Step[Any], ...]) -> Iterator[tuple[Step[Any], ...]]:
            yield stage
            for each in extra:
                if each.after in [step.name for step in stage]:
                    step = self._step(base.name, each, each.seq or 0, base.on_failure, shown)
                    yield from with_followers((BlueprintStep.of(step, each, shown),))

        phases = [Phase(p.title, *(each for stage in p.stages for each in with_followers(stage))) for p in base.phases]
        of_commands = sum(each.timeout_seconds or ANSWER_WITHIN for each in extra if each.command)
        return replace(base, version=version, phases=phases, timeout=base.timeout + timedelta(seconds=of_commands))

    def errors_in(self, steps: Sequence[StepDocument]) -> Iterator[tuple[str, str]]:
        """Yields an error for whatever this installation's settings and packages do not allow."""
        for step in steps:
            where = f"steps.{step.step_name}"
            if step.use and step.use not in plugins.step_names():
                yield f"{where}.use", f"No installed package has an entry point {step.use} in {plugins.STEPS}."
            for which, call in step.calls.items():
                before_values = call.url.partition("${")[0]
                if A_LOCATION.fullmatch(call.url):
                    pass  # its host is checked when it is known
                elif before_values != call.url and "/" not in before_values.partition("://")[2]:
                    yield f"{where}.{which}.url", "A placeholder is allowed only after the host and its slash."
                elif reason := self.caller.why_not(before_values):
                    yield f"{where}.{which}.url", reason
                for root, *rest in references(call.headers):
                    if root == "secrets" and rest[0] not in self.caller.secrets:
                        yield f"{where}.{which}.headers", f"TENANTRY_HTTP_SECRETS has no secret {rest[0]}."

    def _step(
        self, saga: str, given: StepDocument, seq: int, on_failure: str, shown: tuple[str, ...] = ()
    ) -> Step[Any]:
        name, retry = given.step_name, _retry(RETRY, given)
        within = timedelta(
            seconds=given.timeout_seconds or (SIGNAL_WITHIN if given.kind == "signal" else ANSWER_WITHIN)
        )
        step: Step[Any] = Step(
            name, given.title or name, lambda _: [], retry, retry, optional=given.optional, has_undo=given.has_undo
        )
        match given.kind:
            case "http":

                def call(state: State[Any]) -> list[HttpCall]:
                    so_far = state.run.steps.get(name, StepRun())
                    return [HttpCall(self.caller, given, scope_of(given, state, shown), so_far)]

                return replace(step, timeout=within, wants=call)
            case "command":
                if not (self.settings and isinstance(given, ExtraStep)):
                    raise ConfigError(f"{name} is a command step, which only the blueprint can have.")
                where = Workspace(folder_of(self.settings.blueprint), self.settings.database_url, self.secrets)
                return replace(step, wants=lambda s: [CommandEffect(where, given, scope_of(given, s, shown), within)])
            case "signal":
                signal = given.signal or name
                wait: Wait[Any] = Wait(
                    signal,
                    f"the signal {signal}",
                    lambda _: within,
                    OnFailure(on_failure),
                    lambda body: {RESULT + name: body},
                    for_a_person=True,
                )
                return replace(step, wait=wait)
            case "python":
                return _adjusted(plugins.step(given.use or ""), given, within)
        do, undo = (
            Wait[Any](
                remote.reply_signal(name, action),
                "the worker’s reply",
                lambda _: within,
                read=remote.read_reply,
                is_reply=True,
            )
            for action in ("DO", "UNDO")
        )
        return replace(
            step,
            wait=do,
            undo_wait=replace(undo, may_go_unheard=given.undo_is_in_doubt) if given.has_undo else None,
            wants=lambda s: [remote.Command(self.bus, saga, given, seq, scope_of(given, s, shown))],
        )


def _adjusted(own: Step[Any], given: StepDocument, timeout: timedelta) -> Step[Any]:
    """Returns a plug-in's step with the settings that the document gives. It keeps its other settings."""
    return replace(
        own,
        name=given.step_name,
        title=given.title or own.title,
        optional=given.optional or own.optional,
        timeout=timeout if given.timeout_seconds else own.timeout,
        retry=_retry(own.retry, given),
        undo_retry=_retry(own.undo_retry, given),
    )


def _retry(retry: Retry, given: StepDocument) -> Retry:
    if given.max_retries is not None:
        retry = replace(retry, attempts=given.max_retries + 1)
    if given.retry_delay_seconds:
        delay = timedelta(seconds=given.retry_delay_seconds)
        retry = replace(retry, first_delay=delay, longest_delay=max(delay, retry.longest_delay))
    return retry
