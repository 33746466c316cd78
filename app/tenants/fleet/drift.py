"""Checks tenants for drift, and starts repairs and roll-outs."""

import asyncio
import hashlib
import json
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.keycloak.realms import frontend_url
from app.saga.authority import Rule
from app.saga.errors import Refused, StepError, Transient
from app.saga.operating import actions, batches
from app.saga.operating.actions import Request
from app.saga.resource import RESTORED, Kind
from app.saga.run import NOTE, Json, Run
from app.saga.running import breaker
from app.saga.running.engine import Engine, Tx
from app.saga.status import RunStatus
from app.saga.storage import audit
from app.saga.storage.tables import runs
from app.tenants import lifecycle, next_check, records
from app.tenants.announcing import announce
from app.tenants.fleet import check_results, comparing, rollouts
from app.tenants.fleet.repair_saga import Repairing
from app.tenants.records import Tenant
from app.wording import counted

KIND, TRIAL, MOST_IN_A_ROLLOUT = rollouts.KIND, rollouts.CANARIES, rollouts.MOST
TIMEOUT = 60
GIVE_WAY_FOR = timedelta(seconds=5)
RESTORING_ACCESS = RECREATING = Rule("admin")


class Changed(Refused):
    pass


async def compare(engine: Engine, tenant: Tenant) -> tuple[Tenant, Repairing, list[Json]]:
    """Changes and stores nothing. Raises StepError where a system cannot be looked at."""
    async with engine.snapshot() as db:
        tenant = await records.by_id(db, tenant.id)
        await lifecycle.require_free_for(records.REPAIR_TENANT, db, tenant)
        first = await records.first_run(db, tenant)
        state = Repairing(replace(first, state=records.known_of(tenant, first) | await more_state(db, tenant)), engine)
    await state.load_memory()
    try:
        async with asyncio.timeout(TIMEOUT):
            return tenant, state, await comparing.differences(state)
    except TimeoutError:
        raise Transient(f"The check did not finish within {TIMEOUT} s.") from None


async def check(engine: Engine, tenant: Tenant) -> list[Json]:
    """Compares, and stores the result."""
    tenant, state, found = await compare(engine, tenant)
    blueprint = engine.services.blueprint
    async with engine.transaction() as tx:
        if (await lifecycle.hold(tx.db, tenant.id)).run_id != tenant.run_id:
            raise Refused("Only one run changes a tenant at a time, and one has begun during the check.")
        await state.store_memory(tx)
        if not tenant.has_inventory:
            await records.update(tx.db, tenant.id, has_inventory=True)
        if frontend_url.KEY in state.inventory.changes:  # its tokens have another issuer now
            await announce(tx, tenant.id, "changed", "suspended" if tenant.suspended_at else "active")
        await _alert_of_losses(tx, tenant, found)
        await check_results.save(
            tx.db,
            tenant.id,
            found,
            engine.services.digest,
            timedelta(hours=blueprint.drift_check_hours),
            blueprint.version,
        )
    return found


async def _alert_of_losses(tx: Tx, tenant: Tenant, found: list[Json]) -> None:
    """Once for each loss, and not at every check that finds it."""
    before = await check_results.latest(tx.db, tenant.id)
    known = [each["what"] for each in check_results.losses(before.differences if before else [])]
    if new := [each for each in check_results.losses(found) if each["what"] not in known]:
        cause = " ".join(each["sentence"] for each in new)
        await tx.alert(
            f"{tenant.subdomain} has lost data", cause, new[0]["caution"], f"/tenants/{tenant.subdomain}/drift"
        )


async def check_next(engine: Engine, cell: str | None = None) -> bool:
    """The scheduled check of one tenant. False if none is due."""
    async with engine.db.begin() as db:
        tenant_id = None if await _repairs_are_going(engine, db, cell) else await next_check.take_due(db, cell)
        if tenant_id is None:
            return False
        tenant = await records.by_id(db, tenant_id)
    try:
        await check(engine, tenant)
    except Refused as refusal:  # another run is changing it; it is due again in a while
        async with engine.db.begin() as db:
            if (await lifecycle.hold(db, tenant_id)).run_id == tenant.run_id:
                await check_results.put_off(db, tenant_id, str(refusal))
    except StepError as error:
        servers = set() if error.permanent else set(engine.services.in_cell(tenant.cell).servers.values())
        is_down = any([await breaker.probe(engine, name) for name in servers])
        async with engine.db.begin() as db:
            while tenant_id:  # where a server is down, the others would each wait for the same timeout
                await check_results.save_error(db, tenant_id, error.problem.scrubbed(engine.secrets).cause)
                tenant_id = await next_check.take_due(db, tenant.cell) if is_down else None
    return True


