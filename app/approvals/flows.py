"""The two flows: their events, who sends each, and which may follow which."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """The status of an access request."""

    PENDING = "PENDING"
    APPROVAL_REQUESTED = "APPROVAL_REQUESTED"
    APPROVED = "APPROVED"
    REJECTED = "REJECTED"
    PROVISIONED = "PROVISIONED"
    GRANTED = "GRANTED"
    COMPENSATING = "COMPENSATING"
    CANCELLED = "CANCELLED"


class EventType(StrEnum):
    """A type of event in the life of an access request."""

    REQUESTED = "requested"
    INITIATED = "initiated"
    APPROVED = "approved"
    REJECTED = "rejected"
    PROVISIONED = "provisioned"
    GRANTED = "granted"
    COMPENSATE = "compensate"
    REVOKED = "revoked"
    APPROVAL_CANCELLED = "approval_cancelled"
    CANCELLED = "cancelled"


REQUESTER, APPROVAL, IDENTITY = "requester", "approval", "identity"
_H, _S = EventType, Status

UNDECIDED = (_S.PENDING, _S.APPROVAL_REQUESTED)
IN_FORCE = (_S.PROVISIONED, _S.GRANTED)
ENDED = (_S.REJECTED, _S.CANCELLED)


@dataclass(frozen=True)
class Transition:
    """A state transition: who may send an event, in which statuses, and the status that follows."""

    senders: tuple[str, ...]
    before: tuple[Status, ...]
    after: Status
    title: str


RULES = {
    _H.REQUESTED: Transition((REQUESTER,), (_S.PENDING,), _S.PENDING, "Requested"),
    _H.INITIATED: Transition((APPROVAL,), (_S.PENDING,), _S.APPROVAL_REQUESTED, "Sent for approval"),
    _H.APPROVED: Transition((APPROVAL,), (_S.APPROVAL_REQUESTED,), _S.APPROVED, "Approved"),
    _H.REJECTED: Transition((APPROVAL,), (_S.APPROVAL_REQUESTED,), _S.REJECTED, "Rejected"),
    _H.PROVISIONED: Transition((IDENTITY,), (_S.APPROVED,), _S.PROVISIONED, "Set up in Keycloak"),
    _H.GRANTED: Transition((REQUESTER,), (_S.PROVISIONED,), _S.GRANTED, "Access granted"),
    _H.COMPENSATE: Transition((REQUESTER, IDENTITY), (_S.APPROVED, *IN_FORCE), _S.COMPENSATING, "To be taken back"),
    _H.REVOKED: Transition((IDENTITY,), (_S.COMPENSATING,), _S.COMPENSATING, "Grant ended"),
    _H.APPROVAL_CANCELLED: Transition((APPROVAL,), (_S.COMPENSATING,), _S.COMPENSATING, "Approval cancelled"),
    _H.CANCELLED: Transition((REQUESTER,), (*UNDECIDED, _S.COMPENSATING), _S.CANCELLED, "Cancelled"),
}


@dataclass(frozen=True)
class Flow:
    """A kind of access request, with the names of its events."""

    name: str
    title: str
    prefix: str
    events: Mapping[EventType, str]

    def topic(self, happening: EventType) -> str:
        return self.prefix + self.events[happening]


ROLE_PROMOTION = Flow(
    "role-promotion",
    "Role promotion",
    "ums.iga.promotion-request.",
    {
        _H.REQUESTED: "submitted",
        _H.INITIATED: "approval-initiated",
        _H.APPROVED: "approved",
        _H.REJECTED: "rejected",
        _H.PROVISIONED: "executed",
        _H.COMPENSATE: "compensation-requested",
        _H.REVOKED: "revoked",
        _H.CANCELLED: "cancelled",
    },
)
B2B_ACCESS = Flow(
    "b2b-access",
    "Guest access",
    "ums.iga.b2b-access.",
    {
        _H.REQUESTED: "AccessRequested",
        _H.INITIATED: "ApprovalInitiated",
        _H.APPROVED: "AccessApproved",
        _H.REJECTED: "AccessRejected",
        _H.PROVISIONED: "AccountProvisioned",
        _H.GRANTED: "AccessGranted",
        _H.COMPENSATE: "CompensationRequested",
        _H.REVOKED: "AccountRevoked",
        _H.APPROVAL_CANCELLED: "ApprovalCancelled",
        _H.CANCELLED: "AccessCancelled",
    },
)
FLOWS = {flow.name: flow for flow in (ROLE_PROMOTION, B2B_ACCESS)}
