"""Drift: of one tenant, and of the fleet."""

from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.queries.overview import read_health
from app.saga.operating import batches
from app.saga.running import workers
from app.saga.storage import audit
from app.tenants import next_check, placement
from app.tenants.fleet import check_results, drift, rollouts
from app.tenants.operation import Preview
from app.tenants.operations.repair import operation as repairs
from app.web.http import Req, query, tenant_named, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REPAIR, VIEW, principal_of


@get("/tenants/{subdomain:str}/drift", opt=VIEW)
async def check(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    plan = await drift.check_tenant(tenantry_of(request).engine, tenant)
    tenant = await tenant_named(request, subdomain)  # a check that finds another issuer raises its revision
    choices = {"operation": repairs.REPAIR, "restoring": repairs.RESTORE_ACCESS, "recreating": repairs.RECREATE}
    return page(
        request, "drift/tenant.html", tenant=tenant, plan=plan, preview_id=Preview(plan=plan).id_for(tenant), **choices
    )


@get("/fleet", opt=VIEW)
async def fleet(request: Req) -> Response[Any]:
    states, cells = check_results.STATES, tenantry_of(request).services.cells
    chosen = query(request, "state") if query(request, "state") in states else "behind"

    async def read() -> Context:
        async with tenantry_of(request).engine.snapshot() as db:
            return {
                "counts": await check_results.counts(db),
                "page": await check_results.listed(db, chosen, query(request, "after")),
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
    return redirect(request, "/fleet", "Every tenant is being checked, one after another.")


routes = [check, fleet, check_all]
