"""Requests, and the events that have moved them."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.approvals.flows import ENDED, FLOWS, EventType, Flow, Status
from app.database.paging import Page, page_of
from app.database.schema import auto_timestamp, metadata, one_of, optional_timestamp, required, serial
from app.saga.errors import NotFound

requests = sa.Table(
    "access_requests",
    metadata,
    sa.Column("id", sa.Uuid, primary_key=True, server_default=sa.func.gen_random_uuid()),
    required("kind", sa.Text),
    required("status", sa.Text),
    required("tenant_id", sa.ForeignKey("tenants.id"), index=True),
    required("subdomain", sa.Text),
    required("requester", sa.Text),
    required("requester_email", sa.Text),
    required("user_email", sa.Text),
    required("user_name", sa.Text),
    required("role", sa.Text),
    required("reason", sa.Text),
    optional_timestamp("ends_at"),
    optional_timestamp("due_at"),  # when it expires, as it now stands
    auto_timestamp("created_at"),
    sa.Column("requester_id", sa.Text),
    sa.Index(None, "due_at", postgresql_where=sa.text("due_at IS NOT NULL")),
    sa.Index(None, "status", "created_at", "id"),
    sa.Index(None, "created_at", "id"),
    # Or revoking one would take away what the other had granted.
    sa.Index(
        "access_requests_one_live",
        *("tenant_id", "kind", "user_email", "role"),
        unique=True,
        postgresql_where=sa.text("status NOT IN ('REJECTED', 'CANCELLED')"),
    ),
    one_of("status", Status),
)

events = sa.Table(
    "access_events",
    metadata,
    serial(),
    required("request_id", sa.ForeignKey("access_requests.id")),
    required("happening", sa.Text),
    required("source", sa.Text),
    required("actor", sa.Text),
    required("reason", sa.Text),
    auto_timestamp("at"),
    sa.UniqueConstraint("request_id", "happening"),
)


@dataclass(frozen=True)
class AccessRequest:
    """A stored request for a role, or for a guest's access."""

    id: UUID
    kind: str
    status: str
    tenant_id: UUID
    subdomain: str
    requester: str
    requester_email: str
    user_email: str
    user_name: str
    role: str
    reason: str
    ends_at: datetime | None
    due_at: datetime | None
    created_at: datetime
    requester_id: str | None = None

    def is_from(self, name: str, person_id: str | None) -> bool:
        """True if this person made the request.

        Names are compared only if an id is missing, as for an old request or an outside service's approver.
        """
        if person_id and self.requester_id:
            return person_id == self.requester_id
        return name.casefold() == self.requester.casefold()

    @property
    def flow(self) -> Flow:
        return FLOWS[self.kind]

    @property
    def what(self) -> str:
        role = f"the role {self.role}" if self.role else ""
        wanted = role if self.kind == "role-promotion" else "guest access" + (f" with {role}" if role else "")
        return f"{wanted} for {self.user_email} in {self.subdomain}"


async def load(db: AsyncConnection, request_id: UUID, *, lock: bool = False) -> AccessRequest:
    query = sa.select(requests).where(requests.c.id == request_id)
    row = (await db.execute(query.with_for_update(key_share=True) if lock else query)).first()
    if row is None:
        raise NotFound(f"There is no request {request_id}.")
    return AccessRequest(**row._asdict())


async def events_of(db: AsyncConnection, request_id: UUID) -> dict[EventType, sa.Row[Any]]:
    """Returns the request's events, in the order in which they happened."""
    rows = await db.execute(sa.select(events).where(events.c.request_id == request_id).order_by(events.c.id))
    return {EventType(row.happening): row for row in rows}


async def listed(db: AsyncConnection, statuses: tuple[Status, ...], after: str) -> Page:
    query = sa.select(requests).where(requests.c.status.in_(statuses)) if statuses else sa.select(requests)
    found = await page_of(db, query, requests.c.created_at, requests.c.id, after)
    return Page([AccessRequest(*row[: len(requests.c)]) for row in found.rows], found.next)


async def due(db: AsyncConnection) -> list[UUID]:
    return list(await db.scalars(sa.select(requests.c.id).where(requests.c.due_at <= sa.func.now()).limit(100)))


async def open_in(db: AsyncConnection, tenant_id: UUID) -> list[UUID]:
    live = (requests.c.tenant_id == tenant_id) & requests.c.status.not_in(ENDED)
    return list(await db.scalars(sa.select(requests.c.id).where(live).order_by(requests.c.id)))


async def newest_open_in(db: AsyncConnection, tenant_id: UUID, limit: int) -> list[AccessRequest]:
    live = sa.select(requests).where(requests.c.tenant_id == tenant_id, requests.c.status.not_in(ENDED))
    return [AccessRequest(*row) for row in await db.execute(live.order_by(requests.c.created_at.desc()).limit(limit))]
