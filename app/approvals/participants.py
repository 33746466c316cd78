"""What each participant does when an event comes. One that another service plays does nothing here."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from uuid import UUID

from app.approvals import events, identity, store
from app.approvals.events import EventOrigin, emit
from app.approvals.flows import APPROVAL, B2B_ACCESS, FLOWS, IDENTITY, REQUESTER, RULES, EventType, Status
from app.approvals.store import AccessRequest
from app.messaging.brokers.base import Reading
from app.messaging.smtp import OutgoingEmail
from app.saga.deciding.events import Recalled
from app.saga.delivery import inbox
from app.saga.delivery.inbox import Handler, Receipt
from app.saga.run import Json
from app.saga.running.engine import Engine, Tx
from app.saga.status import UNDOING
from app.saga.storage import run_store as runs
from app.saga.storage.outgoing import Message, Route
from app.tenants import records
from app.tenants.spec import ADOPTED_REALM

MAIL = "tenantry.access.mail"
_H = EventType
_REACTS_TO = {APPROVAL: (_H.REQUESTED, _H.REVOKED), IDENTITY: (_H.APPROVED, _H.COMPENSATE)}
_NEWS = {_H.REJECTED: "was rejected", _H.PROVISIONED: "is approved and in force", _H.CANCELLED: "has ended"}


@dataclass(frozen=True)
class Participants:
    """Connects the participants that Tenantry plays to the outbox, and the outside ones to the broker."""

    engine: Engine
    outside: Collection[str]
    console_url: str

    def routes(self) -> dict[str, Route]:
        return {
            events.REACT: inbox.route_to(self.engine, self._react),
            identity.RUN_CHANGED: inbox.route_to(self.engine, identity.on_run_changed),
            MAIL: self._mail,
        }

    def subscriptions(self) -> dict[str, Handler]:
        """Returns a handler for each topic to read from the broker: only those that outside participants may send."""
        return {
            flow.topic(happening): partial(events.on_event, flow, happening)
            for flow in FLOWS.values()
            for happening in flow.events
            if set(RULES[happening].senders) & set(self.outside)
        }

    def readings(self) -> dict[str, Reading]:
        """Returns a separate queue for each topic that an outside participant reacts to.

        The topic's own queue is left to that participant.
        """
        theirs = [
            (flow, happening) for name in self.outside for flow in FLOWS.values() for happening in _REACTS_TO[name]
        ]
        return {flow.topic(each): Reading(queue=f"tenantry.{flow.topic(each)}") for flow, each in theirs}

    async def _react(self, tx: Tx, message: Json) -> Receipt:
        request = await store.load(tx.db, UUID(message["request_id"]), lock=True)
        happening = EventType(message["happening"])
        for name, react in ((REQUESTER, _as_requester), (APPROVAL, _as_approval), (IDENTITY, _as_identity)):
            if name not in self.outside:
                await react(tx, request, happening)
        return Receipt(f"Participants saw {request.flow.events[happening]}.")

    async def _mail(self, message: Message) -> None:
        async with self.engine.db.connect() as db:
            request = await store.load(db, UUID(message.payload["request_id"]))
            history = await store.events_of(db, request.id)
        happening = EventType(message.payload["happening"])
        why = history.get(_H.COMPENSATE) if happening is _H.CANCELLED else None
        subject = f"Your request for {request.what} {_NEWS[happening]}"
        left = history[_H.REVOKED].reason if why and _H.REVOKED in history else ""
        parts = [f"{subject}.", (why or history[happening]).reason, left, f"{self.console_url}/access/{request.id}"]
        email = OutgoingEmail(
            f"access.{request.id}.{happening}", request.requester_email, subject, "\n\n".join(filter(None, parts))
        )
        await self.engine.services.mail(email).ensure()


async def _as_requester(tx: Tx, request: AccessRequest, happening: EventType) -> None:
    is_guest = request.flow is B2B_ACCESS
    if happening is _H.PROVISIONED and is_guest and request.status == Status.PROVISIONED:
        await emit(tx, request, _H.GRANTED, EventOrigin(REQUESTER))
    elif happening is (_H.APPROVAL_CANCELLED if is_guest else _H.REVOKED):
        await emit(tx, request, _H.CANCELLED, EventOrigin(REQUESTER))
    if happening is _H.REVOKED and is_guest and _H.PROVISIONED in await store.events_of(tx.db, request.id):
        await _end_roles_of(tx, request)
    if happening in _NEWS:
        await tx.publish(MAIL, {"request_id": str(request.id), "happening": happening})


async def _end_roles_of(tx: Tx, guest: AccessRequest) -> None:
    """Ends the requests for roles of a guest whose account is gone. The account may have had another address too."""
    account_id = await _account_of(tx, guest)
    for request_id in await store.open_in(tx.db, guest.tenant_id):
        other = await store.load(tx.db, request_id)
        if other.flow is B2B_ACCESS:
            continue
        granted_to = await _account_of(tx, other)
        if granted_to == account_id if granted_to else other.user_email == guest.user_email:
            why = "The guest’s access has ended, and their account with it."
            await events.end(tx, await store.load(tx.db, request_id, lock=True), why)


async def _account_of(tx: Tx, request: AccessRequest) -> str | None:
    run = await runs.find(tx.db, request.kind, str(request.id))
    return run.state.get("account_id") if run else None


async def _as_approval(tx: Tx, request: AccessRequest, happening: EventType) -> None:
    if happening is _H.REQUESTED and request.status == Status.PENDING:
        await emit(tx, request, _H.INITIATED, EventOrigin(APPROVAL))
    elif happening is _H.REVOKED and request.flow is B2B_ACCESS:
        await emit(tx, request, _H.APPROVAL_CANCELLED, EventOrigin(APPROVAL))


async def _as_identity(tx: Tx, request: AccessRequest, happening: EventType) -> None:
    if happening is _H.APPROVED and request.status == Status.APPROVED:
        names = ("subdomain", "user_email", "user_name", "role")
        state = {name: getattr(request, name) for name in names}
        state |= {"request_id": str(request.id), "tenant_id": str(request.tenant_id)}
        tenant = await records.by_id(tx.db, request.tenant_id)
        state["cell"] = tenant.cell
        if tenant.realm != tenant.subdomain:
            state[ADOPTED_REALM] = tenant.realm
        await tx.start(request.kind, str(request.id), state, subject=request.subdomain, tenant_id=request.tenant_id)
    elif happening is _H.COMPENSATE:
        run = await runs.find(tx.db, request.kind, str(request.id))
        if run is None:
            await emit(tx, request, _H.REVOKED, EventOrigin(IDENTITY))
        elif (run := await tx.lock(run.id)).status not in UNDOING:
            await tx.apply(run, Recalled())
