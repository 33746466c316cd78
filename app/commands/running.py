"""Runs a program without a shell, without Tenantry's secrets, and within a time limit."""

import asyncio
import os
import re
import shutil
import signal
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import IO

import asyncpg

from app.saga import calls
from app.saga.errors import Permanent, scrub

SYSTEM = "command"
GRACE = 20  # seconds from SIGTERM to SIGKILL
INSTALL_IT = "Install it where the workers run, or change the blueprint. Then retry."
_WITHHELD = ("TENANTRY_", "KEYCLOAK_", "KC_", "OTEL_", "PG")
_PATH_VARIABLES = ("PATH", "HOME", "VIRTUAL_ENV", "JAVA_HOME")  # where a password such as `postgres` stands by chance
_COMPLAINT = re.compile(r"(?i)(error|exception|fatal|failed)\S* ?:")


async def run_to_end(
    command: Sequence[str],
    folder: Path,
    env: Mapping[str, str],
    *,
    stdout: IO[bytes],
    stderr: IO[bytes],
    lock: asyncpg.Connection,
    limit: timedelta,
    after_stopping: Callable[[], Awaitable[None]] | None = None,
) -> int:
    """Runs a program, and returns its exit status. `lock` is the connection whose lock keeps a second one away."""
    # The program inherits the socket that holds the lock. If the worker is killed, nobody starts a second beside it.
    held = lock._transport.get_extra_info("socket").fileno()
    try:
        process = await asyncio.create_subprocess_exec(
            *command,
            cwd=folder,
            env=env,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            pass_fds=[held],
            start_new_session=True,
        )
    except OSError as error:
        raise Permanent(f"{command[0]} cannot be started: {error.strerror}.", INSTALL_IT) from None
    # A tool that is stopped midway can leave its history dirty. So it runs on when its step is cancelled, as it is when
    # the worker shuts down, and only the time limit stops it.
    cancelled = await _wait(process, limit.total_seconds())
    if process.returncode is None:
        for signum, seconds in ((signal.SIGTERM, GRACE), (signal.SIGKILL, 5)):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signum)
            cancelled = await _wait(process, seconds) or cancelled
        if after_stopping:
            await after_stopping()
    if cancelled:
        raise cancelled
    return await process.wait()


async def _wait(process: asyncio.subprocess.Process, seconds: float) -> asyncio.CancelledError | None:
    """Waits for the process to end, or for so many seconds. A cancellation meanwhile is returned, not raised."""
    deadline, cancelled = monotonic() + seconds, None
    while process.returncode is None and monotonic() < deadline:
        try:
            await asyncio.sleep(0.02)
        except asyncio.CancelledError as error:
            cancelled = error
    return cancelled


def is_installed(program: str, folder: Path, env: Mapping[str, str]) -> bool:
    return bool(shutil.which(folder / program if "/" in program else program, path=env.get("PATH")))


def inherited(secrets: Collection[str]) -> dict[str, str]:
    """Returns this process's environment, without Tenantry's settings and any variable that holds a secret."""
    return {
        name: value
        for name, value in os.environ.items()
        if name in _PATH_VARIABLES or not (name.startswith(_WITHHELD) or any(secret in value for secret in secrets))
    }


def trace_variables(call: calls.Call) -> dict[str, str]:
    return {name.upper(): value for name, value in calls.trace_headers(call).items()}


def tail(output: IO[bytes], secrets: Collection[str]) -> str:
    """Returns the end of what a program has written, fit to be shown."""
    output.seek(max(0, output.seek(0, os.SEEK_END) - 4 * calls.LONGEST_OUTPUT))
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", output.read().decode(errors="replace"))
    return scrub(text, secrets, len(text))[-calls.LONGEST_OUTPUT :].strip()


def complaint_in(output: str) -> str:
    """Returns the line of a program's output that most likely says why it failed."""
    lines = [line.strip() for line in output.splitlines() if line.strip()] or ["It printed nothing."]
    return next((line for line in reversed(lines) if _COMPLAINT.search(line)), lines[-1])[:400]
