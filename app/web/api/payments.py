"""The payment provider's webhook. Its signature stands in for a token."""

import json
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from uuid import UUID

from litestar import post
from litestar.exceptions import NotAuthorizedException
from pydantic import AliasChoices, BaseModel, Field, ValidationError

from app.messaging.webhooks import is_signed
from app.saga.errors import Invalid
from app.tenants import payments
from app.web.api.spec import TEXT, errors, takes
from app.web.http import Req, tenantry_of
from app.web.security import OPEN
from app.wording import capitalised, fault_of, place_of


class Notice(BaseModel):
    checkout_id: UUID = Field(validation_alias=AliasChoices("checkout_id", "checkoutId"))
    amount: Decimal = Field(max_digits=18, decimal_places=6)
    currency: str = Field(pattern="^[A-Za-z]{3}$")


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
    """Reports a payment, signed as in Standard Webhooks. The fields may also stand under `data`."""
    tenantry, body = tenantry_of(request), await request.body()
    secret = tenantry.settings.payment_webhook_secret
    if not (secret and is_signed(secret, body, dict(request.headers))):
        with suppress(Invalid):
            checkout_id = _read(body).checkout_id
            async with tenantry.engine.transaction() as tx:
                await payments.note_bad_signature(tx, checkout_id)
        raise NotAuthorizedException("The signature is wrong, or its timestamp is more than five minutes off.")
    notice = _read(body)
    async with tenantry.engine.transaction() as tx:
        result, why = await payments.take_notice(tx, notice.checkout_id, notice.amount, notice.currency.upper())
    if result is payments.Result.REFUSED:
        raise Invalid({"amount": why})  # after the commit, so that the refusal shows on the run
    return Taken(result)


def _read(body: bytes) -> Notice:
    try:
        parsed = json.loads(body, parse_float=Decimal)
        return Notice.model_validate(parsed.get("data", parsed))
    except ValidationError as error:
        raise Invalid({place_of(each) or "body": capitalised(fault_of(each)) for each in error.errors()}) from None
    except (ValueError, AttributeError, RecursionError):
        raise Invalid({"body": "Must be a JSON object."}) from None


routes = [payment_webhook]
