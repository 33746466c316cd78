"""Connections to PostgreSQL."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import asyncpg
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine

from app.database.urls import driver_options
from app.database.urls import dsn as dsn

CONNECT_TIMEOUT = 10
DEDICATED_TIMEOUT = 4  # a firewall drops an idle connection without a word, and a run's lease must outlast finding out

# What a lost or refused connection raises, through SQLAlchemy or straight from asyncpg.
UNREACHABLE = (
    OSError,
    sa.exc.DBAPIError,
    sa.exc.TimeoutError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
)

# SQLSTATE classes: bad data, a broken constraint, a value too large. With asyncpg, SQLAlchemy raises no DataError.
_BAD_VALUES = ("22", "23", "54")

_SESSION = {
    "application_name": "tenantry",
    "jit": "off",
    # A frozen process must not keep a run's row locked for longer than its lease.
    "idle_in_transaction_session_timeout": "8s",
    # A connection keeps its plans. One made while a table was small would go on reading all of it through a burst.
    "enable_seqscan": "off",
}


def is_transient_database_error(error: Exception) -> bool:
    """True if the error is the database's and not the values', so that the same statement may succeed later."""
    code = getattr(getattr(error, "orig", error), "sqlstate", None) or ""
    return isinstance(error, UNREACHABLE) and not code.startswith(_BAD_VALUES)


async def connect(url: str | sa.URL, **server_settings: str) -> asyncpg.Connection:
    """Opens a connection. The settings follow in a statement, since a pooler refuses most of them at the start."""
    options = {"timeout": CONNECT_TIMEOUT} | driver_options(url)
    opened = await asyncpg.connect(**options)
    try:
        if server_settings:
            each = (f"set_config({literal(name)}, {literal(to)}, false)" for name, to in server_settings.items())
            await opened.execute(f"SELECT {', '.join(each)}", timeout=CONNECT_TIMEOUT)  # parameters cost a round trip
    except BaseException:
        opened.terminate()
        raise
    return opened


@asynccontextmanager
async def connection(url: str | sa.URL, **server_settings: str) -> AsyncIterator[asyncpg.Connection]:
    """Opens one connection, outside any pool and any transaction."""
    opened = await connect(url, **server_settings)
    try:
        yield opened
    finally:
        await opened.close(timeout=CONNECT_TIMEOUT)


def _engine(creator: Callable[[], Awaitable[asyncpg.Connection]], **options: Any) -> AsyncEngine:
    return create_async_engine("postgresql+asyncpg://", async_creator=creator, hide_parameters=True, **options)


def pooled(url: str, size: int = 10) -> AsyncEngine:
    engine = _engine(lambda: connect(url, **_SESSION), pool_size=size, max_overflow=0, pool_recycle=240)

    @sa.event.listens_for(engine.sync_engine, "checkout")
    def discard_if_closed(connection: Any, *_: object) -> None:
        """Discards a closed connection at checkout.

        asyncpg hears at once when the server hangs up, so a ping would tell us little more.
        """
        if connection.driver_connection.is_closed():
            raise sa.exc.DisconnectionError

    return engine


@lru_cache(maxsize=4)
def autocommitting(engine: AsyncEngine) -> AsyncEngine:
    """Returns the same pool for statements that need no transaction, which spares the two statements of one."""
    return engine.execution_options(isolation_level="AUTOCOMMIT")


class DedicatedConnection:
    """An autocommit connection that is reserved for one caller.

    It waits for no pool, and spares each statement SQLAlchemy's work. After any failure it connects anew.
    """

    def __init__(self, url: str) -> None:
        self._url = url
        self._open: asyncpg.Connection | None = None

    async def fetch(self, statement: str, *arguments: object) -> list[asyncpg.Record]:
        try:
            async with asyncio.timeout(DEDICATED_TIMEOUT):
                if self._open is None or self._open.is_closed():
                    self._open = await connect(self._url, **_SESSION)
                rows: list[asyncpg.Record] = await self._open.fetch(statement, *arguments)
        except BaseException:
            self.close()
            raise
        return rows

    def close(self) -> None:
        if self._open:
            self._open.terminate()


class UnpooledConnector:
    """Connects to any database on one server, without a pool. One engine serves all, since setting one up is slow."""

    def __init__(self) -> None:
        self._url: ContextVar[str | sa.URL] = ContextVar("url")
        settings = {"lock_timeout": "10s", "idle_in_transaction_session_timeout": "30s"}
        self._engine = _engine(lambda: connect(self._url.get(), **settings), poolclass=sa.NullPool)

    def connect(self, url: str | sa.URL) -> AsyncConnection:
        """Returns a connection to this URL. The caller must enter it at once."""
        self._url.set(url)
        return self._engine.connect()


@asynccontextmanager
async def named_lock(url: str, name: str) -> AsyncIterator[None]:
    """Holds a session-level advisory lock, which needs no transaction.

    A frozen holder loses the lock after a minute.
    """
    async with connection(url, idle_session_timeout="60s") as holder:
        await holder.execute("SELECT pg_advisory_lock(hashtextextended($1, 0))", name)
        yield


async def advisory_lock(db: AsyncConnection, name: str) -> None:
    """Takes the advisory lock of this name, waiting if need be. It is held until the transaction ends."""
    await db.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.func.hashtext(name))))


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'


def literal(text: str) -> str:
    """Quotes a value as PostgreSQL's `quote_literal` does, for SQL that cannot take parameters."""
    prefix = "E" if "\\" in text else ""
    return prefix + "'" + text.replace("\\", "\\\\").replace("'", "''") + "'"
