"""The PostgreSQL server that holds tenants' databases."""

import hashlib
from collections.abc import AsyncIterator, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

import asyncpg
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import UNREACHABLE, UnpooledConnector, connection, quoted
from app.database.urls import parsed
from app.erp import statements
from app.saga import calls
from app.saga.errors import Permanent, Transient
from app.wording import first_line, trouble_with

ERP_SERVER = "erp"  # its name as a dependency

DEFAULT_PREFIX = "erp_"  # of the names of tenants' databases

MARK = "tenantry.owner="  # how the comment on a tenant's role begins

_LACKS_PUBLIC = "SELECT NOT has_schema_privilege($1::name, oid, 'CREATE') FROM pg_namespace WHERE nspname = 'public'"
_LONGEST_NAME = 63
T = TypeVar("T")
# Transient SQLSTATEs: connection, read-only, rollback, resources, in use, lock, shutdown, internal.
_TRANSIENT_SQLSTATES = ("08", "25006", "40", "53", "55006", "55P03", "57", "58", "XX")


def database_name(subdomain: str, prefix: str = DEFAULT_PREFIX) -> str:
    """Returns the name of a tenant's database.

    PostgreSQL cuts names at 63 bytes. Only shortened names are that long, so the two kinds never clash.
    """
    name = prefix + subdomain.replace("-", "_")
    if len(name) < _LONGEST_NAME:
        return name
    return f"{name[: _LONGEST_NAME - 13]}_{hashlib.sha256(subdomain.encode()).hexdigest()[:12]}"


@dataclass(frozen=True)
class Server:
    """A database server, with Tenantry's administrative login to it."""

    url: str = field(repr=False)
    visitor: UnpooledConnector = field(default_factory=UnpooledConnector)
    address: str | None = None  # its host and port for the application, where those are not Tenantry's

    def as_admin(self) -> AbstractAsyncContextManager[asyncpg.Connection]:
        return Login(parsed(self.url), self.visitor).raw(lock_timeout="20s")

    def login(self, name: str, password: str, database: str = "") -> "Login":
        return Login(parsed(self.url).set(username=name, password=password, database=database or name), self.visitor)

    def existing(self, database: str) -> "Login":
        """Returns a login with Tenantry's own role, for a database that Tenantry did not create."""
        return Login(parsed(self.url).set(database=database), self.visitor)

    async def is_tenantrys(self, database: str) -> bool:
        mark = "SELECT shobj_description(datdba, 'pg_authid') FROM pg_database WHERE datname = $1"
        async with self.as_admin() as admin:
            return str(await admin.fetchval(mark, database)).startswith(MARK)

    async def open_public_schema(self, name: str) -> None:
        """Grants the schema `public` to the tenant's role.

        Some managed servers keep it for a role of their own, of which Tenantry's is a member.
        """
        async with self.existing(name).raw(lock_timeout="20s") as admin:
            if await admin.fetchval(_LACKS_PUBLIC, name):
                await admin.execute(f"GRANT ALL ON SCHEMA public TO {quoted(name)}")

    async def require_rights(self) -> None:
        rights = "SELECT rolcreatedb OR rolsuper, rolcreaterole OR rolsuper, rolname FROM pg_roles WHERE rolname = user"
        async with self.as_admin() as admin:
            *has, name = await admin.fetchrow(rights)
        if missing := " ".join(right for right, held in zip(("CREATEDB", "CREATEROLE"), has, strict=True) if not held):
            raise Permanent(
                f"The role {name} lacks {missing}.", f"As a superuser: ALTER ROLE {quoted(name)} {missing}."
            )

    async def probe(self) -> None:
        async with self.as_admin() as admin:
            if await admin.fetchval("SHOW transaction_read_only") == "on":
                raise Transient(
                    "The tenants’ database server is read-only.",
                    "Point its address at the primary server, not at a replica.",
                )


