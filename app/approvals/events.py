"""Events as CloudEvents: what one does to its request, and sending and receiving them."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from uuid import UUID, uuid4

import sqlalchemy as sa
from pydantic import BaseModel, Field

from app.approvals import store
from app.approvals.flows import ENDED, IN_FORCE, REQUESTER, RULES, UNDECIDED, EventType, Flow, Status
from app.approvals.store import AccessRequest
from app.messaging import envelopes
from app.messaging.envelopes import AnyCase
from app.saga.delivery.inbox import Receipt, ignored
from app.saga.errors import NotYet, Refused
from app.saga.run import Json
from app.saga.running.engine import Tx
from app.saga.storage import run_store as runs
from app.tenants import records

REACT = "tenantry.access.react"  # carries each event to the participants that Tenantry plays


@dataclass(frozen=True)
class EventOrigin:
    """The origin of an event: who sent it, and why."""

    source: str
    actor: str = ""
    reason: str = ""
    actor_id: str | None = None


async def emit(tx: Tx, request: AccessRequest, happening: EventType, word: EventOrigin) -> AccessRequest:
    """Applies an event of ours to the request, and publishes it. The caller must hold the row's lock.

    The event takes effect in the transaction that sends it, so it cannot be overtaken.
    """
    moved = await _apply(tx, request, happening, word)
    if moved is None:
        return request
    topic = request.flow.topic(happening)
    data = {
        "requestId": str(request.id),
        "sagaId": str(request.id),
        "status": moved.status,
        "tenantId": str(request.tenant_id),
        "realm": (await records.by_id(tx.db, request.tenant_id)).realm,
        "userEmail": request.user_email,
        "userName": request.user_name,
        "role": request.role or None,
        "endsAt": request.ends_at.isoformat() if request.ends_at else None,
        "requester": request.requester,
        "requesterId": request.requester_id,
        "actor": word.actor,
        "actorId": word.actor_id,
        "reason": word.reason,
    }
    envelope = {
        "specversion": "1.0",
        "id": str(uuid4()),
        "source": f"tenantry/{word.source}",
        "type": topic,
        "subject": str(request.id),
        "time": datetime.now(UTC).isoformat(),
        "datacontenttype": "application/json",
        "topic": topic,
        "pubsubname": "pubsub",
        "data": data,
    }
    await tx.publish(topic, envelope, outside=True)
    return moved


async def end(tx: Tx, request: AccessRequest, why: str) -> None:
    """Cancels an undecided request, or has an approved one taken back. The caller must hold the row's lock."""
    if request.status in UNDECIDED:
        await emit(tx, request, EventType.CANCELLED, EventOrigin(REQUESTER, reason=why))
    elif request.status in RULES[EventType.COMPENSATE].before:
        await emit(tx, request, EventType.COMPENSATE, EventOrigin(REQUESTER, reason=why))


class Data(AnyCase):
    """The `data` of an incoming event."""

    request_id: UUID
    actor: str | None = Field(default=None, max_length=200)
    actor_id: str | None = Field(default=None, max_length=200)
    reason: str | None = Field(default=None, max_length=1000)

    @classmethod
    def _content(cls, given: Json) -> Json:
        given = envelopes.spelled_as(("requestId", "sagaId"), given)
        return given | {"requestId": given["sagaId"]} if "sagaId" in given and not given.get("requestId") else given


class CloudEvent(BaseModel):
    """An incoming event.

    Its `type` is not read, because Dapr gives every event the same one by default. The topic tells what happened.
    """

    id: str
    source: str = Field(max_length=200)
    data: Data


async def on_event(flow: Flow, happening: EventType, tx: Tx, message: Json) -> Receipt:
    """Handles an event from a participant that another service plays."""
    event = CloudEvent.model_validate(message | {"data": envelopes.data_of(message)})
    request = await store.load(tx.db, event.data.request_id, lock=True)
    if request.flow is not flow:
        raise Refused(f"That request is a {request.kind}.")
    seen = await store.events_of(tx.db, request.id)
    ranks = list(Status)
    ahead = min(map(ranks.index, RULES[happening].before)) > ranks.index(Status(request.status))
    if happening not in seen and ahead and request.status not in ENDED:
        raise NotYet  # topics are read side by side, so the event before it may be a moment behind
    word = EventOrigin(event.source, event.data.actor or "", event.data.reason or "", event.data.actor_id)
    if await _apply(tx, request, happening, word):
        return Receipt(f"{RULES[happening].title}: {request.what}.")
    return ignored("The request has had this event already.")


async def _apply(tx: Tx, request: AccessRequest, happening: EventType, word: EventOrigin) -> AccessRequest | None:
    """Applies an event to the request, and returns the result, or None for a repeat.

    Raises Refused for an illegal transition.
    """
    if happening in await store.events_of(tx.db, request.id):
        return None
    rule = RULES[happening]
    if request.status not in rule.before:
        raise Refused(f"A request that is {request.status} cannot take the event {request.flow.events[happening]}.")
    if happening is EventType.APPROVED and (not word.actor or request.is_from(word.actor, word.actor_id)):
        raise Refused("Nobody can approve their own request." if word.actor else "An approval must name its actor.")
    due_at = request.due_at if rule.after in UNDECIDED else request.ends_at if rule.after in IN_FORCE else None
    await tx.db.execute(
        sa.update(store.requests).where(store.requests.c.id == request.id).values(status=rule.after, due_at=due_at)
    )
    said = {"source": word.source, "actor": word.actor, "reason": word.reason}
    await tx.db.execute(sa.insert(store.events).values(request_id=request.id, happening=happening, **said))
    await tx.publish(REACT, {"request_id": str(request.id), "happening": happening, "reason": word.reason})
    for page in (request.id, request.tenant_id):
        await runs.announce(tx.db, page)
    return replace(request, status=rule.after, due_at=due_at)
