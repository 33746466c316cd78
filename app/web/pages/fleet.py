"""Drift: of one tenant, and of the fleet."""

from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.queries.overview import read_health
from app.saga.errors import Forbidden, Invalid, Refused
from app.saga.operating import batches
from app.saga.running import workers
from app.saga.storage import audit
from app.tenants import next_check, placement
from app.tenants.fleet import check_results, drift, rollouts
from app.web.http import Req, form, query, reason_in, require_typed, tenant_named, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REPAIR, VIEW, asked_by, principal_of


@get("/tenants/{subdomain:str}/drift", opt=VIEW)
async def check(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    found = await drift.check(tenantry_of(request).engine, tenant)
    return page(
        request,
        "drift/tenant.html",
        tenant=tenant,
        differences=found,
        digest=drift.digest_of(found),
        restoring=drift.RESTORING_ACCESS,
        recreating=drift.RECREATING,
        losses=check_results.losses(found),
    )


@post("/tenants/{subdomain:str}/repair", opt=REPAIR)
async def repair(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant, values = await tenant_named(request, subdomain), await form(request)
    asked, chosen = asked_by(request, reason_in(values)), ("restore_access" in values, "recreate" in values)
    here = f"/tenants/{tenant.subdomain}"
    try:
        if "recreate" in values:
            require_typed(values, tenant.subdomain)
        await drift.repair(tenantry_of(request).engine, tenant, asked, values.get("digest", ""), *chosen)
    except Forbidden:
        raise
    except Invalid as error:
        return redirect(request, f"{here}/drift", f"Nothing was done. {error.errors['confirm']}", ok=False)
    except drift.Changed as refusal:
        return redirect(request, f"{here}/drift", str(refusal), ok=False)
    except Refused as refusal:
        return redirect(request, here, str(refusal), ok=False)
    return redirect(request, here)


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


routes = [check, repair, fleet, check_all]
