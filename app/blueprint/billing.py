"""The blueprint's sections for prices, trials and subscriptions.

A key with `exclude` changes nothing in a tenant's realm or database, so it is not part of the blueprint's digest.
"""

from decimal import Decimal
from typing import Annotated

from babel.numbers import is_currency
from pydantic import Field, field_validator

from app.blueprint.section import Section, Span, Text, an_address

Money = Annotated[Decimal, Field(ge=0, max_digits=12, decimal_places=3)]
Days = Annotated[float, Field(ge=0, le=36500)]
PaymentUrl = Annotated[str, an_address("checkout_id")]


class Package(Section):
    """A package that a tenant can order."""

    title: Text
    price: Money
    trial_days: Span | None = Field(default=None, exclude=True)
    payment_url: PaymentUrl | None = Field(default=None, exclude=True)
    change_payment_url: PaymentUrl | None = Field(default=None, exclude=True)  # for an invoice without the setup fee


class Billing(Section):
    """The blueprint's section for prices and invoices."""

    currency: str = "SAR"
    vat_percent: Decimal = Field(default=Decimal(), ge=0, le=100, decimal_places=2)
    setup_fee: Money = Decimal()
    pay_within_days: Span = 14
    payment_url: PaymentUrl = "https://pay.{base_domain}/checkout/{checkout_id}"

    @field_validator("currency")
    @classmethod
    def _known(cls, value: str) -> str:
        if not is_currency(value.upper()):
            raise ValueError("must be an ISO 4217 code, such as SAR")
        return value.upper()

    def payment_url_for(self, package: Package | None, is_first: bool) -> str:
        """Returns the link for the invoice of an order, or of a later change to this package."""
        if package is None:
            return self.payment_url
        costs_the_same = is_first or not self.setup_fee
        for_a_change = None if is_first else package.change_payment_url
        return for_a_change or (package.payment_url if costs_the_same else None) or self.payment_url

    def notices_for(self, packages: dict[str, Package]) -> list[str]:
        """Names the invoices of different amounts that share a Stripe Payment Link, which has one fixed price."""
        by_link: dict[str, dict[Decimal, str]] = {}
        for name, package in packages.items():
            for is_first, what in ((True, f"an order for {name}"), (False, f"a change to {name}")):
                amount = package.price + (self.setup_fee if is_first else 0)
                by_link.setdefault(self.payment_url_for(package, is_first), {}).setdefault(amount, what)
        return [
            f"One Stripe link is used for different amounts: {', '.join(uses.values())}. "
            "Give each package a payment_url, and a change_payment_url if there is a setup fee."
            for link, uses in by_link.items()
            if link.startswith("https://buy.stripe.com/") and len(uses) > 1
        ]


class Trials(Section):
    """The blueprint's section for what happens around the end of a trial."""

    remind_days_before: Days = 3
    offboard_after_days: Days | None = None  # without it, the tenant stays suspended


class Subscriptions(Section):
    """The blueprint's section for subscriptions that a payment provider runs."""

    grace_days: Days = 7
    portal_url: Annotated[str, an_address()] | None = None  # where a customer updates their payment method
