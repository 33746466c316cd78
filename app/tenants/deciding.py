"""A second person's decision on a request for approval."""

from typing import Any
from uuid import UUID

import sqlalchemy as sa

from app.access.roles import Permission, Principal
from app.saga.errors import Forbidden, Invalid, Refused
from app.saga.operating.actions import Request
from app.saga.run import Json
from app.saga.running.engine import Engine
from app.tenants import approvals, entry_point, lifecycle, previews, records
from app.tenants.approvals import Status
from app.tenants.backups import retention
from app.tenants.entry_point import Confirmation
from app.tenants.fleet import rollouts
from app.tenants.operating import run_actions
from app.tenants.operations.registry import OPERATIONS

NAMES = sorted([*OPERATIONS, *approvals.OTHERS])  # of all that can need approval

OWN_REQUEST = "A second person must approve this. You and the tokens that you own count as one person."


def is_own(approval: sa.Row[Any], who: Principal) -> bool:
    return not who.identities.isdisjoint(approval.identities)


def why_not_reject(approval: sa.Row[Any], who: Principal) -> str | None:
    """Whoever made a request may also take it back."""
    return None if is_own(approval, who) else why_not_approve(approval, who)


def why_not_approve(approval: sa.Row[Any], who: Principal) -> str | None:
    lacking = next(filter(None, (who.why_not(Permission(each)) for each in approval.permissions)), None)
    return lacking or (OWN_REQUEST if is_own(approval, who) else None)


async def reject(engine: Engine, approval_id: UUID, who: Principal, reason: str) -> None:
    async with engine.db.begin() as db:
        approval = await approvals.pending(db, approval_id)
        if why := why_not_reject(approval, who):
            raise Forbidden(why)
        await approvals.close(db, approval, Status.REJECTED, who.name, reason)


async def approve(engine: Engine, approval_id: UUID, who: Principal) -> None:
    """Starts what was requested, in the requester's name. A request whose preview no longer holds lapses instead."""
    await approvals.lapse_due(engine)
    async with engine.db.begin() as db:
        approval = await approvals.pending(db, approval_id)
    if why := why_not_approve(approval, who):
        raise Forbidden(why)
    request = Request(approval.requested_by, approval.reason, approval_id=approval.id, approved_by=who.name)
    try:
        started = await _start(engine, approval, approvals.input_of(engine, approval), request)
    except lifecycle.Busy:  # It can be approved when that run has ended.
        raise
    except (Refused, Invalid) as error:
        note = approvals.CHANGED if isinstance(error, previews.Outdated) else str(error)
        async with engine.db.begin() as db:
            await approvals.close(db, await approvals.pending(db, approval_id), Status.LAPSED, "Tenantry", note)
        raise Refused(f"Nothing was started, and the request has lapsed. {note}") from error
    async with engine.db.begin() as db:
        await approvals.update(db, approval_id, **started)


async def _start(engine: Engine, approval: sa.Row[Any], given: Json, request: Request) -> Json:
    """Makes the requester's call again. Returns the id of the run or of the batch."""
    if approval.operation == approvals.ROLL_OUT:
        return {"batch_id": await rollouts.start(engine, rollouts.Choices(**given), request)}
    if approval.operation == approvals.DELETE_NOW:
        await run_actions.signal(engine, UUID(given["run_id"]), approvals.DELETE_NOW, {}, request)
        return {"run_id": UUID(given["run_id"])}
    if approval.operation == approvals.ERASE_BACKUPS:
        await retention.erase(engine, given["subdomain"], request)
        return {"run_id": None}
    operation, seen = OPERATIONS[approval.operation], given.get("previews", {})
    async with engine.db.connect() as db:
        tenants = [await records.by_id(db, each) for each in map(UUID, seen or [str(approval.tenant_id)])]
    if seen:
        preview_ids = {UUID(tenant_id): each for tenant_id, each in seen.items()}
        return {
            "batch_id": await entry_point.start_bulk(engine, operation, tenants, request, Confirmation(), preview_ids)
        }
    confirmed = Confirmation(approval.preview_id)
    return {"run_id": (await entry_point.start(engine, operation, tenants[0], given["given"], request, confirmed)).id}
