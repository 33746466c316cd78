"""Compares tenants with the blueprint, through the steps' own descriptions, and starts repairs."""

import asyncio
import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any
from uuid import UUID

from sqlalchemy.ext.asyncio import AsyncConnection

from app.saga import batches
from app.saga.actions import Request
from app.saga.engine import Engine, Tx
from app.saga.errors import Permanent, Refused, StepError, Transient
from app.saga.resource import Difference, Resource
from app.saga.run import Json, Run
from app.tenants import checks, lifecycle, records
from app.tenants.records import Tenant
from app.tenants.repair import DESCRIBED, Repairing, as_listed
from app.wording import counted

KIND = "repair"
TIMEOUT = 60
TRIAL = 2  # how many tenants a roll-out tries before the others
MOST_IN_A_ROLLOUT = 10_000


class Changed(Refused):
    pass


async def check(engine: Engine, tenant: Tenant) -> list[Json]:
    """Changes nothing of the tenant's. Raises StepError where a system cannot be looked at."""
    async with engine.snapshot() as db:
        await lifecycle.require_idle(db, tenant)
        if not tenant.activated_at:
            raise Refused("This tenant was never finished, so there is nothing to compare.")
        first = await records.first_run(db, tenant)
        state = Repairing(replace(first, state=first.state | await _erp_state(db, tenant)), engine)
    built_by = engine.saga_of(first).steps
    steps = [step for phase, each in DESCRIBED.items() for step in each if phase == "ERP" or step.name in built_by]
    try:
        async with asyncio.timeout(TIMEOUT):
            found = [
                as_listed(step.name, resource, difference)
                for step in steps
                for resource in step.resources(state)
                for difference in await _compare(resource)
            ]
    except TimeoutError:
        raise Transient(f"The check did not finish within {TIMEOUT} s.") from None
    blueprint = engine.services.blueprint
    async with engine.db.begin() as db:
        await checks.save(db, tenant.id, found, blueprint.digest, timedelta(hours=blueprint.drift_check_hours))
    return found


async def check_next(engine: Engine) -> bool:
    """The scheduled check of one tenant. False if none is due."""
    async with engine.db.begin() as db:
        tenant_id = await checks.take_due(db)
        if tenant_id is None:
            return False
        tenant = await records.by_id(db, tenant_id)
    try:
        await check(engine, tenant)
    except Refused:
        pass  # another run is changing it; it is due again in a while
    except StepError as error:
        async with engine.db.begin() as db:
            await checks.save_error(db, tenant_id, error.problem.scrubbed(engine.secrets).cause)
    return True


def digest_of(differences: Sequence[Json]) -> str:
    return hashlib.sha256(json.dumps(differences, sort_keys=True).encode()).hexdigest()[:16]


async def repair(engine: Engine, tenant: Tenant, request: Request, seen: str | None = None) -> Run:
    """`seen` is the digest of the list that the operator was shown."""
    differences = await check(engine, tenant)
    if seen is not None and seen != digest_of(differences):
        raise Changed("Nothing was done, because the differences have changed. Here they are as they stand now.")
    async with engine.transaction() as tx:
        return await _start_repair(tx, tenant.id, differences, request)


async def roll_out(engine: Engine, request: Request) -> UUID:
    """Repairs what the latest checks listed: a few tenants first, and no more once one fails."""
    async with engine.db.begin() as db:
        behind = (await checks.listed(db, "behind", "", MOST_IN_A_ROLLOUT)).rows
        items = [(row.subdomain, {"tenant_id": str(row.tenant_id), "differences": row.differences}) for row in behind]
        title = f"Roll-out to {counted(len(items), 'tenant')}"
        return await batches.create(db, KIND, title, items, request, trial=TRIAL)


async def repair_item(tx: Tx, item: Json, request: Request) -> UUID:
    return (await _start_repair(tx, UUID(item["tenant_id"]), item["differences"], request)).id


async def _start_repair(tx: Tx, tenant_id: UUID, differences: list[Json], request: Request) -> Run:
    extra = {"differences": differences} | await _erp_state(tx.db, await records.by_id(tx.db, tenant_id))
    return await lifecycle.start(tx, tenant_id, records.REPAIR_TENANT, extra, request)


async def _erp_state(db: AsyncConnection, tenant: Tenant) -> dict[str, Any]:
    erp = await records.erp_run(db, tenant.id)
    return {"erp": erp.state, "erp_started_at": erp.created_at.isoformat()} if erp else {}


async def _compare(resource: Resource) -> list[Difference]:
    try:
        return await resource.compare()
    except Permanent as error:  # such as a table in a database that is gone
        return [Difference(resource.describe(), "", "present", error.problem.cause)]
