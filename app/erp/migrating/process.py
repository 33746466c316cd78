"""Runs a program for one tenant's database, without a shell and without Tenantry's secrets."""

import re
import shlex
import tempfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode

import asyncpg

from app.commands import running
from app.commands.arguments import is_shell_script, require_text, scripts_in
from app.commands.running import GRACE as GRACE
from app.commands.running import SYSTEM as SYSTEM
from app.database.connect import UNREACHABLE
from app.database.urls import for_others, parsed
from app.erp.migrating.locks import APPLICATION
from app.erp.migrating.tool import Target
from app.saga import calls
from app.saga.errors import Permanent

VARIABLE = re.compile(r"\$\{(\w+)\}")
BUILT_IN_FIELDS = ("package", "cell", "company_name_en")  # those that a command gets beside the blueprint's own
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
    fields = {
        variable_of(name): value for name, value in (dict.fromkeys(BUILT_IN_FIELDS, "") | {**target.fields}).items()
    }
    own = _variables(target)
    given = fields | own
    if faults := fields_in_code(command, fields):
        raise Permanent(faults[0], "Change the blueprint, restart Tenantry, and retry.")
    scripts = scripts_in(command)
    # A shell takes the fields from its environment by itself, and does not read their values as code.
    arguments = [
        _filled(each, own) if position in scripts else require_text(each, _filled(each, given))
        for position, each in enumerate(command)
    ]

    async def end_its_sessions() -> None:
        with suppress(*UNREACHABLE):
            await lock.execute(_END_ITS_SESSIONS, timeout=10)

    title = title or shlex.join(command)
    await lock.execute(_END_ITS_SESSIONS)
    with calls.call(SYSTEM, title) as call, tempfile.TemporaryFile() as output:
        whole = running.inherited(target.secrets) | given | running.trace_variables(call)
        whole |= {name: _filled(value, given) for name, value in env.items()}
        try:
            status = await running.run_to_end(
                arguments,
                folder,
                whole,
                stdout=output,
                stderr=output,
                lock=lock,
                limit=target.time_limit,
                after_stopping=end_its_sessions,
            )
        finally:
            call.output = running.tail(output, [given["PGPASSWORD"]])
        call.end(status, f"It exited with {status}." if status else "")
    if status:
        await lock.execute("SELECT")  # if the server has gone, that is the cause
        cause = f"{title[:100]} exited with {status}: {running.complaint_in(call.output)}"
        remedy = (
            "The command’s output is on the step’s page. Fix the cause, then retry. If you change the blueprint or a "
            "migration, restart Tenantry before you retry."
        )
        raise Permanent(cause, remedy, call.output[-3500:])


def variable_of(field: str) -> str:
    return f"TENANT_{field.upper()}"


def fields_in_code(command: Sequence[str], variables: Collection[str]) -> list[str]:
    """Returns a sentence for each of these variables that would be filled into the program's name or into a script."""
    code = [0, *(position for position in sorted(scripts_in(command)) if not is_shell_script(command, position))]
    return [
        f"${{{name}}} would make a tenant’s text part of the command’s code. Read it from the environment instead, "
        "or pass it as an argument of its own."
        for position in code
        for name in VARIABLE.findall(command[position])
        if name in variables
    ]


def _filled(text: str, variables: Mapping[str, str]) -> str:
    return VARIABLE.sub(lambda found: variables.get(found[1], found[0]), text)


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
