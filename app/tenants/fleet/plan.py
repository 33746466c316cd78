"""What a roll-out of the engine's blueprint would do to the fleet. It changes and stores nothing."""

import sqlalchemy as sa

from app.blueprint.parts import FIXED
from app.saga.errors import Refused, StepError
from app.saga.running.engine import Engine
from app.tenants import records
from app.tenants.fleet import drift
from app.tenants.fleet.summary import LEFT, UNSEEN, FleetSummary
from app.tenants.inventory import InventoryState
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE
from app.tenants.tables import tenants


async def plan(engine: Engine) -> FleetSummary:
    live = sa.select(tenants).where(tenants.c.activated_at.is_not(None), tenants.c.released_at.is_(None))
    async with engine.db.connect() as db:
        fleet = [records.as_tenant(row) for row in await db.execute(live.order_by(tenants.c.subdomain))]
    summary = FleetSummary(len(fleet), overlays={each.name: 0 for each in engine.services.blueprint.overlays})
    for tenant in fleet:
        await _add(engine, tenant, summary)
    return summary


async def _add(engine: Engine, tenant: TenantRecord, summary: FleetSummary) -> None:
    try:
        for overlay in InventoryState(None, engine, tenant.spec.as_state()).overlays:
            summary.overlays[overlay.name] += 1
        _, found = await drift.plan_for(engine, tenant)
    except Refused as refusal:
        summary.add(tenant, [(UNSEEN if tenant.stage in IN_SERVICE else LEFT, str(refusal))])
    except StepError as error:
        summary.add(tenant, [(UNSEEN, error.problem.scrubbed(engine.secrets).cause)])
    else:
        kept = FIXED & (tenant.spec.parts ^ engine.services.blueprint.parts)
        said = "It keeps the part {} as it was built, because only new tenants get that change."
        summary.add_plan(tenant, found.plan)
        summary.add(tenant, [(LEFT, said.format(part)) for part in sorted(kept)])
