"""A step of the blueprint that runs a command, with perhaps another that undoes it."""

import json
import os
import shlex
import signal
import sys
import tempfile
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import IO, Any

import asyncpg

from app.commands import running, watchdog
from app.commands.arguments import require_text, scripts_in
from app.database.connect import connection
from app.orchestration.document import ExtraStep
from app.orchestration.scope import RESULT, UndoByHand
from app.orchestration.templates import filled_argument, filled_variable, references
from app.saga import calls
from app.saga.errors import Invalid, NotYet, Permanent, Transient, scrub
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json
from app.saga.storage.json_limits import storable

LARGEST_RESULT = 1_000_000
_WATCHDOG = (sys.executable, "-I", "-S", watchdog.__file__)
_TO_STOP = timedelta(seconds=running.GRACE + 10)  # from the time limit until the watchdog has surely ended
_LONGEST_LOCK = timedelta(days=24)  # PostgreSQL takes no longer timeout
_SEE_OUTPUT = "The command’s output is on the step’s page. Fix the cause, then retry."


@dataclass(frozen=True)
class Workspace:
    """Where the blueprint's commands run."""

    folder: Path
    database_url: str = field(repr=False)  # Tenantry's own, for the locks
    secrets: Collection[str] = field(repr=False)


def folder_of(blueprint: Path | None) -> Path:
    """Returns the folder of a blueprint that is named by its file or its folder."""
    if blueprint is None:
        return Path.cwd()
    return (blueprint / "blueprint.toml" if blueprint.is_dir() else blueprint).resolve().parent


def command_line(step: ExtraStep, command: list[str], scope: Json) -> tuple[list[str], dict[str, str]]:
    """Returns the arguments and variables of one of a step's commands. Raises Permanent if a value does not fit."""
    scripts = scripts_in(command)
    arguments = [
        each if position in scripts else require_text(each, filled_argument(each, scope))
        for position, each in enumerate(command)
    ]
    has_result = step.step_name in scope["steps"]
    env = {
        name: filled_variable(value, scope)
        for name, value in step.env.items()
        if has_result or not _uses_result(step, value)
    }
    return arguments, env


@dataclass(frozen=True)
class CommandEffect(Resource):
    """The effect of a step's command, as a resource."""

    workspace: Workspace
    step: ExtraStep
    scope: Json
    time_limit: timedelta

    @property
    def needs_undo(self) -> bool:
        return self.step.has_undo

    @property
    def is_irreversible(self) -> bool:
        return not self.step.has_undo

    @property
    def extra_time(self) -> timedelta:
        return self.time_limit + _TO_STOP

    @property
    def stable_key(self) -> str:
        return f"command:{self.step.step_name}"

    def describe(self) -> str:
        return f"The effect of {self._shown(self.step.command)}"

    async def ensure(self) -> Json:
        with tempfile.TemporaryFile() as stdout:
            await self._run(self.step.command, stdout)
            return {RESULT + self.step.step_name: self._result_in(stdout)}

    async def remove(self) -> None:
        if self._lacks_the_result:
            raise UndoByHand(
                f"{self.step.step_name} may have taken effect, but its result never came, and its undo needs that.",
                "Look for what its command made, and remove that.",
            )
        if self.step.has_undo:
            with tempfile.TemporaryFile() as stdout:
                await self._run(self.step.undo_command, stdout)

    async def preview_undo(self) -> list[Consequence]:
        if self._lacks_the_result:
            why = "Its result never came, and its undo needs that. You will have to undo it by hand."
            return [Consequence(Fate.IRREVERSIBLE, self.describe(), why)]
        if self.step.has_undo:
            return [Consequence(Fate.REMOVED, self.describe(), f"By {self._shown(self.step.undo_command)}.")]
        return [Consequence(Fate.IRREVERSIBLE, self.describe(), "The blueprint gives no undo for it.")]

    @property
    def _lacks_the_result(self) -> bool:
        is_needed = self.step.has_undo and _uses_result(self.step, [self.step.undo_command, self.step.env])
        return is_needed and self.step.step_name not in self.scope["steps"]

    def _shown(self, command: list[str]) -> str:
        """Returns a command as it would be typed. The placeholders stay only while one of them has no value."""
        with suppress(Permanent):
            command = command_line(self.step, command, self.scope)[0]
        return shlex.join(command)[: calls.LONGEST_REQUEST]

    async def _run(self, command: list[str], stdout: IO[bytes]) -> None:
        """Runs a command under a lock, so that neither a repeat nor the undo begins beside a killed worker's."""
        arguments, env = command_line(self.step, command, self.scope)
        if not running.is_installed(arguments[0], self.workspace.folder, env):
            raise Permanent(f"{arguments[0]} is not installed, or may not be run.", running.INSTALL_IT, clean=True)
        held_for = min(self.extra_time + timedelta(minutes=1), _LONGEST_LOCK).total_seconds()
        async with connection(self.workspace.database_url, idle_session_timeout=f"{held_for:.0f}s") as lock:
            name = f"command:{self.scope['flowId']}.{self.step.step_name}"
            if not await lock.fetchval("SELECT pg_try_advisory_lock(hashtextextended($1, 0))", name):
                raise NotYet
            await self._run_under(lock, arguments, env, stdout)

    async def _run_under(
        self, lock: asyncpg.Connection, arguments: list[str], env: dict[str, str], stdout: IO[bytes]
    ) -> None:
        title, secrets = shlex.join(arguments), self.workspace.secrets
        seconds, began = self.time_limit.total_seconds(), monotonic()
        with calls.call(running.SYSTEM, title) as call, tempfile.TemporaryFile() as stderr:
            try:
                status = await running.run_to_end(
                    [*_WATCHDOG, str(seconds), str(running.GRACE), *arguments],
                    self.workspace.folder,
                    running.inherited(secrets) | running.trace_variables(call) | env,
                    stdout=stdout,
                    stderr=stderr,
                    lock=lock,
                    limit=self.extra_time,
                )
            finally:
                call.output = "\n".join(filter(None, (running.tail(each, secrets) for each in (stdout, stderr))))
            call.end(status, f"It exited with {status}." if status else "")
        detail = call.output[-3500:]
        if status == -signal.SIGKILL and monotonic() - began >= seconds:
            remedy = "Find what held it up, or raise the step’s timeoutSeconds in the blueprint. Then retry."
            raise Transient(f"{title[:100]} was stopped after {seconds:g} s.", remedy, detail)
        if status:
            cause = f"{title[:100]} exited with {status}: {running.complaint_in(call.output)}"
            raise Transient(cause, _SEE_OUTPUT, detail)

    def _result_in(self, stdout: IO[bytes]) -> Any:
        """Returns what the command has printed, parsed if it is JSON."""
        if stdout.seek(0, os.SEEK_END) > LARGEST_RESULT:
            raise Permanent(
                f"The command of {self.step.step_name} printed more than 1 MB, which is too much for a result.",
                "Have it write its log to stderr. Then retry.",
            )
        stdout.seek(0)
        text = scrub(stdout.read().decode(errors="replace"), self.workspace.secrets, LARGEST_RESULT).strip()
        with suppress(ValueError, RecursionError, Invalid):
            return storable({"result": json.loads(text)})["result"]
        return text


def _uses_result(step: ExtraStep, template: Any) -> bool:
    return any(path[:2] == ["steps", step.step_name] for path in references(template))
