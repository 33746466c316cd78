"""Stripe's events about checkouts and subscriptions. Their signature stands in for a token."""

from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Annotated, Any
from uuid import UUID

from litestar import post
from litestar.exceptions import NotAuthorizedException
from pydantic import BaseModel, Field, ValidationError

from app.messaging.webhooks import is_signed_by_stripe
from app.saga.errors import Invalid, NotFound
from app.saga.running.engine import Tx
from app.tenants.invoicing import payments
from app.tenants.invoicing.payments import Result
from app.tenants.subscription import provider, status
from app.web.api.payments import Taken, uuid_in
from app.web.api.spec import OBJECT, TEXT, errors, takes
from app.web.http import Req, tenantry_of
from app.web.security import OPEN
from app.wording import listed

_PAYING = ("checkout.session.completed", "checkout.session.async_payment_succeeded")
_SETTLED = ("paid", "no_payment_required")
# Stripe's own lists. They are not ISO 4217's: ISK and UGX have two decimals here.
_DECIMALS = dict.fromkeys("BIF CLP DJF GNF JPY KMF KRW MGA PYG RWF VND VUV XAF XOF XPF".split(), 0)  # noqa: SIM905
_DECIMALS |= dict.fromkeys(("BHD", "JOD", "KWD", "OMR", "TND"), 3)

Id = Annotated[str, Field(pattern=r"^[!-~]{1,255}$")]


class Conversion(BaseModel):
    """Where the payer paid in a currency of their own."""

    amount_total: int = Field(ge=0, lt=10**12)
    source_currency: str = Field(pattern="^[A-Za-z]{3}$")


class AnySession(BaseModel):
    """One that only saves a card has neither an amount nor a currency."""

    payment_status: str = Field(pattern=r"^[!-~]{1,40}$")
    subscription: Id | None = None


class PaidSession(BaseModel):
    id: Id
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


class StripeSubscription(BaseModel):
    id: Id
    status: str
    metadata: dict[str, Any] | None = None


class SubscriptionData(BaseModel):
    object: StripeSubscription
    previous_attributes: dict[str, Any] | None = None


class SubscriptionEvent(BaseModel):
    id: Id
    created: int = Field(ge=0, lt=10**11)
    data: SubscriptionData


@post(
    "/webhooks/stripe",
    opt=OPEN,
    status_code=200,
    security=[{}],
    operation_class=takes(("type",), type=TEXT, data=OBJECT),
    responses=errors(413, 422),
)
async def stripe_webhook(request: Req) -> Taken:
    """Takes Stripe's events. One that is of no use here is ignored, or Stripe would send it for days."""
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
        async with tenantry.engine.transaction() as tx:
            if event.type.startswith("customer.subscription."):
                return Taken(await _take_subscription_event(tx, SubscriptionEvent.model_validate_json(body)))
            if event.checkout_id:
                return Taken(await _take_checkout_event(tx, event, event.checkout_id))
    except ValidationError as error:
        raise Invalid({"body": listed(error.errors())}) from None
    except NotFound:  # The checkout is not one of ours.
        pass
    return Taken(Result.IGNORED)


async def _take_checkout_event(tx: Tx, event: Event, checkout_id: UUID) -> Result:
    session = AnySession.model_validate(event.data["object"]) if event.type in _PAYING else None
    paid = PaidSession.model_validate(event.data["object"]) if session and session.payment_status == "paid" else None
    subscription = session.subscription if session and session.payment_status in _SETTLED else None
    if subscription and (
        result := await provider.take_checkout(tx, checkout_id, subscription, paid.money if paid else None)
    ):
        return result
    if paid:  # by its session and not its event, since two events can report one payment
        return (await payments.take_notice(tx, checkout_id, *paid.money, paid.id, keep=True))[0]
    await payments.note_other_event(tx, checkout_id, session.payment_status if session else event.type)
    return Result.IGNORED


async def _take_subscription_event(tx: Tx, sent: SubscriptionEvent) -> Result:
    subscription, before = sent.data.object, (sent.data.previous_attributes or {}).get("status")
    if (reported := status.named(subscription.status)) is None:
        return Result.IGNORED
    at, metadata = datetime.fromtimestamp(sent.created, UTC), subscription.metadata or {}
    tenant_id = await provider.tenant_named(tx.db, uuid_in(metadata, "tenant_id"), uuid_in(metadata, "checkout_id"))
    event = status.Event(subscription.id, sent.id, at, reported, status.named(before))
    return await provider.take_event(tx, event, tenant_id)


routes = [stripe_webhook]
