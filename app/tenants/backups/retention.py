"""Removes the backups that have expired, that an admin has erased, or that were never finished."""

from datetime import timedelta

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.access.roles import Permission
from app.saga.errors import Refused
from app.saga.operating.actions import Request
from app.saga.running.engine import Engine
from app.saga.status import FINAL
from app.saga.storage import audit
from app.saga.storage.tables import runs
from app.tenants import approvals, previews
from app.tenants import records as tenant_records
from app.tenants.approvals import Proposal
from app.tenants.backups import records, stored
from app.tenants.backups.records import Backup, State
from app.tenants.tables import backups, tenants
from app.wording import counted

_AT_A_TIME = 50

_unfinished = runs.c.status.not_in(FINAL) & runs.c.saga.in_([*tenant_records.REPLACING, tenant_records.COPY_TENANT])
_is_in_use = sa.exists().where(
    _unfinished, (runs.c.id == backups.c.run_id) | (runs.c.state["backup"].astext == sa.cast(backups.c.id, sa.Text))
)


async def discard_expired(db: AsyncConnection, keep: timedelta) -> None:
    """Keeps a live tenant's last good backup however old it is, and any that an unfinished run needs."""
    other = backups.alias()
    is_superseded = sa.exists().where(
        other.c.tenant_id == backups.c.tenant_id,
        other.c.taken_at > backups.c.taken_at,
        other.c.state == State.GOOD,
        other.c.is_complete,
    )
    is_deleted = sa.exists().where(tenants.c.id == backups.c.tenant_id, tenants.c.released_at.is_not(None))
    is_old = records.is_listed & (backups.c.taken_at < sa.func.now() - keep)
    is_left = (backups.c.state == State.WRITING) & ~sa.exists().where(runs.c.id == backups.c.run_id, runs.c.held)
    for due in (is_old & (is_superseded | is_deleted) & ~_is_in_use, is_left):
        await db.execute(sa.update(backups).where(due).values(state=State.DISCARDED))


async def delete_discarded(engine: Engine) -> None:
    """Deletes files before their record, so that an outage of the store loses track of none."""
    query = sa.select(backups).where(backups.c.state == State.DISCARDED).limit(_AT_A_TIME)
    while True:
        async with engine.db.connect() as db:
            discarded = [records.as_backup(row) for row in await db.execute(query)]
        for backup in discarded:
            await stored.archives_of(engine.services).store.delete_under(backup.folder)
            async with engine.db.begin() as db:
                await db.execute(sa.delete(backups).where(backups.c.id == backup.id))
        if len(discarded) < _AT_A_TIME:
            return


async def erasable(db: AsyncConnection, subdomain: str) -> list[Backup]:
    """Returns the backups of every deleted tenant that has had this subdomain."""
    query = sa.select(backups).join(tenants).where(tenants.c.subdomain == subdomain, tenants.c.released_at.is_not(None))
    return [records.as_backup(row) for row in await db.execute(query.where(records.is_listed).order_by(backups.c.id))]


async def erase(engine: Engine, subdomain: str, request: Request) -> int:
    """Erases what `erasable` lists, and returns how many. If the store is down, the workers finish it later."""
    async with approvals.transaction(engine) as tx:
        db = tx.db
        # The lock keeps a restore from bringing the tenant back at the same time.
        await db.execute(
            sa.select(tenants.c.id).where(tenants.c.subdomain == subdomain).with_for_update(key_share=True)
        )
        if not (found := await erasable(db, subdomain)):
            raise Refused(f"No deleted tenant {subdomain} has backups. Those of a live tenant cannot be erased.")
        among = backups.c.id.in_([each.id for each in found])
        if await db.scalar(sa.select(backups.c.id).where(among, _is_in_use).limit(1)):
            raise Refused("A sandbox is being made from one of these backups. Finish or compensate that run first.")
        await approvals.admit(tx, _erasure(subdomain, found), request)
        await db.execute(sa.update(backups).where(among).values(state=State.DISCARDED))
        for tenant_id in {each.tenant_id for each in found}:
            detail = {"backups": [str(each.id) for each in found if each.tenant_id == tenant_id]}
            await audit.record(db, request.actor, "erase-backups", subdomain, request.reason, detail, tenant_id)
    await delete_discarded(engine)
    return len(found)


def _erasure(subdomain: str, found: list[Backup]) -> Proposal:
    title, preview_id = f"Erase the backups of {subdomain}", previews.fingerprint([str(each.id) for each in found])
    summary = [f"{counted(len(found), 'backup')} will be erased for good, so the tenant can never be brought back."]
    return Proposal(
        approvals.ERASE_BACKUPS, title, [Permission.ADMINISTER], {"subdomain": subdomain}, preview_id, summary
    )
