"""Records in the current attempt each statement that goes to the tenants' database server."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import asyncpg
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga import calls

SYSTEM = "database"


def watch_driver(connection: asyncpg.Connection) -> None:
    def note(query: Any) -> None:
        call = calls.begin(SYSTEM, _shown(query.query))
        call.began -= query.elapsed
        end(call, query.exception)

    connection.add_query_logger(note)


@contextmanager
def watching(db: AsyncConnection) -> Iterator[None]:
    unanswered: list[calls.Call] = []

    def before(_connection: object, _cursor: object, statement: str, *_: object) -> None:
        unanswered.append(calls.begin(SYSTEM, _shown(statement)))

    sa.event.listen(db.sync_connection, "before_cursor_execute", before)
    sa.event.listen(db.sync_connection, "after_cursor_execute", lambda *_: end(unanswered.pop(), None))
    try:
        yield
    except sa.exc.DBAPIError as error:
        if unanswered:
            end(unanswered.pop(), (error.orig and error.orig.__cause__) or error.orig)
        raise


def end(call: calls.Call, error: BaseException | None) -> None:
    if error is None:
        call.end("ok")
    else:
        call.end(getattr(error, "sqlstate", None), str(error) or type(error).__name__)


def _shown(statement: str) -> str:
    """Returns a statement with its password masked.

    Parameters are never shown, and a password is the one value that cannot be a parameter.
    """
    return re.sub(r"(?i)(PASSWORD) '[^']*'", r"\1 '[secret]'", " ".join(statement.split()))
