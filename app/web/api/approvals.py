"""Requests that wait for a second person."""

from dataclasses import dataclass, fields
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from litestar import Response, get, post
from litestar.params import FromPath, FromQuery

from app.tenants import approvals, deciding
from app.tenants.approvals import Status
from app.web.api.paging import linked, one_of, refuse_unknown
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, json_object, query, reason_in, tenantry_of
from app.web.security import REQUEST, VIEW, principal_of


@dataclass
class Approval:
    id: UUID
    operation: str
    title: str
    subdomain: str | None
    status: Status
    requested_by: str
    reason: str
    created_at: datetime
    expires_at: datetime
    preview: dict[str, Any]  # `summary`, `plan` and `consequences`
    decided_by: str | None
    decided_at: datetime | None
    note: str  # why it was rejected, or has lapsed
    run_id: UUID | None
    batch_id: UUID | None  # of a roll-out or a bulk action

    @classmethod
    def of(cls, row: sa.Row[Any]) -> "Approval":
        return cls(*(getattr(row, each.name) for each in fields(cls)))


@dataclass
class Approvals:
    items: list[Approval]


@get("/api/approvals", opt=VIEW, responses=errors(422))
async def list_approvals(request: Req, status: FromQuery[str] = "", after: FromQuery[str] = "") -> Response[Approvals]:
    """Newest first, 50 at a time."""
    refuse_unknown(request)
    async with tenantry_of(request).db.connect() as db:
        page = await approvals.listed(db, query(request, "after"), one_of(request, "status", list(Status)))
    return linked(request, Approvals([*map(Approval.of, page.rows)]), page)


@get("/api/approvals/{approval_id:uuid}", opt=VIEW, responses=errors(404))
async def get_approval(request: Req, approval_id: FromPath[UUID]) -> Approval:
    """A request, with the preview that its requester was shown."""
    return await _read(request, approval_id)


@post("/api/approvals/{approval_id:uuid}/approve", opt=REQUEST, status_code=202, responses=errors(404, 409, 422, 503))
async def approve_request(request: Req, approval_id: FromPath[UUID]) -> Approval:
    """Starts what was requested. It needs the operation's own role, and another person than the requester."""
    await deciding.approve(tenantry_of(request).engine, approval_id, principal_of(request))
    return await _read(request, approval_id)


@post(
    "/api/approvals/{approval_id:uuid}/reject",
    opt=REQUEST,
    status_code=200,
    operation_class=takes(reason=TEXT),
    responses=errors(404, 409, 422),
)
async def reject_request(request: Req, approval_id: FromPath[UUID]) -> Approval:
    """Ends the request. Its requester may do that too."""
    reason = reason_in(await json_object(request))
    await deciding.reject(tenantry_of(request).engine, approval_id, principal_of(request), reason)
    return await _read(request, approval_id)


async def _read(request: Req, approval_id: UUID) -> Approval:
    async with tenantry_of(request).db.connect() as db:
        return Approval.of(await approvals.by_id(db, approval_id))


routes = [list_approvals, get_approval, approve_request, reject_request]
