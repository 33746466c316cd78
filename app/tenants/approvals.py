"""Requests that wait for a second person. Whatever can need one calls `admit`, in the transaction that starts it.

To carry a request out, `deciding` makes the same call again with the approval's id. So an approval passes every check
that the request passed, and is used up in the transaction that starts its run.
"""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from datetime import timedelta
from enum import StrEnum
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.access.roles import Permission
from app.database.paging import Page, page_of
from app.saga.errors import NotFound, Refused
from app.saga.operating.actions import Request
from app.saga.run import Json
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit, run_store
from app.tenants import encryption, previews
from app.tenants.records import TenantRecord
from app.tenants.tables import approvals, tenants

LIFETIME = timedelta(days=1)
# What can need approval besides the operations on a tenant.
ROLL_OUT, DELETE_NOW, ERASE_BACKUPS = OTHERS = "roll-out", "delete-now", "erase-backups"

EXPIRED = "Nobody decided on it within a day."
CHANGED = "What it would do has changed since it was requested."


class Status(StrEnum):
    PENDING = "pending"
    APPROVED = "approved"
    REJECTED = "rejected"
    LAPSED = "lapsed"


class AwaitsApproval(Exception):
    """Nothing was started, and a request for approval has been stored."""

    def __init__(self, approval_id: UUID) -> None:
        super().__init__("Nothing has been started yet, because this needs a second person’s approval.")
        self.approval_id = approval_id


@dataclass(frozen=True)
class Proposal:
    """Something that is about to start, as a second person would be shown it."""

    operation: str  # its name in TENANTRY_REQUIRE_APPROVAL
    title: str
    permissions: Sequence[Permission]
    input: Json  # with which it can be asked for again
    preview_id: str
    summary: Sequence[str]
    tenant: TenantRecord | None = None
    details: Json = field(default_factory=dict)  # `plan` and `consequences`


_is_open = approvals.c.status == Status.PENDING
_is_expired = approvals.c.created_at < sa.func.now() - LIFETIME
_has_changed = sa.exists().where(
    tenants.c.id == approvals.c.tenant_id, tenants.c.revision != approvals.c.tenant_revision
)
_subdomain = sa.select(tenants.c.subdomain).where(tenants.c.id == approvals.c.tenant_id).scalar_subquery()
_select = sa.select(approvals, _subdomain.label("subdomain"), (approvals.c.created_at + LIFETIME).label("expires_at"))


def is_needed(engine: Engine, operation: str, request: Request) -> bool:
    """A request without roles comes from Tenantry itself, as a batch's items and a sandbox's expiry do."""
    return bool(request.approval_id) or (operation in engine.services.require_approval and request.roles is not None)


@asynccontextmanager
async def transaction(engine: Engine) -> AsyncIterator[Tx]:
    """Opens a transaction that is also committed when `admit` has stored a request in it."""
    async with engine.transaction() as tx:
        try:
            yield tx
        except AwaitsApproval as error:
            stored = error
        else:
            return
    raise stored


async def admit(tx: Tx, proposal: Proposal, request: Request) -> None:
    """Returns if the proposal may start now. Otherwise it stores a request and raises AwaitsApproval."""
    if request.approval_id:
        approval = await pending(tx.db, request.approval_id)
        previews.require_current(approval.preview_id, proposal.preview_id)
        await close(tx.db, approval, Status.APPROVED, request.approved_by)
    elif is_needed(tx.engine, proposal.operation, request):
        raise AwaitsApproval(await _repeated(tx.db, proposal, request) or await _store(tx, proposal, request))


async def by_id(db: AsyncConnection, approval_id: UUID, *, lock: bool = False) -> sa.Row[Any]:
    query = _select.where(approvals.c.id == approval_id)
    if (found := (await db.execute(query.with_for_update(of=approvals) if lock else query)).first()) is None:
        raise NotFound("There is no such request for approval.")
    return found


async def pending(db: AsyncConnection, approval_id: UUID) -> sa.Row[Any]:
    """Locks a request, and refuses one that has been decided."""
    found = await by_id(db, approval_id, lock=True)
    if found.status == Status.LAPSED:
        raise Refused(f"This request has lapsed. {found.note} Request it again.")
    if found.status != Status.PENDING:
        raise Refused(f"This request was {found.status} already, by {found.decided_by}.")
    return found


