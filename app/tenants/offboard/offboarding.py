"""Previews an offboarding, and starts it."""

from dataclasses import replace
from typing import Any

from app.saga.definition import Saga
from app.saga.operating.actions import Request
from app.saga.resource import Consequence, Fate
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.saga.status import StepStatus
from app.tenants import lifecycle, records
from app.tenants.announcing import announce
from app.tenants.offboard.saga import _NOT_OURS, Offboarding, disable_realm, for_tenants_of
from app.tenants.provision import invoice
from app.tenants.provision.handover import OUT_OF_REACH
from app.tenants.records import Tenant


async def preview(engine: Engine, tenant: Tenant) -> list[Consequence]:
    async with engine.db.connect() as db:
        await lifecycle.require_idle(db, tenant)
        first = await records.first_run(db, tenant)
    t = Offboarding(replace(first, state=records.known_of(tenant, first)), engine)
    await t.load_memory()
    lines = [line for own in reversed(t.own_steps) for line in await own.preview_undo(t.as_first_run)]
    lines += [line for resource in t.everything for line in await resource.preview_undo()]
    if t.legacy_database:
        lines.append(Consequence(Fate.KEPT, f"Database {t.legacy_database}", _NOT_OURS.reason))
    elif t.services.erp_is_outside and t.has_own_database:
        lines.append(OUT_OF_REACH)
    if t.invoice_number and tenant.activated_at:
        lines.append(Consequence(Fate.KEPT, f"Invoice {t.invoice_number}", "Invoices and history always stay."))
    elif t.invoice_number:
        lines += await invoice.create_invoice.preview_undo(t)
    return [
        *lines,
        Consequence(
            Fate.IRREVERSIBLE, "The deletion", "Until the grace period ends, compensating restores everything."
        ),
    ]


async def start(engine: Engine, tenant: Tenant, request: Request) -> Run:
    async with engine.transaction() as tx:
        tenant = await lifecycle.hold(tx.db, tenant.id)
        latest = await engine.learn(tx.db, await lifecycle.require_idle(tx.db, tenant))
        saga = for_tenants_of(engine.saga_of(await engine.learn(tx.db, await records.first_run(tx.db, tenant))))
        extra = {"grace_days": engine.services.blueprint.offboarding_grace_days}
        if lifecycle.stage_of(tenant, latest) == "offboarding":
            extra |= _taken_over_from(engine.saga_of(latest), latest)
        else:
            await announce(tx, tenant.id, "offboarding", "offboarding")
        return await lifecycle.start(tx, tenant.id, saga.name, extra, request, saga.version)


def _taken_over_from(saga: Saga[Any], abandoned: Run) -> Json:
    begun = [saga.steps[name] for name, each in abandoned.steps.items() if each.status is not StepStatus.PENDING]
    if abandoned.state.get("partly_deleted") or any(each.no_return for each in begun):
        return {"partly_deleted": True, "grace_days": 0}
    if disable_realm.name not in [each.name for each in begun] and "realm_was_enabled" not in abandoned.state:
        return {}
    return {name: abandoned.state.get(name, True) for name in ("realm_was_enabled", "login_was_allowed")}
