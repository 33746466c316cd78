"""Requests for a role, or for a guest's access."""

from collections.abc import Mapping
from typing import Any, Literal
from uuid import UUID

from litestar import get, post
from litestar.params import FromPath

from app.access.roles import Permission
from app.approvals import desk, store
from app.approvals.store import AccessRequest
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, json_object, reason_in, tenantry_of
from app.web.security import REQUEST, VIEW, principal_of, require


@post(
    "/api/access-requests",
    opt=REQUEST,
    operation_class=takes(
        ("kind", "subdomain", "user_email", "reason", "requester_email"), **dict.fromkeys(desk.FIELDS, TEXT)
    ),
    responses=errors(422),
)
async def request_access(request: Req) -> AccessRequest:
    """`kind` is role-promotion, which needs `role`, or b2b-access, which needs `user_name` and `ends_on`."""
    return await ask(request, await json_object(request))


@get("/api/access-requests/{request_id:uuid}", opt=VIEW, responses=errors(404))
async def get_request(request: Req, request_id: FromPath[UUID]) -> AccessRequest:
    async with tenantry_of(request).db.connect() as db:
        return await store.load(db, request_id)


@post(
    "/api/access-requests/{request_id:uuid}/{action:str}",
    opt=REQUEST,
    status_code=202,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def answer_request(
    request: Req, request_id: FromPath[UUID], action: FromPath[Literal["approve", "reject", "withdraw", "revoke"]]
) -> AccessRequest:
    """All but `withdraw` need the role approver."""
    return await answer(request, request_id, action, reason_in(await json_object(request)))


async def ask(request: Req, given: Mapping[str, Any]) -> AccessRequest:
    tenantry, asker = tenantry_of(request), principal_of(request)
    return await desk.submit(tenantry.engine, given, asker.name, asker.id, tenantry.settings.outside_participants)


async def answer(request: Req, request_id: UUID, action: str, reason: str) -> AccessRequest:
    tenantry = tenantry_of(request)
    if action != "withdraw":
        require(request, Permission.APPROVE)
    word = desk.word_for(action, principal_of(request).name, reason, principal_of(request).id)
    return await desk.act(tenantry.engine, request_id, action, word, tenantry.settings.outside_participants)


routes = [request_access, get_request, answer_request]
