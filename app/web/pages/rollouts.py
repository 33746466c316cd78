"""A roll-out's preview and its choices."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from litestar import Response, get, post

from app.saga.errors import Invalid
from app.tenants import previews
from app.tenants.fleet import rollouts, summary
from app.web.http import Req, form, reason_in, tenantry_of
from app.web.respond import page, redirect
from app.web.security import REPAIR, VIEW, asked_by


@get("/fleet/roll-out", opt=VIEW)
async def preview(request: Req) -> Response[Any]:
    return await _page(request, None)


@post("/fleet/roll-out", opt=REPAIR)
async def roll_out(request: Req) -> Response[Any]:
    """Starts a roll-out. With `show`, it only shows which waves the choices give."""
    tenantry, values = tenantry_of(request), await form(request)
    if "show" in values:
        return await _page(request, values)
    try:
        asked, choices = asked_by(request, reason_in(values)), _choices(request, values)
        batch_id = await rollouts.start(tenantry.engine, choices, asked, values.get("preview"))
    except Invalid as error:
        return await _page(request, values, errors=error.errors)
    except previews.Outdated as refusal:
        return await _page(request, values, problem=str(refusal))
    return redirect(request, f"/batches/{batch_id}")


def _choices(request: Req, values: Mapping[str, str]) -> rollouts.Choices:
    given: dict[str, Any] = {each.name: values.get(each.name) for each in fields(rollouts.Choices)} | {
        "back_up": "back_up" in values
    }
    return rollouts.parse_choices(given, tenantry_of(request).blueprint)


async def _page(
    request: Req, values: Mapping[str, Any] | None, errors: Mapping[str, str] | None = None, problem: str = ""
) -> Response[Any]:
    tenantry, waves = tenantry_of(request), Counter[str]()
    async with tenantry.engine.snapshot() as db:
        found = await rollouts.preview(tenantry.engine, db)
    if values is None:
        newest = ", ".join(tenant.subdomain for tenant, _ in found.behind[: rollouts.CANARIES])
        values = {"canaries": newest, "at_once": rollouts.Choices.at_once}
    try:
        waves.update(item.wave for item in rollouts.in_waves(found, _choices(request, values), tenantry.blueprint))
    except Invalid as error:
        errors = errors or error.errors
    context = {
        "preview": found,
        "headings": {
            "changes": summary.CHANGED,
            "removals": summary.REMOVED,
            "reverts": summary.REVERTED,
            "left": summary.LEFT,
        },
        "by": rollouts.fields_for_waves(tenantry.blueprint),
        "waves": waves,
        "why_named": rollouts.why_named,
    }
    status = 409 if problem else 422 if errors and "show" not in values else 200
    return page(request, "drift/roll_out.html", status, values=values, errors=errors or {}, problem=problem, **context)


routes = [preview, roll_out]
