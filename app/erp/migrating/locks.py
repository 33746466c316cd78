"""Lock timeouts for migrations.

One that waits for a lock makes every query behind it wait too, so it gives up soon and names the blocking session.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

import asyncpg
import sqlalchemy as sa

from app.database.connect import UNREACHABLE, connection
from app.saga.errors import Permanent, Transient
from app.tasks import cancel_all
from app.wording import some_of

APPLICATION = "tenantry-migration"  # the name under which a migration command's sessions appear
TIMEOUT = "1s"
PAUSE = 30  # seconds before the next attempt, in which the application catches up

_POLL_EVERY = 0.25
_BLOCKERS = f"""
SELECT DISTINCT b.pid, b.usename, b.application_name, extract(epoch FROM now() - b.xact_start)::int AS seconds
FROM pg_stat_activity w, unnest(pg_blocking_pids(w.pid)) AS blocking JOIN pg_stat_activity b ON b.pid = blocking
WHERE w.datname = current_database() AND (w.pid = $1 OR w.application_name = '{APPLICATION}') ORDER BY 4 DESC
"""


class LockTimeout(Transient):
    """A migration gave up waiting for a lock."""

    def __init__(self, where: str, detail: str = "") -> None:
        remedy = "It is tried again after a pause. If the lock stays, end the session that holds it, then retry."
        super().__init__(f"{where}: it gave up waiting for a lock.", remedy, detail, retry_after=PAUSE)


class TimeLimit(Permanent):
    """The migrations of one schema have used up their time."""


@asynccontextmanager
async def naming_blockers(url: sa.URL, db: asyncpg.Connection) -> AsyncIterator[None]:
    """Adds to a lock timeout, or to the end of the time limit, the sessions that were in the way.

    PostgreSQL tells that only during the wait, so a second connection watches migrations that take a while.
    """
    blockers: list[asyncpg.Record] = []

    async def watch() -> None:
        await asyncio.sleep(_POLL_EVERY)
        with suppress(*UNREACHABLE):
            async with connection(url) as watcher:
                while True:
                    blockers[:] = await watcher.fetch(_BLOCKERS, db.get_server_pid()) or blockers
                    await asyncio.sleep(_POLL_EVERY)

    watching = asyncio.create_task(watch())
    try:
        yield
    except (LockTimeout, TimeLimit) as error:
        if blockers:
            cause = f"{error.problem.cause} It was blocked by {some_of([*map(_described, blockers)], 3)}."
            error.problem = replace(error.problem, cause=cause)
        raise
    finally:
        await cancel_all([watching])


def _described(session: asyncpg.Record) -> str:
    """Describes a session. Its statement is left out, because that may hold the customer's data."""
    facts = [
        f"role {session['usename']}" if session["usename"] else "",
        f"application “{session['application_name']}”" if session["application_name"] else "",
        f"in a transaction for {session['seconds']} s" if session["seconds"] is not None else "",
    ]
    return f"session {session['pid']} ({', '.join(filter(None, facts)) or 'a process of the server'})"
