"""What people do with requests: make, decide, withdraw and revoke them. This module also expires them."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Any
from uuid import UUID

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from app import parsing
from app.approvals import store
from app.approvals.events import EventOrigin, emit, end
from app.approvals.flows import (
    APPROVAL,
    B2B_ACCESS,
    FLOWS,
    IDENTITY,
    IN_FORCE,
    REQUESTER,
    RULES,
    UNDECIDED,
    EventType,
    Status,
)
from app.approvals.store import AccessRequest
from app.keycloak.users import User
from app.saga.delivery.inbox import Receipt
from app.saga.errors import Invalid, Refused, StepError
from app.saga.run import Json
from app.saga.running.engine import Engine, Tx
from app.saga.storage import audit
from app.tenants import lifecycle, records
from app.tenants.provision.existing import ExistingTenant
from app.tenants.spec import NO_MAIL, Stage

FIELDS = ("kind", "subdomain", "user_email", "user_name", "role", "ends_on", "reason", "requester_email")
ACTIONS = {
    "approve": EventType.APPROVED,
    "reject": EventType.REJECTED,
    "withdraw": EventType.CANCELLED,
    "revoke": EventType.COMPENSATE,
}
DECIDE_WITHIN = timedelta(days=7)
_LOOKUP_SECONDS = 5
_DELETED = "Its tenant has been deleted."


async def submit(
    engine: Engine,
    given: Mapping[str, Any],
    requester: str,
    requester_id: str | None = None,
    outside: Collection[str] = (),
) -> AccessRequest:
    values = _parse(given, engine.services.blueprint.realm.all_roles)
    if IDENTITY not in outside:
        await _check_account(engine, values)
    async with engine.transaction() as tx:
        tenant = await records.find(tx.db, subdomain=values["subdomain"], released_at=None)
        if tenant is None or (await lifecycle.lock(tx.db, tenant.id)).stage is not Stage.ACTIVE:
            raise Invalid({"subdomain": "There is no active tenant of this name."})
        if tenant.spec.is_sandbox:
            raise Invalid({"subdomain": f"{NO_MAIL} Give the access in Keycloak instead."})
        ends_at = values.pop("ends_on") or None
        due_at = sa.func.least(sa.func.now() + DECIDE_WITHIN, ends_at)
        row = values | {"tenant_id": tenant.id, "requester": requester, "status": Status.PENDING, "ends_at": ends_at}
        new = insert(store.requests).values(**row, due_at=due_at, requester_id=requester_id).on_conflict_do_nothing()
        request_id = await tx.db.scalar(new.returning(store.requests.c.id))
        if request_id is None:
            raise Invalid({"user_email": "The same access has already been requested, or is in force."})
        request = await store.load(tx.db, request_id)
        await audit.record(tx.db, requester, "request-access", request.what, request.reason, tenant_id=tenant.id)
        return await emit(
            tx, request, EventType.REQUESTED, EventOrigin(REQUESTER, requester, request.reason, requester_id)
        )


async def _check_account(engine: Engine, values: Mapping[str, Any]) -> None:
    """Refuses a role for someone without an account, and guest access for someone who has one.

    If Keycloak cannot be asked, the request is accepted. Its run checks again after the approval.
    """
    async with engine.db.connect() as db:
        tenant = await records.find(db, subdomain=values["subdomain"], released_at=None)
    if tenant is None or tenant.stage is not Stage.ACTIVE:
        return
    t, email = await ExistingTenant.load(engine, tenant.spec), values["user_email"]
    try:
        async with asyncio.timeout(_LOOKUP_SECONDS):
            await t.own_realm.existing()
            account = await User(t.realm, email, "").by_address()
    except (StepError, TimeoutError):
        return
    is_guest = values["kind"] == B2B_ACCESS.name
    if account is None and not is_guest:
        problem = f"{email} has no account in {tenant.subdomain}. Check the address, or request guest access instead."
        raise Invalid({"user_email": problem})
    if account and is_guest:
        raise Invalid({"user_email": f"{email} already has an account in {tenant.subdomain}. Request a role instead."})


def offered(request: AccessRequest) -> list[str]:
    """Returns the actions that the request's status allows."""
    return [
        a for a, then in ACTIONS.items() if request.status in (UNDECIDED if a == "withdraw" else RULES[then].before)
    ]


