"""Drift: of one tenant, and of the fleet."""

from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.queries.overview import read_health
from app.saga.operating import batches
from app.saga.running import workers
from app.saga.storage import audit, run_store
from app.tenants import next_check, overrides, placement, previews
from app.tenants.backups import records as backups
from app.tenants.backups import schedule
from app.tenants.fleet import check_results, drift, rollouts
from app.tenants.operation import Preview
from app.tenants.operations.override import keeping
from app.tenants.operations.override.operation import KEEP
from app.tenants.operations.repair import operation as repairs
from app.web.http import Req, form, query, tenant_named, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REPAIR, VIEW, principal_of
from app.wording import some_of

LATE = "late"  # not a state, but a list of the tenants whose backup is late


@get("/tenants/{subdomain:str}/drift", opt=VIEW)
async def check(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    plan = await drift.check_tenant(tenantry_of(request).engine, tenant)
    tenant = await tenant_named(request, subdomain)  # a check that finds another issuer raises its revision
    async with tenantry_of(request).db.connect() as db:
        stored = await check_results.latest(db, tenant.id)
        backup = await backups.latest(db, tenant.id)
    context = {
        "backup": backup,
        "withdrawn": stored.unresolved if stored else plan.withdrawn,
        "operation": repairs.REPAIR,
        "restoring": repairs.RESTORE_ACCESS,
        "recreating": repairs.RECREATE,
        "keep": KEEP,
        "why_not_keep": keeping.why_not,
    }
    return page(
        request, "drift/tenant.html", tenant=tenant, plan=plan, preview_id=Preview(plan=plan).id_for(tenant), **context
    )


@get("/fleet", opt=VIEW)
async def fleet(request: Req) -> Response[Any]:
    states, cells = check_results.STATES, tenantry_of(request).services.cells
    chosen = (
        query(request, "state") if query(request, "state") in (*states, check_results.OVERRIDDEN, LATE) else "behind"
    )
    due = schedule.Schedule.of(tenantry_of(request).blueprint)
    has_backups = tenantry_of(request).services.archives is not None

    async def read() -> Context:
        async with tenantry_of(request).engine.snapshot() as db:
            withdrawn = await check_results.withdrawn(db)
            return {
                "withdrawn": withdrawn,
                "withdrawn_id": previews.fingerprint(withdrawn),
                "counts": await check_results.counts(db),
                "overridden": await check_results.count_overridden(db),
                "read_overrides": overrides.from_json,
                "page": await check_results.listed(
                    db, chosen, query(request, "after"), among=due.is_late if chosen == LATE else None
                ),
                "now": await run_store.clock(db),
                "late": await due.late(db) if has_backups else [],
                "oldest_backup": await schedule.oldest_age(db) if has_backups else None,
                "chosen": chosen,
                "states": states,
                "fills": await placement.fills(db, cells) if placement.have_capacities(cells) else [],
                "troubles": (await read_health(db)).troubles,
                "is_restarting": len(await workers.configurations(db)) > 1,
                "waiting": await placement.count_waiting(db),
                "roll_out": await batches.open_one(db, rollouts.KIND),
            }

    return await live_page(request, "drift/fleet", read)


@post("/fleet/check", opt=REPAIR)
async def check_all(request: Req) -> Response[Any]:
    async with tenantry_of(request).db.begin() as db:
        await next_check.make_due(db)
        await audit.record(db, principal_of(request).name, "check-fleet", "all tenants")
    return redirect(request, "/fleet", "You asked for a check of every tenant.")


@post("/fleet/resolve", opt=REPAIR)
async def resolve_withdrawn(request: Req) -> Response[Any]:
    """Records that a person has dealt with the withdrawn migrations that the page showed."""
    shown = (await form(request)).get("shown")
    async with tenantry_of(request).db.begin() as db:
        withdrawn = await check_results.withdrawn(db)
        if not withdrawn or shown != previews.fingerprint(withdrawn):
            return redirect(request, "/fleet", "Nothing was marked, because the list had changed.", ok=False)
        for name, subdomains in withdrawn.items():
            await check_results.resolve(db, subdomains, name)
        await audit.record(
            db, principal_of(request).name, "resolve-migrations", some_of([*withdrawn]), detail=withdrawn
        )
    return redirect(request, "/fleet")


routes = [check, fleet, check_all, resolve_withdrawn]
