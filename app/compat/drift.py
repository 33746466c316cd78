"""The released functions for checks and repairs, which pass differences as JSON."""

import hashlib
import json
from collections.abc import Sequence
from datetime import timedelta
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.compat.states import Repairing
from app.saga.authority import Rule
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.tenants import entry_point, previews
from app.tenants.entry_point import Confirmation
from app.tenants.fleet import check_results, drift, rollouts, summary
from app.tenants.operation import Preview
from app.tenants.operations.repair.operation import REPAIR
from app.tenants.planning import planner
from app.tenants.planning.plan import Plan
from app.tenants.records import TenantRecord

KIND, TRIAL, MOST_IN_A_ROLLOUT = rollouts.KIND, rollouts.CANARIES, rollouts.MOST
RESTORING_ACCESS = Rule("admin")


async def differences(t: Repairing) -> list[Json]:
    found = await planner.plan(t)
    t.inventory.merge(found.inventory)
    return found.plan.as_json()


async def compare(engine: Engine, tenant: TenantRecord) -> tuple[TenantRecord, Repairing, list[Json]]:
    tenant, found = await drift.plan_for(engine, tenant)
    state = await Repairing.load(engine, tenant.spec)
    state.inventory.merge(found.inventory)
    return tenant, state, found.plan.as_json()


async def check(engine: Engine, tenant: TenantRecord) -> list[Json]:
    return (await drift.check_tenant(engine, tenant)).as_json()


def digest_of(differences: Sequence[Json]) -> str:
    return hashlib.sha256(json.dumps(differences, sort_keys=True).encode()).hexdigest()[:16]


async def repair(
    engine: Engine, tenant: TenantRecord, request: Request, seen: str | None = None, restore_access: bool = False
) -> Run:
    confirmed = Confirmation()
    if seen is not None:
        plan = await drift.check_tenant(engine, tenant)
        previews.require_current(seen, digest_of(plan.as_json()))
        confirmed = Confirmation(Preview(plan=plan).id_for(tenant))
    return await entry_point.start(engine, REPAIR, tenant, {"restore_access": restore_access}, request, confirmed)


async def roll_out(engine: Engine, request: Request) -> UUID:
    return await rollouts.start(engine, rollouts.Choices(), request)


async def more_state(db: AsyncConnection, tenant: TenantRecord) -> Json:
    """A run's state needs nothing besides the spec any more."""
    return {}


def routine(differences: list[Json]) -> list[Json]:
    plan = Plan.from_json(differences)
    return [given for given, change in zip(differences, plan.changes, strict=True) if not plan.needs_a_person(change)]


async def save(
    db: AsyncConnection, tenant_id: UUID, differences: list[Json], blueprint: str, again: timedelta, version: str = ""
) -> None:
    await check_results.save_plan(db, tenant_id, Plan.from_json(differences), blueprint, again, version)


def lines_of(differences: list[Json]) -> list[tuple[str, str]]:
    plan = Plan.from_json(differences)
    return [summary.line_for(plan, each) for each in plan.changes]
