"""The payment provider's webhook. Its signature stands in for a token."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any, TypeVar
from uuid import UUID

from litestar import post
from litestar.exceptions import NotAuthorizedException
from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, ValidationError

from app.blueprint.section import as_text
from app.messaging.webhooks import is_signed
from app.saga.errors import Invalid, NotFound
from app.saga.run import Json
from app.saga.running.engine import Tx
from app.tenants.invoicing import payments
from app.tenants.subscription import provider, status
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, tenantry_of
from app.web.security import OPEN
from app.wording import capitalised, fault_of, place_of

PAID = "payment.succeeded"
# A notice without a type pays, unless its `status` is one of these.
UNPAID = frozenset(
    {"failed", "declined", "canceled", "cancelled", "expired", "pending", "processing", "unpaid", "refunded"}
)


class Checkout(BaseModel):
    checkout_id: UUID = Field(validation_alias=AliasChoices("checkout_id", "checkoutId"))


class Notice(Checkout):
    amount: Decimal = Field(max_digits=18, decimal_places=6)
    currency: str = Field(pattern="^[A-Za-z]{3}$")


class SubscriptionNotice(BaseModel):
    subscription_id: Annotated[str, BeforeValidator(as_text)] = Field(default="", pattern=r"^[!-~]{0,200}$")
    timestamp: datetime = Field(ge=datetime(2000, 1, 1, tzinfo=UTC), lt=datetime(5000, 1, 1, tzinfo=UTC))


Fields = TypeVar("Fields", bound=BaseModel)


@dataclass
class Taken:
    result: payments.Result


@post(
    "/webhooks/payment",
    opt=OPEN,
    status_code=200,
    security=[{}],
    operation_class=takes(("checkout_id", "amount", "currency"), checkout_id=TEXT, amount=TEXT, currency=TEXT),
    responses=errors(404, 413, 422),
)
async def payment_webhook(request: Req) -> Taken:
    """Reports a payment or a subscription's status, signed as in Standard Webhooks. The fields may be under `data`."""
    tenantry, body = tenantry_of(request), await request.body()
    secret = tenantry.settings.payment_webhook_secret
    if not (secret and is_signed(secret, body, dict(request.headers))):
        with suppress(Invalid):
            checkout_id = _read(Checkout, _parse(body)).checkout_id
            async with tenantry.engine.transaction() as tx:
                await payments.note_bad_signature(tx, checkout_id)
        raise NotAuthorizedException("The signature is wrong, or its timestamp is more than five minutes off.")
    sent = _parse(body)
    if _text(sent.get("type")).removeprefix("customer.").startswith("subscription."):
        async with tenantry.engine.transaction() as tx:
            return Taken(await _take_subscription_event(tx, sent, request.headers))
    if event := _other_event(sent):
        with suppress(Invalid):  # it is about no checkout
            checkout_id = _read(Checkout, sent).checkout_id
            async with tenantry.engine.transaction() as tx:
                await payments.note_other_event(tx, checkout_id, event)
        return Taken(payments.Result.IGNORED)
    notice, reference = _read(Notice, sent), request.headers["webhook-id"][:500]
    async with tenantry.engine.transaction() as tx:
        result, why = await payments.take_notice(
            tx, notice.checkout_id, notice.amount, notice.currency.upper(), reference
        )
    if result is payments.Result.REFUSED:
        raise Invalid({"amount": why})  # after the commit, so that the refusal shows on the run
    return Taken(result)


async def _take_subscription_event(tx: Tx, sent: Json, headers: Mapping[str, str]) -> payments.Result:
    data = sent["data"] if isinstance(sent.get("data"), dict) else sent
    if not data.keys() & {"tenant_id", "checkout_id", "checkoutId"}:
        return payments.Result.IGNORED
    if (reported := status.named(data.get("status") or _text(sent["type"]).rpartition(".")[2])) is None:
        raise Invalid({"status": f"Must be one of: {', '.join(status.Status)}."})
    ids = uuid_in(data, "tenant_id"), uuid_in(data, "checkout_id") or uuid_in(data, "checkoutId")
    if (tenant_id := await provider.tenant_named(tx.db, *ids)) is None:
        raise NotFound("There is no tenant or checkout with that id.")
    moment = sent.get("timestamp") or data.get("timestamp") or headers["webhook-timestamp"]
    notice = _read(SubscriptionNotice, {"timestamp": moment, "subscription_id": data.get("subscription_id") or ""})
    at = notice.timestamp if notice.timestamp.tzinfo else notice.timestamp.replace(tzinfo=UTC)
    # The tenant's id is part of the subscription's, since a provider need not give one.
    event = status.Event(f"{tenant_id}/{notice.subscription_id}", headers["webhook-id"][:500], at, reported)
    return await provider.take_event(tx, event, tenant_id)


def uuid_in(values: Json, name: str) -> UUID | None:
    with suppress(ValueError):
        return UUID(str(values.get(name)))
    return None


def _parse(body: bytes) -> Json:
    with suppress(ValueError, RecursionError):
        if isinstance(parsed := json.loads(body, parse_float=Decimal), dict):
            return parsed
    raise Invalid({"body": "Must be a JSON object."})


def _other_event(sent: Json) -> str | None:
    """Returns what the webhook reports, or None if that is a payment.

    The `type` inside `data` is not read, because it is often the payment method.
    """
    data = sent.get("data")
    reported = _text((data if isinstance(data, dict) else sent).get("status"))
    event = _text(sent.get("type"))
    return event if event not in ("", PAID) else reported if reported in UNPAID else None


def _text(value: Any) -> str:
    return "".join(c for c in str("" if value is None else value)[:80] if c.isprintable()).strip().lower()


def _read(fields: type[Fields], sent: Json) -> Fields:
    try:
        return fields.model_validate(sent.get("data", sent))
    except ValidationError as error:
        raise Invalid({place_of(each) or "body": capitalised(fault_of(each)) for each in error.errors()}) from None


routes = [payment_webhook]
