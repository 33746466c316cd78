"""Offboarding a tenant: the preview, and its confirmation."""

from collections.abc import Mapping
from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Invalid
from app.saga.running import undo_plan
from app.tenants.offboard import offboarding
from app.tenants.records import Tenant
from app.web.http import Req, form, reason_in, require_typed, tenant_named, tenantry_of
from app.web.respond import page, redirect
from app.web.security import ADMINISTER, asked_by


@get("/tenants/{subdomain:str}/offboard", opt=ADMINISTER)
async def ask(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    return await _preview(request, await tenant_named(request, subdomain), {}, {})


@post("/tenants/{subdomain:str}/offboard", opt=ADMINISTER)
async def offboard(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant, values = await tenant_named(request, subdomain), await form(request)
    try:
        require_typed(values, tenant.subdomain)
        await offboarding.start(tenantry_of(request).engine, tenant, asked_by(request, reason_in(values)))
    except Invalid as error:
        return await _preview(request, tenant, values, error.errors)
    return redirect(request, f"/tenants/{tenant.subdomain}")


async def _preview(request: Req, tenant: Tenant, values: Mapping[str, str], errors: Mapping[str, str]) -> Response[Any]:
    tenantry = tenantry_of(request)
    plan = undo_plan.by_fate(await offboarding.preview(tenantry.engine, tenant))
    context = {"tenant": tenant, "plan": plan, "values": values, "errors": errors}
    return page(
        request,
        "tenants/offboard.html",
        422 if errors else 200,
        days=tenantry.blueprint.offboarding_grace_days,
        **context,
    )


routes = [ask, offboard]
