"""Checks tenants for drift. A check makes a plan, and stores it with the inventory as it was found."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.erp.migrating import withdrawn
from app.keycloak.realms import frontend_url
from app.saga.errors import Refused, StepError, Transient
from app.saga.running import breaker
from app.saga.running.engine import Engine, Tx
from app.saga.status import RunStatus
from app.saga.storage.tables import runs
from app.tenants import inventory, lifecycle, next_check, records, sso
from app.tenants.announcing import announce
from app.tenants.fleet import check_results
from app.tenants.planning import deferred, planner
from app.tenants.planning.plan import Plan
from app.tenants.planning.planner import Comparison
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.tenants.spec import IN_SERVICE

TIMEOUT = 60
GIVE_WAY_FOR = timedelta(seconds=5)
PUT_OFF = "It was not checked, because a run was changing it at the time."


async def plan_for(engine: Engine, tenant: TenantRecord) -> tuple[TenantRecord, Comparison]:
    """Plans the tenant as its record is now, and stores nothing. Raises StepError where a system cannot be read."""
    async with engine.snapshot() as db:
        tenant = await records.by_id(db, tenant.id)
        await lifecycle.require_free(db, tenant, IN_SERVICE)
    state = await ExistingTenant.load(engine, tenant.spec)
    try:
        async with asyncio.timeout(TIMEOUT):
            found = await planner.plan(state)
    except TimeoutError:
        raise Transient(f"The check did not finish within {TIMEOUT} s.") from None
    waiting = deferred.sentences_for(deferred.new_migrations(state)) if tenant.spec.is_suspended else []
    plan = replace(found.plan, deferred=waiting, withdrawn=withdrawn.listed_in(found.inventory))
    return tenant, replace(found, plan=plan)


async def check_tenant(engine: Engine, tenant: TenantRecord) -> Plan:
    """Plans the tenant, and stores the result."""
    tenant, found = await plan_for(engine, tenant)
    async with engine.transaction() as tx:
        if (await lifecycle.lock(tx.db, tenant.id)).run_id != tenant.run_id:
            raise Refused(
                "Only one run changes a tenant at a time, and one started during the check. Check again later."
            )
        await store(tx, tenant, found)
    return found.plan


async def store(tx: Tx, tenant: TenantRecord, found: Comparison) -> None:
    """Stores the result of a check. The caller has locked the tenant, and no run has started since it was planned."""
    services = tx.engine.services
    await inventory.save(tx.db, tenant.id, found.inventory)
    if not tenant.has_inventory:
        await records.update(tx.db, tenant.id, has_inventory=True)
    if frontend_url.KEY in found.inventory.changes:  # its tokens have another issuer now
        await announce(tx, tenant.id, "changed", tenant.stage)
    await _alert_of_losses(tx, tenant, found.plan)
    await _alert_of_expiry(tx, tenant)
    again = timedelta(hours=services.blueprint.drift_check_hours)
    await check_results.save_plan(tx.db, tenant.id, found.plan, services.digest, again, services.blueprint.version)


async def _alert_of_losses(tx: Tx, tenant: TenantRecord, plan: Plan) -> None:
    """Alerts once for each loss, and not at every check that finds it."""
    if not plan.losses:
        return
    before = await check_results.latest(tx.db, tenant.id)
    known = [each.resource for each in Plan.from_json(before.differences if before else []).losses]
    if new := [each for each in plan.losses if each.resource not in known]:
        cause = " ".join(each.sentence for each in new)
        await tx.alert(f"{tenant.subdomain} has lost data", cause, new[0].caution, f"/tenants/{tenant.subdomain}/drift")


async def _alert_of_expiry(tx: Tx, tenant: TenantRecord) -> None:
    """Alerts once when a certificate is about to expire, and once more when it has."""
    warning = tenant.spec.sso and tenant.spec.sso.warning
    if warning and await check_results.note_warning(tx.db, tenant.id, warning):
        title = f"The single sign-on of {tenant.subdomain} needs a new certificate"
        await tx.alert(title, warning, sso.RENEW, f"/tenants/{tenant.subdomain}")


async def check_next(engine: Engine, cell: str | None = None) -> bool:
    """Makes the scheduled check of one tenant. Returns False if none is due."""
    async with engine.db.begin() as db:
        tenant_id = None if await _repairs_are_going(engine, db, cell) else await next_check.take_due(db, cell)
        if tenant_id is None:
            return False
        tenant = await records.by_id(db, tenant_id)
    try:
        await check_tenant(engine, tenant)
    except Refused as refusal:  # another run is changing it; it is due again in a while
        async with engine.db.begin() as db:
            if (await lifecycle.lock(db, tenant_id)).run_id == tenant.run_id:
                await check_results.put_off(db, tenant_id, PUT_OFF if tenant.stage in IN_SERVICE else str(refusal))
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
