"""Requests that wait for a second person, and the decision on one."""

from typing import Any
from uuid import UUID

from litestar import Response, get, post
from litestar.params import FromPath

from app.saga.errors import Forbidden, Refused
from app.saga.resource import Consequence, Fate
from app.saga.running import undo_plan
from app.tenants import approvals, deciding
from app.tenants.planning.plan import Plan
from app.web.http import Req, form, query, reason_in, tenantry_of
from app.web.respond import Context, live_page, page, redirect
from app.web.security import REQUEST, VIEW, principal_of


@get("/approvals", opt=VIEW)
async def list_approvals(request: Req) -> Response[Any]:
    async with tenantry_of(request).db.connect() as db:
        return page(request, "approvals/list.html", page=await approvals.listed(db, query(request, "after")))


@get("/approvals/{approval_id:uuid}", opt=VIEW)
async def show_approval(request: Req, approval_id: FromPath[UUID]) -> Response[Any]:
    who = principal_of(request)

    async def read() -> Context:
        async with tenantry_of(request).db.connect() as db:
            approval = await approvals.by_id(db, approval_id)
        lines = [Consequence(**each | {"fate": Fate(each["fate"])}) for each in approval.preview["consequences"]]
        return {
            "approval": approval,
            "plan": Plan.from_json(approval.preview["plan"]),
            "fates": undo_plan.by_fate(lines) if lines else None,
            "is_own": deciding.is_own(approval, who),
            "why_not_approve": deciding.why_not_approve(approval, who),
            "why_not_reject": deciding.why_not_reject(approval, who),
        }

    return await live_page(request, "approvals/approval", read, personal=True)


@post("/approvals/{approval_id:uuid}/approve", opt=REQUEST)
async def approve(request: Req, approval_id: FromPath[UUID]) -> Response[Any]:
    try:
        await deciding.approve(tenantry_of(request).engine, approval_id, principal_of(request))
    except Forbidden:
        raise
    except Refused as refusal:
        return redirect(request, f"/approvals/{approval_id}", str(refusal), ok=False)
    return redirect(request, f"/approvals/{approval_id}")


@post("/approvals/{approval_id:uuid}/reject", opt=REQUEST)
async def reject(request: Req, approval_id: FromPath[UUID]) -> Response[Any]:
    reason = reason_in(await form(request))
    await deciding.reject(tenantry_of(request).engine, approval_id, principal_of(request), reason)
    return redirect(request, f"/approvals/{approval_id}")


routes = [list_approvals, show_approval, approve, reject]
