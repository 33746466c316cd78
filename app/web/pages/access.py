"""Requests for access: the approver's inbox, the forms, and one request."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.approvals import desk, store
from app.approvals.flows import ENDED, FLOWS, IN_FORCE, ROLE_PROMOTION, RULES, UNDECIDED
from app.saga.errors import Invalid, NotFound, Refused
from app.saga.storage import run_store as runs
from app.web.api.access import answer, ask
from app.web.http import Req, form, query, reason_in, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REQUEST, VIEW, principal_of

TABS = {"To decide": UNDECIDED, "In force": IN_FORCE, "Ended": ENDED, "All": ()}


@get("/access", opt=VIEW)
async def request_list(request: Req) -> Response[Any]:
    chosen = query(request, "tab") if query(request, "tab") in TABS else "To decide"

    async def read() -> Context:
        async with tenantry_of(request).db.connect() as db:
            return {
                "page": await store.listed(db, TABS[chosen], query(request, "after")),
                "tabs": TABS,
                "chosen": chosen,
            }

    return await live_page(request, "access/list", read)


@get("/access/new", opt=REQUEST)
async def request_form(request: Req) -> Response[Any]:
    return _form(request, {"kind": query(request, "kind")}, {})


@post("/access/new", opt=REQUEST)
async def submit(request: Req) -> Response[Any]:
    values = {name: value for name, value in (await form(request)).items() if name in desk.FIELDS}
    try:
        made = await ask(request, values)
    except Invalid as error:
        return _form(request, values, error.errors)
    return redirect(request, f"/access/{made.id}")


@get("/access/{request_id:uuid}", opt=VIEW)
async def request_page(request: Req, request_id: FromPath[UUID]) -> Response[Any]:
    tenantry, user = tenantry_of(request), principal_of(request)

    async def read() -> Context:
        async with tenantry.engine.snapshot() as db:
            asked, events = await store.load(db, request_id), await store.events_of(db, request_id)
            run = await runs.find(db, asked.kind, str(request_id))
        offers = {
            action: desk.why_not(asked, action, user.name, tenantry.settings.outside_participants, user.id)
            for action in desk.offered(asked)
        }
        return {"asked": asked, "events": events, "rules": RULES, "run": run, "offers": offers}

    return await live_page(request, "access/request", read, request_id, personal=True)


@post("/access/{request_id:uuid}/{action:str}", opt=REQUEST)
async def act(request: Req, request_id: FromPath[UUID], action: FromPath[str]) -> Response[Any]:
    if action not in desk.ACTIONS:
        raise NotFound("There is no such action.")
    try:
        await answer(request, request_id, action, reason_in(await form(request)))
    except Refused as refusal:
        return redirect(request, f"/access/{request_id}", str(refusal), ok=False)
    return redirect(request, f"/access/{request_id}")


def _form(request: Req, values: Mapping[str, str], errors: Mapping[str, str]) -> Response[Any]:
    context = {
        "flow": FLOWS.get(values.get("kind", ""), ROLE_PROMOTION),
        "roles": tenantry_of(request).blueprint.realm.all_roles,
    }
    return page(request, "access/new.html", 422 if errors else 200, values=values, errors=errors, **context)


routes = [request_list, request_form, submit, request_page, act]
