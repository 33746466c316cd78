"""What operators do to a run. The lighter actions are one click; the others have a page that asks first."""

from collections.abc import Mapping
from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app import parsing
from app.queries.run_details import Situation, read_situation
from app.saga.errors import Forbidden, Invalid, NotFound, Refused, StepError
from app.saga.operating import actions
from app.saga.run import Run
from app.saga.running import undo_plan
from app.saga.status import Action
from app.saga.storage.json_limits import parse_object, storable
from app.tenants import records
from app.tenants.intake import Taken
from app.tenants.operating import run_actions
from app.tenants.operations.offboard.saga import DELETE_NOW
from app.tenants.order import required_in
from app.tenants.provision.invoice import PAYMENT
from app.web.http import Req, form, query, reason_in, require_typed, tenantry_of
from app.web.respond import Context, page, redirect
from app.web.security import REPAIR, asked_by

AT_ONCE = ("retry", "retry-erp", "pause", "resume")
ASK_FIRST = ("skip", "correct", "compensate", "abandon", "mark-undone", "mark-paid", "signal", DELETE_NOW)
NEED_A_REASON = ("abandon", "mark-undone")


@get("/runs/{run_id:uuid}/actions/{action:str}", opt=REPAIR)
async def ask(request: Req, run_id: FromPath[UUID], action: FromPath[str]) -> Response[Any]:
    if action not in ASK_FIRST:
        raise NotFound("There is no such action.")
    return await _ask(request, run_id, action, {"reason": request.query_params.get("reason", "")[:1000]}, {})


@post("/runs/{run_id:uuid}/actions/{action:str}", opt=REPAIR)
async def act(request: Req, run_id: FromPath[UUID], action: FromPath[str]) -> Response[Any]:
    """Takes an action. A success leaves no notice, which could go stale: the page shows the last action itself."""
    if action not in (*AT_ONCE, *ASK_FIRST):
        raise NotFound("There is no such action.")
    engine, values = tenantry_of(request).engine, await form(request)
    try:
        await _perform(request, await engine.load(run_id), action, values)
        notice, ok = "", True
    except Forbidden:
        raise
    except (Invalid, Refused) as error:
        if action in ASK_FIRST and isinstance(error, Invalid | Taken):
            return await _ask(request, run_id, action, values, error.errors)
        notice, ok = str(error), False
    return redirect(request, _back(request, await engine.load(run_id)), notice, ok=ok)  # its subject may be new


async def _perform(request: Req, run: Run, action: str, values: Mapping[str, str]) -> None:
    engine, seen = tenantry_of(request).engine, values.get("seen", "")
    reason = reason_in(values, required=action in NEED_A_REASON)
    asked = asked_by(request, reason, int(seen[:18]) if seen.isdecimal() else None)
    if action in ("compensate", DELETE_NOW):
        require_typed(values, run.subject)
    if action == DELETE_NOW:
        await run_actions.signal(engine, run.id, DELETE_NOW, {}, asked)
    elif action == "retry-erp":
        await run_actions.retrigger_erp(engine, run.id, asked)
    elif action == "mark-paid":
        await run_actions.signal(engine, run.id, PAYMENT.signal, {}, asked)
    elif action == "signal":
        body = storable(parse_object(values.get("body", "").strip() or "{}", "body"), "body")
        await run_actions.signal(engine, run.id, parsing.field("signal", parsing.line, values) or "", body, asked)
    elif action == "correct":
        given = {name: values[name] for name in engine.services.blueprint.labels if name in values}
        await run_actions.correct(engine, run.id, given, asked)
    else:
        await run_actions.act(engine, run.id, Action(action), asked)


async def _ask(
    request: Req, run_id: UUID, action: str, values: Mapping[str, str], errors: Mapping[str, str]
) -> Response[Any]:
    situation = await read_situation(tenantry_of(request).engine, run_id)
    back = _back(request, situation.story.run)
    actions.require(situation.rule(action), asked_by(request))
    if action not in situation.offers:
        return redirect(
            request, back, "That action is no longer possible, because the run’s status has changed.", ok=False
        )
    context = {"situation": situation, "action": action, "values": values, "errors": errors, "back": back}
    context |= {"needs_reason": action in NEED_A_REASON} | await _particulars(request, situation, action)
    return page(request, f"actions/{action}.html", 422 if errors else 200, origin=query(request, "from"), **context)


async def _particulars(request: Req, situation: Situation, action: str) -> Context:
    engine, story = tenantry_of(request).engine, situation.story
    if action == "correct":
        names, state = run_actions.correctable(engine, story.run, story.attempts), story.run.state
        required = required_in(engine.services.blueprint)
        return {"fields": names, "required": required, "ordered": state | state.get("own_fields", {})}
    if action == "mark-paid":
        return {"quote": records.quote_of(story.run)}
    if action == "compensate":
        try:
            lines = await undo_plan.plan(engine, story.run)
        except StepError as error:
            return {"plan": None, "problem": error.problem}
        return {"plan": undo_plan.by_fate(lines)}
    return {}


def _back(request: Req, run: Run) -> str:
    on_tenant_page = query(request, "from") == "tenant" and run.tenant_id is not None
    return f"/tenants/{run.subject}" if on_tenant_page else f"/runs/{run.id}"


routes = [ask, act]
