"""Migrating a legacy tenant, and inviting its users."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Invalid
from app.saga.run import Json
from app.tenants.migration import intake
from app.web.http import Req, form, tenant_named, tenantry_of
from app.web.respond import page, redirect
from app.web.security import SUBMIT, asked_by


@get("/tenants/migrate", opt=SUBMIT)
async def migration_form(request: Req) -> Response[Any]:
    return page(request, "tenants/migrate.html", values={}, errors={}, plan=None)


@post("/tenants/migrate", opt=SUBMIT)
async def migrate(request: Req) -> Response[Any]:
    """A dry run, until the form says `start` and nothing is left to decide."""
    engine, values = tenantry_of(request).engine, await form(request)
    try:
        wish = intake.parse_wish(
            engine, {name: values.get(name) for name in intake.FIELDS} | {"decisions": _decisions(values)}
        )
        plan = await intake.dry_run(engine, wish)
        if "start" in values and not (plan.questions or plan.obstacles):
            run = await intake.start(engine, wish, asked_by(request))
            return redirect(request, f"/tenants/{run.subject}")
        undecided = await intake.dry_run(engine, replace(wish, decisions={})) if wish.decisions else plan
    except Invalid as error:
        return page(request, "tenants/migrate.html", 422, values=values, errors=error.errors, plan=None)
    questions = {f"{each.field}:{each.user_id}": each for each in [*plan.questions, *undecided.questions]}
    errors = (
        {f"{each.field}:{each.user_id}": each.problem for each in plan.questions}
        if wish.decisions or "start" in values
        else {}
    )
    return page(request, "tenants/migrate.html", values=values, errors=errors, plan=plan, questions=questions)


@get("/tenants/{subdomain:str}/invite", opt=SUBMIT)
async def invitation_form(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    return page(request, "tenants/invite.html", tenant=await tenant_named(request, subdomain))


@post("/tenants/{subdomain:str}/invite", opt=SUBMIT)
async def invite(request: Req, subdomain: FromPath[str]) -> Response[Any]:
    tenant = await tenant_named(request, subdomain)
    await intake.invite(tenantry_of(request).engine, tenant, asked_by(request))
    return redirect(request, f"/tenants/{tenant.subdomain}")


def _decisions(values: Mapping[str, str]) -> dict[str, Json]:
    """The form names a decision's input `email:<user id>` or `name:<user id>`."""
    decisions: dict[str, Json] = {}
    for name, value in values.items():
        field, _, user_id = name.partition(":")
        if user_id and value.strip():
            decisions.setdefault(user_id, {})[field] = value
    return decisions


routes = [migration_form, migrate, invitation_form, invite]
