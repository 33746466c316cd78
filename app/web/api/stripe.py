"""Stripe's checkout events, for a Payment Link. Their signature stands in for a token."""

from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

from litestar import post
from litestar.exceptions import NotAuthorizedException
from pydantic import BaseModel, Field, ValidationError

from app.messaging.webhooks import is_signed_by_stripe
from app.saga.errors import Invalid, NotFound
from app.tenants.invoicing import payments
from app.tenants.invoicing.payments import Result
from app.web.api.payments import Taken
from app.web.api.spec import OBJECT, TEXT, errors, takes
from app.web.http import Req, tenantry_of
from app.web.security import OPEN
from app.wording import listed

_PAYING = ("checkout.session.completed", "checkout.session.async_payment_succeeded")
# Stripe's own lists. They are not ISO 4217's: ISK and UGX have two decimals here.
_DECIMALS = dict.fromkeys("BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF".split(), 0)  # noqa: SIM905
_DECIMALS |= dict.fromkeys(("BHD", "JOD", "KWD", "OMR", "TND"), 3)


class Conversion(BaseModel):
    """Where the payer paid in a currency of their own."""

    amount_total: int = Field(ge=0, lt=10**12)
    source_currency: str = Field(pattern="^[A-Za-z]{3}$")


class AnySession(BaseModel):
    """One that only saves a card has neither an amount nor a currency."""

    payment_status: str = Field(pattern=r"^[!-~]{1,40}$")


class PaidSession(BaseModel):
    id: str = Field(pattern=r"^[!-~]{1,255}$")
    amount_total: int = Field(ge=0, lt=10**12)
    currency: str = Field(pattern="^[A-Za-z]{3}$")
    currency_conversion: Conversion | None = None

    @property
    def money(self) -> tuple[Decimal, str]:
        ours = self.currency_conversion
        amount, currency = (ours.amount_total, ours.source_currency) if ours else (self.amount_total, self.currency)
        return Decimal(amount).scaleb(-_DECIMALS.get(currency.upper(), 2)), currency.upper()


class Event(BaseModel):
    type: str = Field(pattern=r"^[!-~]{1,200}$")
    data: dict[str, Any] = {}

    @property
    def checkout_id(self) -> UUID | None:
        with suppress(KeyError, TypeError, ValueError, AttributeError):
            return (
                UUID(self.data["object"]["client_reference_id"]) if self.type.startswith("checkout.session.") else None
            )
        return None


@post(
    "/webhooks/stripe",
    opt=OPEN,
    status_code=200,
    security=[{}],
    operation_class=takes(("type",), type=TEXT, data=OBJECT),
    responses=errors(413, 422),
)
async def stripe_webhook(request: Req) -> Taken:
    """Takes Stripe's events. One that is not about a checkout of ours is ignored, or Stripe would send it for days."""
    tenantry, body = tenantry_of(request), await request.body()
    secret = tenantry.settings.stripe_webhook_secret
    if not (secret and is_signed_by_stripe(secret, body, request.headers.get("stripe-signature", ""))):
        with suppress(ValidationError):
            if checkout_id := Event.model_validate_json(body).checkout_id:
                async with tenantry.engine.transaction() as tx:
                    await payments.note_bad_signature(tx, checkout_id)
        raise NotAuthorizedException("The signature is wrong, or its timestamp is more than five minutes off.")
    try:
        event = Event.model_validate_json(body)
        if (checkout_id := event.checkout_id) is None:
            return Taken(Result.IGNORED)
        status = AnySession.model_validate(event.data["object"]).payment_status if event.type in _PAYING else None
        session = PaidSession.model_validate(event.data["object"]) if status == "paid" else None
    except ValidationError as error:
        raise Invalid({"body": listed(error.errors())}) from None
    with suppress(NotFound):
        async with tenantry.engine.transaction() as tx:
            if session:
                # By its session and not its event, since two events can report one payment.
                return Taken((await payments.take_notice(tx, checkout_id, *session.money, session.id, keep=True))[0])
            await payments.note_other_event(tx, checkout_id, status or event.type)
    return Taken(Result.IGNORED)


routes = [stripe_webhook]