async def _repairs_are_going(engine: Engine, db: AsyncConnection, cell: str | None) -> bool:
    """Checks give way to a roll-out, each of whose repairs makes another due. They do not wait for a slow repair."""
    going = runs.c.status.in_([RunStatus.PENDING, RunStatus.RUNNING]) & (runs.c.saga == records.REPAIR_TENANT)
    going &= runs.c.created_at > sa.func.now() - GIVE_WAY_FOR
    return bool(cell and await db.scalar(sa.select(sa.exists().where(going, engine.lanes.of(runs.c.state) == cell))))


def digest_of(differences: Sequence[Json]) -> str:
    return hashlib.sha256(json.dumps(differences, sort_keys=True).encode()).hexdigest()[:16]


async def repair(
    engine: Engine,
    tenant: Tenant,
    request: Request,
    seen: str | None = None,
    restore_access: bool = False,
    recreate: bool = False,
) -> Run:
    """`seen` is the digest of the list that the operator was shown. `recreate` replaces what is lost, empty."""
    if restore_access:
        actions.require(RESTORING_ACCESS, request)
    if recreate:
        actions.require(RECREATING, request)
    differences = await check(engine, tenant)
    if seen is not None and seen != digest_of(differences):
        raise Changed("Nothing was done, because the differences have changed. Here they are as they stand now.")
    if clash := next((each for each in differences if each["kind"] == Kind.CLASH), None):
        raise Refused(f"Nothing was done, because of a clash. {clash['sentence']} {clash['caution']}")
    for loss in check_results.losses(differences):
        if not recreate or loss["expected"] == RESTORED:
            raise Refused(f"Nothing was done. {loss['sentence']} {loss['caution']}")
    extra = {"differences": differences, "restore_access": restore_access, "recreate": recreate}
    async with engine.transaction() as tx:
        return await _start_repair(tx, tenant.id, extra, request)


async def roll_out(engine: Engine, request: Request) -> UUID:
    """Of what the latest checks listed, with the usual choices."""
    return await rollouts.start(engine, rollouts.Choices(), request)


async def repair_item(tx: Tx, item: Json, request: Request) -> UUID:
    """Its run has only the steps at which differences were listed."""
    if item.get("previewed") not in (None, tx.engine.services.digest):
        raise batches.Halt("Stopped because the blueprint is no longer the one that was previewed.")
    routine = check_results.routine(item["differences"])
    extra: Json = {"differences": routine, "unattended": True, "previewed": item.get("previewed")}
    if left := len(item["differences"]) - len(routine):
        extra[NOTE + "left"] = f"The roll-out leaves {counted(left, 'difference')} to a person. A check lists them."
    return (await _start_repair(tx, UUID(item["tenant_id"]), extra, request, {each["step"] for each in routine})).id


async def _start_repair(
    tx: Tx, tenant_id: UUID, extra: Json, request: Request, only: Collection[str] | None = None
) -> Run:
    extra |= await more_state(tx.db, await records.by_id(tx.db, tenant_id))
    run = await lifecycle.start(tx, tenant_id, records.REPAIR_TENANT, extra, request, only=only)
    for choice in filter(extra.get, ("restore_access", "recreate")):
        await audit.record(tx.db, request.actor, choice.replace("_", "-"), run, request.reason)
    return run


async def more_state(db: AsyncConnection, tenant: Tenant) -> dict[str, Any]:
    """What a `Repairing` needs besides."""
    if tenant.legacy_database:  # a repair may note a new `realm_id`
        return {"first_realm_id": (await records.first_run(db, tenant)).state["realm_id"]}
    erp = await (records.first_run(db, tenant) if tenant.adopted_database else records.erp_run(db, tenant.id))
    if erp is None:
        return {}
    order = tenant.order
    now = {"sub_domain_name": order.subdomain, "name_en": order.company_name_en, "name_ar": order.company_name_ar}
    now |= {
        name: getattr(order, name) for name in ("owner_name", "owner_email", "phone", "branch_name_ar", "own_fields")
    }
    unless_empty = {"branch_name_en": order.branch_name_en, "identity_id": tenant.facts.get("erp_user_id")}
    state = erp.state | now | {name: value for name, value in unless_empty.items() if value}
    return {"erp": state, "erp_started_at": erp.created_at.isoformat()}
