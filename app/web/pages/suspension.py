"""Suspending and resuming tenants, one or many."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Invalid, NotFound
from app.tenants import lifecycle
from app.tenants.suspension import suspending
from app.web.http import Req, form, reason_in, tenant_named, tenantry_of
from app.web.pages.bulk import chosen_runs, run_ids_in
from app.web.respond import page, redirect
from app.web.security import REPAIR, asked_by

_ONE = [f"/tenants/{{subdomain:str}}/{verb}" for verb in suspending.SAGAS]


@get(_ONE, opt=REPAIR)
async def ask(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    async with tenantry_of(request).db.connect() as db:
        await lifecycle.require_free_for(suspending.SAGAS[_verb(request)], db, tenant)
    return await _preview(request, [tenant.run_id], f"/tenants/{tenant.subdomain}", {}, {})


@post(_ONE, opt=REPAIR)
async def confirm(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant, values, verb = await tenant_named(request, subdomain), await form(request), _verb(request)
    try:
        asked = asked_by(request, reason_in(values, required=verb == "suspend"))
    except Invalid as error:
        return await _preview(request, [tenant.run_id], f"/tenants/{tenant.subdomain}", values, error.errors)
    async with tenantry_of(request).engine.transaction() as tx:
        await suspending.start(tx, verb, tenant.id, asked)
    return redirect(request, f"/tenants/{tenant.subdomain}")


@get("/bulk/tenants/{verb:str}", opt=REPAIR)
async def ask_for_many(request: Req, verb: FromPath[str]) -> Response[Any]:
    return await _preview(request, await chosen_runs(request), "/tenants", {}, {})


@post("/bulk/tenants/{verb:str}", opt=REPAIR)
async def confirm_many(request: Req, verb: FromPath[str]) -> Response[Any]:
    engine, values = tenantry_of(request).engine, await form(request)
    run_ids = run_ids_in(values.getall("run", []))
    try:
        asked = asked_by(request, reason_in(values, required=_verb(request) == "suspend"))
    except Invalid as error:
        return await _preview(request, run_ids, "/tenants", values, error.errors)
    tenants = [tenant for tenant, _ in await suspending.preview(engine, verb, run_ids)]
    return redirect(request, f"/batches/{await suspending.start_many(engine, verb, tenants, asked)}")


def _verb(request: Req) -> str:
    verb = request.url.path.rstrip("/").rpartition("/")[2]
    if verb not in suspending.SAGAS:
        raise NotFound("There is no such bulk action.")
    return verb


async def _preview(
    request: Req, run_ids: list[UUID], back: str, values: Mapping[str, str], errors: Mapping[str, str]
) -> Response[Any]:
    lines = await suspending.preview(tenantry_of(request).engine, _verb(request), run_ids)
    context = {"verb": _verb(request), "lines": lines, "back": back, "values": values, "errors": errors}
    return page(request, "tenants/suspend.html", 422 if errors else 200, **context)


routes = [ask, confirm, ask_for_many, confirm_many]
