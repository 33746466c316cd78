"""What every kind of migrations has in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta

import asyncpg

from app.erp.migrating.journal import JournalEntry
from app.erp.server import Login


@dataclass(frozen=True)
class Target:
    """One schema of one tenant."""

    login: Login
    schema: str  # core, zatca or import
    tenant_id: str
    subdomain: str
    time_limit: timedelta
    secrets: Collection[str] = field(default=(), repr=False)  # Tenantry's, which no command gets
    fields: Mapping[str, str] = field(default_factory=dict, hash=False)  # the tenant's, by name, such as `package`

    @property
    def idle_session_timeout(self) -> str:
        """How long the migration's session may be idle, so that a frozen worker loses the lock once its time is up."""
        return f"{self.time_limit.total_seconds() + 60:.0f}s"


@dataclass(frozen=True)
class MigrationStatus:
    """How far a database's schema is migrated, and what it lacks."""

    revision: str | None
    lacks: str = ""  # completes “The core schema …”; empty where it is up to date
    obstacle: str = ""  # why applying would be refused
    lines: Mapping[str, JournalEntry] = field(default_factory=dict)  # of the journal
    reached: Collection[str] = ()  # the revisions that the database has, or has gone past
    withdrawn: Collection[str] = ()  # the applied migrations that the blueprint has dropped on purpose


class Tool(ABC):
    """The base class of the ways to apply a schema's migrations."""

    @property
    @abstractmethod
    def head(self) -> str:
        """The name of the state to which it brings a database."""

    @property
    def digest(self) -> str:
        return self.head

    @property
    def notices(self) -> Sequence[str]:
        """Notices of what the migrations' author may not expect."""
        return ()

    @property
    def outline(self) -> Sequence[str]:
        """Lines that say what will run. The first completes “The core schema: …”."""
        return ()

    @property
    def faults(self) -> Sequence[str]:
        """The faults that it has in a blueprint without fields of its own."""
        return self.faults_with(())

    def faults_with(self, own_fields: Collection[str]) -> Sequence[str]:
        """Returns the mistakes that only a tenant would otherwise meet. They keep no console or worker from starting.

        `own_fields` are the names of the blueprint's fields.
        """
        return ()

    @property
    def missing_program(self) -> str | None:
        """The program that it needs, if this machine lacks it."""
        return None

    def sources(self, had: Mapping[str, str]) -> Mapping[str, str]:
        """Returns a checksum for each of its migrations by name, if Tenantry cannot read the history that it keeps.

        `had` is what this returned when the database was last up to date.
        """
        return {}

    @abstractmethod
    async def standing(self, db: asyncpg.Connection, schema: str) -> MigrationStatus: ...

    @abstractmethod
    async def take_as_applied(self, db: asyncpg.Connection, schema: str, version: str) -> None:
        """Records an adopted database as migrated up to `version`, which may be empty.

        Raises ValueError if it cannot tell how far that is.
        """

    @abstractmethod
    async def apply(self, db: asyncpg.Connection, target: Target, found: MigrationStatus) -> None:
        """Applies the due migrations. `db` holds the database's lock, and has held it since before `found` was read."""