@dataclass(frozen=True)
class Login:
    """The address and credentials of one tenant's database."""

    url: sa.URL
    visitor: UnpooledConnector

    @property
    def database(self) -> str:
        return self.url.database or ""

    async def works(self) -> bool:
        with explained():
            try:
                async with _reused(self.url, self._connect()):
                    return True
            except UNREACHABLE as error:
                cause = _of_the_driver(error)
                # PgBouncer reports a wrong password as a violation of the protocol.
                if isinstance(cause, asyncpg.InvalidPasswordError) or "SASL authentication failed" in str(cause):
                    return False
                raise

    @asynccontextmanager
    async def raw(self, **settings: str) -> AsyncIterator[asyncpg.Connection]:
        """Opens the driver's own connection, outside any transaction."""
        with explained():
            async with _reused((self.url, *settings.items()), self._raw(settings)) as db:
                yield db

    @asynccontextmanager
    async def connect(self) -> AsyncIterator[AsyncConnection]:
        with explained():
            async with _reused(self.url, self._connect()) as db:
                yield db
                await db.rollback()

    @asynccontextmanager
    async def _raw(self, settings: dict[str, str]) -> AsyncIterator[asyncpg.Connection]:
        async with _opened(connection(self.url, **settings), self.url) as db:
            statements.watch_driver(db)
            yield db

    @asynccontextmanager
    async def _connect(self) -> AsyncIterator[AsyncConnection]:
        async with _opened(self.visitor.connect(self.url), self.url) as db:
            with statements.watching(db):
                yield db


_idle: ContextVar[dict[object, tuple[Any, AsyncExitStack]] | None] = ContextVar("idle", default=None)


@asynccontextmanager
async def reusing_connections() -> AsyncIterator[None]:
    """Reuses connections inside the block, since signing in costs more than most statements.

    The work must take no lock and change no setting.
    """
    token = _idle.set({})
    try:
        yield
    finally:
        idle = _idle.get() or {}
        _idle.reset(token)
        for _, closing in idle.values():
            with suppress(*UNREACHABLE):
                await closing.aclose()


@asynccontextmanager
async def _reused(key: object, opening: AbstractAsyncContextManager[T]) -> AsyncIterator[T]:
    """Yields an idle connection with this key, or else a new one. One that has met an error is closed."""
    idle = _idle.get()
    db, closing = (idle or {}).pop(key, (None, AsyncExitStack()))
    async with closing:
        db = db or await closing.enter_async_context(opening)
        yield db
        if idle is not None and key not in idle:
            idle[key] = db, closing.pop_all()


@asynccontextmanager
async def _opened(opening: AbstractAsyncContextManager[T], url: sa.URL) -> AsyncIterator[T]:
    async with AsyncExitStack() as stack:
        with calls.call(statements.SYSTEM, f"Connect to {url.database} as {url.username}"):
            opened = await stack.enter_async_context(opening)
        yield opened


def passes(sqlstate: str) -> bool:
    return sqlstate.startswith(_TRANSIENT_SQLSTATES)


def _of_the_driver(error: BaseException) -> BaseException:
    inner: BaseException = getattr(error, "orig", None) or error
    return inner.__cause__ or inner


@contextmanager
def explained() -> Iterator[None]:
    try:
        yield
    except UNREACHABLE as error:
        cause = _of_the_driver(error)
        code = getattr(cause, "sqlstate", None)
        said = first_line(cause).rstrip(".")
        if isinstance(cause, asyncpg.InterfaceError) and not code and "closed" not in said:
            raise Permanent(
                f"The database driver refused: {said}.", "Pass this message on to your platform engineer."
            ) from error
        if not code:
            remedy = "Check that it is running and that the worker can reach it."
            raise Transient(trouble_with("The tenants’ database server", cause), remedy, said) from error
        kind = Transient if passes(code) else Permanent
        remedy = "Fix the cause in the tenant’s database or on its server, then retry."
        raise kind(f"PostgreSQL said: {said}.", remedy, f"SQLSTATE {code}\n{cause}") from error