async def listed(db: AsyncConnection, after: str = "", status: str = "") -> Page:
    query = _select.where(approvals.c.status == status) if status else _select
    return await page_of(db, query, approvals.c.created_at, approvals.c.id, after)


async def waiting(db: AsyncConnection, tenant_id: UUID | None = None) -> Sequence[sa.Row[Any]]:
    query = _select.where(_is_open, *([approvals.c.tenant_id == tenant_id] if tenant_id else []))
    return (await db.execute(query.order_by(approvals.c.created_at).limit(1000))).all()


async def close(db: AsyncConnection, approval: sa.Row[Any], status: Status, actor: str, note: str = "") -> None:
    """Ends a request. Its input goes, because that may hold a secret."""
    await update(db, approval.id, status=status, decided_by=actor, decided_at=sa.func.now(), note=note, input=None)
    await _audit(db, actor, f"approval-{status}", approval, note)


async def update(db: AsyncConnection, approval_id: UUID, **values: object) -> None:
    await db.execute(sa.update(approvals).where(approvals.c.id == approval_id).values(values))
    await run_store.announce(db)


async def lapse_due(engine: Engine) -> None:
    """Ends the requests that are a day old, or whose tenant has changed. Other changes show only at an approval."""
    async with engine.db.begin() as db:
        for note, is_due in ((EXPIRED, _is_expired), (CHANGED, _has_changed)):
            for approval in await db.execute(_select.where(_is_open, is_due).with_for_update(of=approvals)):
                await close(db, approval, Status.LAPSED, "Tenantry", note)


def input_of(engine: Engine, approval: sa.Row[Any]) -> Json:
    if (text := encryption.decrypt(_key(engine), approval.input)) is None:
        raise Refused("TENANTRY_SECRET_KEY has changed since it was requested.")
    return dict(json.loads(text))


async def _repeated(db: AsyncConnection, proposal: Proposal, request: Request) -> UUID | None:
    """Returns the pending request that this one repeats, as a program does when it has lost the reply."""
    same = {"operation": proposal.operation, "preview_id": proposal.preview_id, "requested_by": request.actor}
    query = sa.select(approvals.c.id).filter_by(**same).where(approvals.c.preview["summary"] == list(proposal.summary))
    found: UUID | None = await db.scalar(query.where(_is_open, ~_is_expired).limit(1))
    return found


async def _store(tx: Tx, proposal: Proposal, request: Request) -> UUID:
    new = sa.insert(approvals).values(
        operation=proposal.operation,
        title=proposal.title,
        tenant_id=proposal.tenant and proposal.tenant.id,
        tenant_revision=proposal.tenant and proposal.tenant.revision,
        permissions=sorted(set(proposal.permissions)),
        input=encryption.encrypt(_key(tx.engine), json.dumps(proposal.input)),
        preview_id=proposal.preview_id,
        preview={"summary": list(proposal.summary), "plan": [], "consequences": []} | proposal.details,
        requested_by=request.actor,
        identities=sorted(request.identities or {request.actor}),
        reason=request.reason,
    )
    approval = await by_id(tx.db, (await tx.db.execute(new.returning(approvals.c.id))).scalar_one())
    await _audit(tx.db, request.actor, "approval-requested", approval, request.reason)
    cause = f"{request.actor} has requested it" + (f", with the reason “{request.reason}”." if request.reason else ".")
    remedy = "Another person must approve or reject it within a day."
    await tx.alert(f"“{proposal.title}” awaits approval", cause, remedy, f"/approvals/{approval.id}")
    await run_store.announce(tx.db)
    return UUID(str(approval.id))


async def _audit(db: AsyncConnection, actor: str, action: str, approval: sa.Row[Any], reason: str) -> None:
    detail = {"approval": str(approval.id), "operation": approval.operation, "about": approval.title}
    await audit.record(db, actor, action, approval.subdomain or approval.title, reason, detail, approval.tenant_id)


def _key(engine: Engine) -> str:
    return str(engine.services.derive_secret("approval-input"))
