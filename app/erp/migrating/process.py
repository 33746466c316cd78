"""Runs a program for one tenant's database, without a shell and without Tenantry's secrets."""

import asyncio
import os
import re
import shlex
import signal
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO
from urllib.parse import urlencode

import asyncpg

from app.database.connect import UNREACHABLE
from app.database.urls import for_others, parsed
from app.erp.migrating.tool import Target
from app.saga import calls
from app.saga.errors import Permanent, scrub

SYSTEM = "command"
_APPLICATION = "tenantry-migration"
_WITHHELD = ("TENANTRY_", "KEYCLOAK_", "KC_", "OTEL_", "PG")
_PLACES = ("PATH", "HOME", "VIRTUAL_ENV", "JAVA_HOME")  # where a password such as `postgres` stands by chance
_COMPLAINT = re.compile(r"(?i)(error|exception|fatal|failed)\S* ?:")
_LIBPQ = {"host": "PGHOST", "port": "PGPORT", "target_session_attrs": "PGTARGETSESSIONATTRS"}
_LIBPQ |= {name: f"PG{name.upper()}" for name in ("sslmode", "sslrootcert", "sslcrl")}
# PostgreSQL goes on with a statement whose client has been killed.
_END_ITS_SESSIONS = f"""
SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity
WHERE datname = current_database() AND usename = user AND application_name = '{_APPLICATION}'
"""


async def run(
    command: Sequence[str],
    folder: Path,
    lock: asyncpg.Connection,
    target: Target,
    env: Mapping[str, str],
    title: str = "",
) -> None:
    """`${NAME}` in the command and in `env` is one of the variables that it is given."""
    given = _variables(target)

    def filled(text: str) -> str:
        return re.sub(r"\$\{(\w+)\}", lambda found: given.get(found[1], found[0]), text)

    title = title or shlex.join(command)
    await lock.execute(_END_ITS_SESSIONS)
    with calls.call(SYSTEM, title) as call, tempfile.TemporaryFile() as output:
        trace = {name.upper(): value for name, value in calls.trace_headers(call).items()}
        whole = _inherited(target) | given | trace | {name: filled(value) for name, value in env.items()}
        try:
            status = await _until_it_ends([*map(filled, command)], folder, whole, output, lock)
        finally:
            call.output = _tail(output, given["PGPASSWORD"])
        call.end(status, f"It exited with {status}." if status else "")
    if status:
        await lock.execute("SELECT")  # if the server has gone, that is the cause
        lines = [line.strip() for line in call.output.splitlines() if line.strip()] or ["It printed nothing."]
        said = next((line for line in reversed(lines) if _COMPLAINT.search(line)), lines[-1])
        cause = f"{title[:100]} exited with {status}: {said[:400]}"
        raise Permanent(cause, "Its output is on the step’s page. Mend the cause, then retry.", call.output[-3500:])


async def _until_it_ends(
    command: list[str], folder: Path, env: Mapping[str, str], output: IO[bytes], lock: asyncpg.Connection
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
    try:
        return await process.wait()
    except asyncio.CancelledError:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        await process.wait()
        with suppress(*UNREACHABLE):
            await lock.execute(_END_ITS_SESSIONS, timeout=10)
        raise


def _inherited(target: Target) -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name in _PLACES or not (name.startswith(_WITHHELD) or any(secret in value for secret in target.secrets))
    }


def _variables(target: Target) -> dict[str, str]:
    url = parsed(for_others(target.login.url))
    options = {"host": url.host or "", "port": str(url.port or 5432)} | {k: str(v) for k, v in url.query.items()}
    login = {"user": url.username or "", "password": url.password or ""}
    hosts, ports = options["host"].split(","), options["port"].split(",")
    servers = [f"{f'[{h}]' if ':' in h else h}:{p}" for h, p in zip(hosts, ports * len(hosts), strict=False)]
    tls = {name: value for name, value in options.items() if name in ("sslmode", "sslrootcert")}
    query = urlencode(login | tls | {"ApplicationName": _APPLICATION})
    return {
        "DATABASE_URL": for_others(url),
        "JDBC_URL": f"jdbc:postgresql://{','.join(servers)}/{url.database}?{query}",
        **{variable: options[name] for name, variable in _LIBPQ.items() if name in options},
        **{f"PG{name.upper()}": value for name, value in login.items()},
        "PGDATABASE": url.database or "",
        "PGAPPNAME": _APPLICATION,
        "TENANT_ID": target.tenant_id,
        "TENANT_SUBDOMAIN": target.subdomain,
    }


def _tail(output: IO[bytes], password: str) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 4 * calls.LONGEST_OUTPUT))
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", output.read().decode(errors="replace"))
    return scrub(text, [password], len(text))[-calls.LONGEST_OUTPUT :].strip()
