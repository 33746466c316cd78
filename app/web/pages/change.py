"""Changing a tenant: the form, its preview, and the confirmation."""

from collections.abc import Mapping
from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Invalid, Refused
from app.tenants import lifecycle, records
from app.tenants.change import changing
from app.tenants.order import required_in
from app.tenants.records import Tenant
from app.web import previews
from app.web.http import Req, form, reason_in, tenant_named, tenantry_of
from app.web.respond import page, redirect
from app.web.security import ADMINISTER, asked_by


@get("/tenants/{subdomain:str}/change", opt=ADMINISTER)
async def change_form(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    return _page(request, tenant, await _fields(request, tenant), tenant.order.flat())


@post("/tenants/{subdomain:str}/change", opt=ADMINISTER)
async def change(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    """It starts only if the form says that this very preview was seen."""
    engine, tenant, values = tenantry_of(request).engine, await tenant_named(request, subdomain), await form(request)
    names = await _fields(request, tenant)
    given = {name: values[name] for name in names if name in values}
    try:
        asked, lines = asked_by(request, reason_in(values)), await changing.preview(engine, tenant, given)
    except Invalid as error:
        return _page(request, tenant, names, values, errors=error.errors)
    except Refused as refusal:
        return _page(request, tenant, names, values, problem=str(refusal))
    if values.get("seen") != " ".join(lines):
        outdated = previews.OUTDATED if "seen" in values else ""
        return _page(request, tenant, names, values, lines=lines, outdated=outdated)
    await changing.start(engine, tenant, given, asked)
    return redirect(request, f"/tenants/{tenant.subdomain}")


async def _fields(request: Req, tenant: Tenant) -> list[str]:
    async with tenantry_of(request).db.connect() as db:
        latest = await lifecycle.require_free_for(records.CHANGE_TENANT, db, tenant)
    return changing.changeable(tenantry_of(request).blueprint, tenant, latest)


def _page(request: Req, tenant: Tenant, names: list[str], values: Mapping[str, Any], **more: Any) -> Response[Any]:
    blueprint = tenantry_of(request).blueprint
    choices = {each.name: {choice: choice for choice in each.choices} for each in blueprint.fields if each.choices}
    choices |= {
        "package": {key: each.title for key, each in blueprint.packages.items()},
        "language": blueprint.mail.language_names,
    }
    context = {
        "tenant": tenant,
        "names": names,
        "values": values,
        "choices": choices,
        "required": required_in(blueprint),
    }
    context |= {"errors": {}, "problem": "", "lines": [], "outdated": ""} | more
    return page(request, "tenants/change.html", 422 if context["errors"] or context["problem"] else 200, **context)


routes = [change_form, change]
