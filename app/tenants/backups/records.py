"""The record of each backup. Only one that has been read back from the store is good."""

from dataclasses import dataclass, fields
from datetime import UTC, datetime
from enum import StrEnum
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.paging import Page, page_of
from app.saga.errors import NotFound
from app.saga.storage.tables import audit
from app.tenants.tables import backups

DATABASE, REALM = "database", "realm"  # the parts of a backup


class Kind(StrEnum):
    """Why a backup was taken."""

    SCHEDULED = "scheduled"
    REQUESTED = "requested"
    BEFORE_MIGRATION = "before_migration"
    BEFORE_RESTORE = "before_restore"
    BEFORE_DELETION = "before_deletion"
    FOR_MOVE = "for_move"
    FOR_SANDBOX = "for_sandbox"


class State(StrEnum):
    WRITING = "writing"
    GOOD = "good"
    DAMAGED = "damaged"
    DISCARDED = "discarded"  # its files are yet to be deleted


@dataclass(frozen=True)
class Backup:
    """The record of one backup."""

    id: UUID
    tenant_id: UUID
    run_id: UUID
    kind: str
    state: str
    taken_at: datetime
    bytes: int
    parts: list[str]
    is_complete: bool  # false if the tenant's realm or database was lost at the time
    has_credentials: bool

    @property
    def folder(self) -> str:
        return f"{self.tenant_id}/{self.id}"

    @property
    def name(self) -> str:
        return f"the backup of {self.taken_at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


is_listed = backups.c.state.in_([State.GOOD, State.DAMAGED])
is_good = (backups.c.state == State.GOOD) & backups.c.is_complete


def as_backup(row: sa.Row[Any]) -> Backup:
    return Backup(*(getattr(row, each.name) for each in fields(Backup)))


def last_taken(tenant_id: sa.ColumnElement[Any]) -> sa.ScalarSelect[Any]:
    """Returns an expression for the time of a tenant's last good backup."""
    return sa.select(sa.func.max(backups.c.taken_at)).where(backups.c.tenant_id == tenant_id, is_good).scalar_subquery()


async def add(db: AsyncConnection, tenant_id: UUID, run_id: UUID, kind: Kind) -> Backup:
    """Records a backup before any of it is written, so that no file in the store is unknown."""
    earlier = (backups.c.tenant_id == tenant_id) & (backups.c.run_id == run_id) & (backups.c.state == State.WRITING)
    await db.execute(sa.update(backups).where(earlier).values(state=State.DISCARDED))
    values = {"tenant_id": tenant_id, "run_id": run_id, "kind": kind}
    new = sa.insert(backups).values(id=sa.func.gen_random_uuid(), **values)
    return as_backup((await db.execute(new.returning(backups))).one())


async def advance(db: AsyncConnection, backup_id: UUID, before: State, after: State, **values: object) -> bool:
    """Changes a backup's state. Returns False if it was in another."""
    change = sa.update(backups).where(backups.c.id == backup_id, backups.c.state == before)
    return bool((await db.execute(change.values(state=after, **values))).rowcount)


async def of_tenant(db: AsyncConnection, tenant_id: UUID, backup_id: UUID | str) -> Backup:
    """Returns one of a tenant's backups. That of an earlier tenant with the same subdomain is not found."""
    query = sa.select(backups).where(backups.c.tenant_id == tenant_id, backups.c.id == UUID(str(backup_id)), is_listed)
    if (row := (await db.execute(query)).first()) is None:
        raise NotFound(f"This tenant has no backup {backup_id}. It may have expired, or be another tenant’s.")
    return as_backup(row)


async def latest(db: AsyncConnection, tenant_id: UUID) -> Backup | None:
    query = sa.select(backups).where(backups.c.tenant_id == tenant_id, is_good).order_by(backups.c.taken_at.desc())
    return as_backup(row) if (row := (await db.execute(query.limit(1))).first()) else None


async def listed(db: AsyncConnection, tenant_id: UUID, after: str = "") -> Page:
    """Returns a page of a tenant's backups, each with the reason that was given for its run."""
    reason = sa.select(audit.c.reason).where(audit.c.run_id == backups.c.run_id).order_by(audit.c.id).limit(1)
    query = sa.select(backups, reason.scalar_subquery().label("reason")).where(
        backups.c.tenant_id == tenant_id, is_listed
    )
    return await page_of(db, query, backups.c.taken_at, backups.c.id, after)
