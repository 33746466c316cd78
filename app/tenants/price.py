"""What an order costs. The quote is fixed at intake, so that a later change of prices does not touch it."""

from decimal import ROUND_HALF_UP, Decimal

from babel.numbers import format_currency, get_currency_precision
from pydantic import BaseModel

from app.blueprint.model import Blueprint

PACKAGE_SUFFIX = " package"  # follows the package's title in the description of its line


class Line(BaseModel):
    """A line of a quote, with its net amount and its VAT."""

    description: str
    net: Decimal
    vat: Decimal


class Quote(BaseModel):
    """The price of an order or of a change of package."""

    currency: str
    vat_percent: Decimal
    setup: Line | None  # none for a later change of package
    package: Line | None

    @property
    def lines(self) -> list[Line]:
        return [line for line in (self.setup, self.package) if line]

    @property
    def vat(self) -> Decimal:
        return sum((line.vat for line in self.lines), Decimal())

    @property
    def total(self) -> Decimal:
        return sum((line.net + line.vat for line in self.lines), Decimal())


def quote(blueprint: Blueprint, package: str | None) -> Quote:
    billing = blueprint.billing

    def line(description: str, price: Decimal) -> Line:
        net = rounded(price, billing.currency)
        return Line(description=description, net=net, vat=rounded(net * billing.vat_percent / 100, billing.currency))

    chosen = blueprint.packages[package] if package else None
    return Quote(
        currency=billing.currency,
        vat_percent=billing.vat_percent,
        setup=line("Set-up fee", billing.setup_fee),
        package=line(chosen.title + PACKAGE_SUFFIX, chosen.price) if chosen else None,
    )


def rounded(amount: Decimal, currency: str) -> Decimal:
    return amount.quantize(Decimal(10) ** -get_currency_precision(currency), ROUND_HALF_UP)


def money(amount: Decimal, currency: str) -> str:
    return format_currency(amount, currency, "#,##0.00 ¤¤", locale="en")
