"""What a roll-out of the engine's blueprint would do to the fleet. It changes and stores nothing."""

import sqlalchemy as sa

from app.blueprint.parts import FIXED
from app.saga.errors import Refused, StepError
from app.saga.running.engine import Engine
from app.tenants import records
from app.tenants.fleet import drift
from app.tenants.fleet.changes import LEFT, UNSEEN, Changes, lines_of
from app.tenants.records import Tenant
from app.tenants.tables import tenants


async def plan(engine: Engine) -> Changes:
    live = sa.select(tenants).where(tenants.c.activated_at.is_not(None), tenants.c.released_at.is_(None))
    async with engine.db.connect() as db:
        fleet = [records.as_tenant(row) for row in await db.execute(live.order_by(tenants.c.subdomain))]
    found = Changes(len(fleet))
    for tenant in fleet:
        found.add(tenant, await _lines(engine, tenant))
    return found


async def _lines(engine: Engine, tenant: Tenant) -> list[tuple[str, str]]:
    try:
        _, state, differences = await drift.compare(engine, tenant)
    except Refused as refusal:
        return [(LEFT, str(refusal))]
    except StepError as error:
        return [(UNSEEN, error.problem.scrubbed(engine.secrets).cause)]
    kept = FIXED & (state.parts ^ engine.services.blueprint.parts)
    said = "It keeps {} as it was built: that changes only for new tenants."
    return lines_of(differences) + [(LEFT, said.format(part)) for part in sorted(kept)]
