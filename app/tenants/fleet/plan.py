"""What a roll-out of the engine's blueprint would do to the fleet. It changes and stores nothing."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

import sqlalchemy as sa

from app.blueprint.parts import FIXED
from app.saga.errors import Refused, StepError
from app.saga.resource import Kind
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import records
from app.tenants.fleet import check_results, drift
from app.tenants.records import Tenant
from app.tenants.tables import tenants
from app.wording import counted, some_of

CHANGED, REMOVED, LEFT, UNSEEN = "Changes", "Removes", "Leaves to a person", "Could not be looked at"


@dataclass
class Plan:
    tenants: int = 0
    lines: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))  # with their tenants

    def told(self) -> Iterator[str]:
        for heading in (CHANGED, REMOVED, LEFT, UNSEEN):
            if lines := [(sentence, names) for (under, sentence), names in self.lines.items() if under == heading]:
                yield f"{heading}:"
                for sentence, names in lines:
                    who = f" ({some_of(names, 3)})" if len(names) < self.tenants else ""
                    yield f"  {counted(len(names), 'tenant')}{who}: {sentence}"
        reached = {name for (under, _), names in self.lines.items() if under in (CHANGED, REMOVED) for name in names}
        yield f"A roll-out would change {len(reached):,} of {counted(self.tenants, 'tenant')}."

    @property
    def is_whole(self) -> bool:
        return all(under != UNSEEN for under, _ in self.lines)


async def plan(engine: Engine) -> Plan:
    live = sa.select(tenants).where(tenants.c.activated_at.is_not(None), tenants.c.released_at.is_(None))
    async with engine.db.connect() as db:
        fleet = [records.as_tenant(row) for row in await db.execute(live.order_by(tenants.c.subdomain))]
    found = Plan(len(fleet))
    for tenant in fleet:
        for heading, sentence in dict.fromkeys(await _lines(engine, tenant)):
            for own, name in ((str(tenant.id), "{tenant_id}"), (tenant.subdomain, "{subdomain}")):
                sentence = re.sub(rf"(?<![^\W_]){re.escape(own)}(?![^\W_])", name, sentence)
            found.lines[heading, sentence].append(tenant.subdomain)
    return found


async def _lines(engine: Engine, tenant: Tenant) -> list[tuple[str, str]]:
    try:
        _, state, differences = await drift.compare(engine, tenant)
    except Refused as refusal:
        return [(LEFT, str(refusal))]
    except StepError as error:
        return [(UNSEEN, error.problem.scrubbed(engine.secrets).cause)]
    routine, kept = check_results.routine(differences), FIXED & (state.parts ^ engine.services.blueprint.parts)
    lines = [(_heading(each, routine), f"{each['sentence']} {each['caution']}".strip()) for each in differences]
    return lines + [
        (LEFT, f"It keeps {part} as it was built: that changes only for new tenants.") for part in sorted(kept)
    ]


def _heading(difference: Json, routine: list[Json]) -> str:
    return LEFT if difference not in routine else REMOVED if difference["kind"] == Kind.TO_REMOVE else CHANGED
