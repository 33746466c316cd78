"""Connections to PostgreSQL."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import asyncpg
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine

CONNECT_TIMEOUT = 10

# What a lost or refused connection raises, through SQLAlchemy or straight from asyncpg.
UNREACHABLE = (
    OSError,
    sa.exc.DBAPIError,
    sa.exc.TimeoutError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
)


def dsn(url: str | sa.URL) -> str:
    """The URL as libpq and asyncpg read it, so that `?sslmode=` and the like work."""
    return sa.make_url(url).set(drivername="postgresql").render_as_string(hide_password=False)


async def connect(url: str | sa.URL, **server_settings: str) -> asyncpg.Connection:
    return await asyncpg.connect(dsn(url), timeout=CONNECT_TIMEOUT, server_settings=server_settings)


@asynccontextmanager
async def connection(url: str | sa.URL, **server_settings: str) -> AsyncIterator[asyncpg.Connection]:
    """One connection outside any pool and any transaction."""
    opened = await connect(url, **server_settings)
    try:
        yield opened
    finally:
        await opened.close(timeout=CONNECT_TIMEOUT)


def _engine(url: str | sa.URL, server_settings: dict[str, str], **options: Any) -> AsyncEngine:
    return create_async_engine(
        "postgresql+asyncpg://",
        async_creator=lambda: connect(url, **server_settings),
        hide_parameters=True,
        **options,
    )


def pooled(url: str, size: int = 10) -> AsyncEngine:
    # A frozen process must not keep a run's row locked for longer than its lease.
    settings = {"idle_in_transaction_session_timeout": "8s", "application_name": "tenantry"}
    return _engine(url, settings, pool_size=size, max_overflow=0, pool_pre_ping=True)


def unpooled(url: str | sa.URL) -> AsyncEngine:
    settings = {"lock_timeout": "10s", "idle_in_transaction_session_timeout": "30s"}
    return _engine(url, settings, poolclass=sa.NullPool)


@asynccontextmanager
async def named_lock(url: str, name: str) -> AsyncIterator[None]:
    """Excludes other processes without a transaction. A frozen holder loses the lock after a minute."""
    async with connection(url, idle_session_timeout="60s") as holder:
        await holder.execute("SELECT pg_advisory_lock(hashtextextended($1, 0))", name)
        yield


def quoted(identifier: str) -> str:
    return '"' + identifier.replace('"', '""') + '"'
