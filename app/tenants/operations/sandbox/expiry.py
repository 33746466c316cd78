"""Offboards the sandboxes that have expired, without a grace period."""

from contextlib import suppress
from dataclasses import replace

import sqlalchemy as sa

from app.saga.errors import Refused
from app.saga.operating.actions import Request
from app.saga.running.engine import Engine
from app.tenants import entry_point, records
from app.tenants.operations.offboard.operation import OFFBOARD
from app.tenants.spec import IN_SERVICE
from app.tenants.tables import tenants

# A sandbox must not outlive its date because a repair has failed in it.
_EXPIRE = replace(OFFBOARD, stages=IN_SERVICE, interrupts=[records.REPAIR_TENANT])


async def offboard_expired(engine: Engine) -> None:
    is_due = (tenants.c.expires_at <= sa.func.now()) & tenants.c.released_at.is_(None) & tenants.c.stage.in_(IN_SERVICE)
    async with engine.db.connect() as db:
        expired = [records.as_tenant(row) for row in await db.execute(sa.select(tenants).where(is_due))]
    for tenant in expired:
        assert _EXPIRE.prepare
        prepared = await _EXPIRE.prepare(engine, tenant, {})
        with suppress(Refused):  # Another run is in the way, or another worker was first.
            async with engine.transaction() as tx:
                at_once = replace(prepared, inputs=prepared.inputs | {"grace_days": 0})
                request = Request("Tenantry", "The sandbox has expired.")
                await entry_point.start_prepared(tx, _EXPIRE, tenant.id, at_once, request)
