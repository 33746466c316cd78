"""What a tenant's page shows of its backups, its sandboxes and its former copies."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga.run import Run
from app.saga.storage import run_store
from app.tenants import records
from app.tenants.backups import records as backups
from app.tenants.backups.schedule import Schedule
from app.tenants.operations.backup.operation import back_up_tenant
from app.tenants.services import Services
from app.tenants.tables import tenants

MOST_SANDBOXES = 20


@dataclass(frozen=True)
class Copies:
    """The copies that exist of one tenant's data."""

    now: datetime
    last_backup: backups.Backup | None
    is_late: bool
    backing_up: Sequence[Run]
    former_copies: Sequence[Run]  # the runs that will delete them
    sandboxes: Sequence[Any]
    original: records.TenantRecord | None  # of which this tenant is a sandbox


async def read_copies(db: AsyncConnection, services: Services, tenant: records.TenantRecord) -> Copies:
    is_late = sa.select(Schedule.of(services.blueprint).is_late).where(tenants.c.id == tenant.id)
    sandboxes = sa.select(*tenants.c["subdomain", "stage", "expires_at"]).order_by(tenants.c.created_at)
    sandboxes = sandboxes.where(tenants.c.sandbox_of == tenant.id, tenants.c.released_at.is_(None))
    unfinished = await records.unfinished_runs(db, tenant.id, back_up_tenant.name, records.DELETE_FORMER_COPY)
    return Copies(
        await run_store.clock(db),
        await backups.latest(db, tenant.id),
        bool(services.archives and await db.scalar(is_late)),
        [run for run in unfinished if run.saga == back_up_tenant.name],
        [run for run in unfinished if run.saga == records.DELETE_FORMER_COPY],
        (await db.execute(sandboxes.limit(MOST_SANDBOXES))).all(),
        await records.by_id(db, tenant.sandbox_of) if tenant.sandbox_of else None,
    )
