"""Runs a program for one tenant's database, without a shell and without Tenantry's secrets."""

import asyncio
import os
import re
import shlex
import signal
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import IO
from urllib.parse import urlencode

import asyncpg

from app.database.connect import UNREACHABLE
from app.database.urls import for_others, parsed
from app.erp.migrating.locks import APPLICATION
from app.erp.migrating.tool import Target
from app.saga import calls
from app.saga.errors import Permanent, scrub

SYSTEM = "command"
VARIABLE = re.compile(r"\$\{(\w+)\}")
GRACE = 20  # seconds from SIGTERM to SIGKILL
_WITHHELD = ("TENANTRY_", "KEYCLOAK_", "KC_", "OTEL_", "PG")
_PATH_VARIABLES = ("PATH", "HOME", "VIRTUAL_ENV", "JAVA_HOME")  # where a password such as `postgres` stands by chance
_COMPLAINT = re.compile(r"(?i)(error|exception|fatal|failed)\S* ?:")
_LIBPQ = {"host": "PGHOST", "port": "PGPORT", "target_session_attrs": "PGTARGETSESSIONATTRS"}
_LIBPQ |= {name: f"PG{name.upper()}" for name in ("sslmode", "sslrootcert", "sslcrl")}
VARIABLES = ["DATABASE_URL", "JDBC_URL", "TENANT_ID", "TENANT_SUBDOMAIN"]
VARIABLES += ["PGDATABASE", "PGUSER", "PGPASSWORD", "PGAPPNAME", *_LIBPQ.values()]
# PostgreSQL goes on with a statement whose client has been killed. In an adopted database our login acts as the owner,
# and must be itself again to end its own sessions.
_END_ITS_SESSIONS = f"""
BEGIN; SET LOCAL ROLE NONE;
SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
WHERE datname = current_database() AND usename = session_user AND application_name = '{APPLICATION}';
COMMIT
"""


async def run(
    command: Sequence[str],
    folder: Path,
    lock: asyncpg.Connection,
    target: Target,
    env: Mapping[str, str],
    title: str = "",
) -> None:
    """Runs a command, and raises Permanent if it fails.

    `${NAME}` in the command and in `env` is one of the variables that it is given.
    """
    given = _variables(target)

    def filled(text: str) -> str:
        return VARIABLE.sub(lambda found: given.get(found[1], found[0]), text)

    title = title or shlex.join(command)
    await lock.execute(_END_ITS_SESSIONS)
    with calls.call(SYSTEM, title) as call, tempfile.TemporaryFile() as output:
        trace = {name.upper(): value for name, value in calls.trace_headers(call).items()}
        whole = _inherited(target) | given | trace | {name: filled(value) for name, value in env.items()}
        try:
            status = await _until_it_ends([*map(filled, command)], folder, whole, output, lock, target.time_limit)
        finally:
            call.output = _tail(output, given["PGPASSWORD"])
        call.end(status, f"It exited with {status}." if status else "")
    if status:
        await lock.execute("SELECT")  # if the server has gone, that is the cause
        lines = [line.strip() for line in call.output.splitlines() if line.strip()] or ["It printed nothing."]
        said = next((line for line in reversed(lines) if _COMPLAINT.search(line)), lines[-1])
        cause = f"{title[:100]} exited with {status}: {said[:400]}"
        remedy = (
            "The command’s output is on the step’s page. Fix the cause, then retry. If you change the blueprint or a "
            "migration, restart Tenantry before you retry."
        )
        raise Permanent(cause, remedy, call.output[-3500:])


async def _until_it_ends(
    command: list[str],
    folder: Path,
    env: Mapping[str, str],
    output: IO[bytes],
    lock: asyncpg.Connection,
    limit: timedelta,
) -> int:
    # The program inherits the socket that holds the lock. If the worker is killed, nobody starts a second beside it.
    held = lock._transport.get_extra_info("socket").fileno()
    try:
        process = await asyncio.create_subprocess_exec(
            *command,
            cwd=folder,
            env=env,
            stdin=asyncio.subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            pass_fds=[held],
            start_new_session=True,
        )
    except OSError as error:
        remedy = "Install it where the workers run, or change the blueprint. Then retry."
        raise Permanent(f"{command[0]} cannot be started: {error.strerror}.", remedy) from None
    # A tool that is stopped midway can leave its history dirty. So it runs on when its step is cancelled, as it is when
    # the worker shuts down, and only the time limit stops it.
    cancelled = await _wait(process, limit.total_seconds())
    if process.returncode is None:
        for signum, seconds in ((signal.SIGTERM, GRACE), (signal.SIGKILL, 5)):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signum)
            cancelled = await _wait(process, seconds) or cancelled
        with suppress(*UNREACHABLE):
            await lock.execute(_END_ITS_SESSIONS, timeout=10)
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


def _inherited(target: Target) -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name in _PATH_VARIABLES
        or not (name.startswith(_WITHHELD) or any(secret in value for secret in target.secrets))
    }


def _variables(target: Target) -> dict[str, str]:
    url = parsed(for_others(target.login.url))
    options = {"host": url.host or "", "port": str(url.port or 5432)} | {k: str(v) for k, v in url.query.items()}
    login = {"user": url.username or "", "password": url.password or ""}
    hosts, ports = options["host"].split(","), options["port"].split(",")
    servers = [f"{f'[{h}]' if ':' in h else h}:{p}" for h, p in zip(hosts, ports * len(hosts), strict=False)]
    tls = {name: value for name, value in options.items() if name in ("sslmode", "sslrootcert")}
    query = urlencode(login | tls | {"ApplicationName": APPLICATION})
    return {
        "DATABASE_URL": for_others(url),
        "JDBC_URL": f"jdbc:postgresql://{','.join(servers)}/{url.database}?{query}",
        **{variable: options[name] for name, variable in _LIBPQ.items() if name in options},
        **{f"PG{name.upper()}": value for name, value in login.items()},
        "PGDATABASE": url.database or "",
        "PGAPPNAME": APPLICATION,
        "TENANT_ID": target.tenant_id,
        "TENANT_SUBDOMAIN": target.subdomain,
    }


def _tail(output: IO[bytes], password: str) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 4 * calls.LONGEST_OUTPUT))
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", output.read().decode(errors="replace"))
    return scrub(text, [password], len(text))[-calls.LONGEST_OUTPUT :].strip()
