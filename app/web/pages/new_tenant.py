"""The form that orders a tenant."""

from collections.abc import Mapping
from typing import Any

from litestar import Response, get, post

from app.saga.errors import Invalid
from app.tenants import intake, records, trial
from app.tenants.order import Order, parse_field
from app.tenants.price import quote
from app.tenants.realm_variables import too_long
from app.web.http import Req, form, query, tenantry_of
from app.web.respond import html, page, redirect
from app.web.security import SUBMIT, principal_of
from app.web.templating import render


@get("/tenants/new", opt=SUBMIT)
async def new_tenant(request: Req) -> Response[Any]:
    return _form(request, 200, {}, {})


@post("/tenants/new", opt=SUBMIT)
async def submit(request: Req) -> Response[Any]:
    tenantry = tenantry_of(request)
    sent = await form(request)
    values = {name: value for name, value in sent.items() if name in (*tenantry.blueprint.labels, trial.FIELD)}
    try:
        order, wish = trial.parse_order_with_trial(values, tenantry.blueprint)
        if (similar := await _similar_tenant(request, order)) and similar != sent.get("despite"):
            return _form(request, 409, values, {}, similar)
        async with tenantry.engine.transaction() as tx:
            tenant, is_new = await intake.submit(tx, order, principal_of(request).name, wish)
    except Invalid as error:
        return _form(request, 422, values, error.errors)
    except intake.Taken as error:
        return _form(request, 409, values, error.errors)
    return redirect(
        request,
        f"/tenants/{tenant.subdomain}",
        "" if is_new else "This tenant had already been ordered, so nothing new was created.",
    )


@post("/tenants/new/check", opt=SUBMIT, status_code=200)
async def check_field(request: Req) -> Response[Any]:
    """Validates the field that the browser names while the form is being filled in, and renders the line under it."""
    tenantry, name = tenantry_of(request), request.htmx.trigger_name or ""
    typed = (await form(request)).get(name, "")
    error = good = ""
    try:
        value = parse_field(name, typed, tenantry.blueprint) if typed.strip() else None
    except ValueError as refusal:
        value, error = None, str(refusal)
    if value and (errors := too_long(tenantry.blueprint, {name: value})):
        error = errors[name]
    elif value and name == "subdomain":
        async with tenantry.db.connect() as db:
            if await records.is_taken(db, value):
                error = f"“{value}” is taken."
            else:
                good = f"{value}.{tenantry.blueprint.base_domain} is available."
    elif value and value != typed.strip():
        good = f"Read as {value}" + (". The owner signs in with this spelling." if "xn--" in value else "")
    return html(render("tenants/field_note.html", error=error, good=good))


@get("/tenants/new/price", opt=SUBMIT)
async def price(request: Req) -> Response[Any]:
    blueprint, package = tenantry_of(request).blueprint, query(request, "package")
    return html(
        render("tenants/price.html", quote=quote(blueprint, package if package in blueprint.packages else None))
    )


async def _similar_tenant(request: Req, order: Order) -> str | None:
    """Returns the subdomain of a tenant with the company name and owner of an order that would be a new one."""
    async with tenantry_of(request).db.connect() as db:
        if await records.is_taken(db, order.subdomain):
            return None
        return (await intake.subdomains_by_customer(db, [order.owner_email])).get(intake.customer_of(order.flat()))


def _form(
    request: Req, status: int, values: Mapping[str, str], errors: Mapping[str, str], similar: str = ""
) -> Response[Any]:
    blueprint = tenantry_of(request).blueprint
    quotes = {package: quote(blueprint, package) for package in ("", *blueprint.packages)}
    return page(request, "tenants/new.html", status, values=values, errors=errors, quotes=quotes, similar=similar)


routes = [new_tenant, submit, check_field, price]