def why_not(
    request: AccessRequest, action: str, actor: str, outside: Collection[str], actor_id: str | None = None
) -> str | None:
    if action not in offered(request):
        return f"Cannot {action} a request that is {request.status}."
    if action in ("approve", "reject") and APPROVAL in outside:
        return "Another service decides requests here."
    if action == "approve" and request.is_from(actor, actor_id):
        return "Nobody can approve their own request."
    if action == "withdraw" and not request.is_from(actor, actor_id):
        return "Only the requester can withdraw it."
    return None


async def act(
    engine: Engine, request_id: UUID, action: str, word: EventOrigin, outside: Collection[str]
) -> AccessRequest:
    async with engine.transaction() as tx:
        request = await store.load(tx.db, request_id, lock=True)
        if reason := why_not(request, action, word.actor, outside, word.actor_id):
            raise Refused(reason)
        if action == "approve":
            tenant = await records.by_id(tx.db, request.tenant_id)
            if reason := lifecycle.why_wrong_stage(tenant, [Stage.ACTIVE]):
                raise Refused(reason)
        await audit.record(tx.db, word.actor, action, request.what, word.reason, tenant_id=request.tenant_id)
        return await emit(tx, request, ACTIONS[action], word)


def word_for(action: str, actor: str, reason: str, actor_id: str | None = None) -> EventOrigin:
    return EventOrigin(RULES[ACTIONS[action]].senders[0], actor, reason, actor_id)


async def expire_due(engine: Engine) -> None:
    async with engine.db.connect() as db:
        due = await store.due(db)
    for request_id in due:
        async with engine.transaction() as tx:
            request = await store.load(tx.db, request_id, lock=True)
            if request_id not in await store.due(tx.db):  # it moved while we waited for its lock
                continue
            tenant = await records.by_id(tx.db, request.tenant_id)
            late = (
                "Its end date has passed." if request.status in IN_FORCE else "Nobody approved or rejected it in time."
            )
            await end(tx, request, _DELETED if tenant.released_at else late)


async def on_tenant_deleted(tx: Tx, message: Json) -> Receipt:
    for request_id in await store.open_in(tx.db, UUID(message["tenant_id"])):
        await end(tx, await store.load(tx.db, request_id, lock=True), _DELETED)
    return Receipt("Ended the tenant’s requests for access.")


def _parse(given: Mapping[str, Any], roles: Collection[str]) -> dict[str, Any]:
    is_guest = given.get("kind") == B2B_ACCESS.name
    optional = {"role"} if is_guest else {"user_name", "ends_on"}
    parsers: dict[str, Callable[[str], Any]] = {
        "kind": lambda text: _one_of(text, FLOWS),
        "subdomain": parsing.dns_label,
        "user_email": parsing.email,
        "requester_email": parsing.email,
        "role": lambda text: _one_of(text, roles),
        "ends_on": _end_of_day,
    }

    def parse(name: str, value: object) -> Any:
        text = parsing.paragraph(value) if name == "reason" else parsing.line(value, 254)
        return "" if name in optional and not text else parsers.get(name, str)(parsing.required(text))

    values, errors = parsing.fields(FIELDS, parse, given, "a request")
    if errors:
        raise Invalid(errors)
    return values


def _one_of(text: str, options: Collection[str]) -> str:
    if text not in options:
        raise ValueError(f"Must be one of: {', '.join(options)}.")
    return text


def _end_of_day(text: str) -> datetime:
    try:
        end = datetime.combine(date.fromisoformat(parsing.code(text)), time(23, 59, 59), UTC)
    except ValueError:
        raise ValueError("Must be a date such as 2027-03-31.") from None
    if end < datetime.now(UTC):
        raise ValueError("Has passed already.")
    return end
