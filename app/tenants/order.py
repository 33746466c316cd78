"""An order for a tenant, and the one validation that the form and the API share."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

from app import parsing
from app.blueprint.fields import CELL, OwnField
from app.blueprint.fields import LABELS as LABELS
from app.blueprint.model import Blueprint
from app.saga.errors import Invalid
from app.tenants.platform import OPERATORS_REALM, OWNERS_REALM
from app.tenants.realm_variables import too_long

# The last four are addresses in the console and the API.
ALWAYS_RESERVED = frozenset({"master", "www", OWNERS_REALM, OPERATORS_REALM, "new", "import", "migrate", "adopt"})


@dataclass(frozen=True)
class Order:
    """The validated details of an order for a tenant."""

    subdomain: str
    company_name_en: str
    owner_name: str
    owner_email: str
    company_name_ar: str | None = None
    branch_name_en: str | None = None
    branch_name_ar: str | None = None
    phone: str | None = None
    package: str | None = None
    payment: str = "offline"
    language: str | None = None
    cell: str | None = None  # on a tenant's record, the one that it was given
    own_fields: dict[str, str] = field(default_factory=dict, hash=False)

    def flat(self) -> dict[str, str | None]:
        """Returns the order as it is typed, with the company's own fields beside the built-in ones."""
        return {each.name: getattr(self, each.name) for each in fields(Order)[:-1]} | self.own_fields

    def with_defaults(self, blueprint: Blueprint) -> "Order":
        """Returns the order with the default of each own field for which it has no value."""
        return replace(self, own_fields=blueprint.defaults | self.own_fields)

    def is_repeated_by(self, other: "Order") -> bool:
        return not self.differences_from(other)

    def differences_from(self, other: "Order") -> list[str]:
        """Returns the names of the fields in which another order differs. One that names no cell takes any."""
        ours, theirs = self.flat(), replace(other, cell=other.cell or self.cell).flat()
        return [name for name in ours | theirs if ours.get(name) != theirs.get(name)]


REQUIRED = ("subdomain", "company_name_en", "owner_name", "owner_email")


def required_in(blueprint: Blueprint) -> tuple[str, ...]:
    return *REQUIRED, *(each.name for each in blueprint.fields if each.required and not each.default)


def parse_order(given: Mapping[str, Any], blueprint: Blueprint) -> Order:
    """Validates an order. Raises Invalid with a sentence for every field at fault."""
    values, errors = parse_fields(given, blueprint)
    if errors:
        raise Invalid(errors)
    own = {each.name: values.pop(each.name) for each in blueprint.fields if each.name in values}
    return Order(**values, own_fields=own).with_defaults(blueprint)


def parse_fields(given: Mapping[str, Any], blueprint: Blueprint) -> tuple[dict[str, str], dict[str, str]]:
    """Returns the valid values, and the errors of the other fields."""
    given = _as_typed(given)
    values, errors = parsing.fields(
        blueprint.labels | CELL, partial(parse_field, blueprint=blueprint), given, "a tenant"
    )
    return {name: value for name, value in values.items() if value}, errors | too_long(blueprint, values)


def _as_typed(given: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the input as flat fields, without those that have their default values.

    So an `Order`'s own attributes can be submitted again, even those of parts that are turned off.
    """
    unsaid = {each.name: each.default for each in fields(Order)}
    typed = {name: value for name, value in given.items() if name not in unsaid or value != unsaid[name]}
    return typed.pop("own_fields") | typed if isinstance(typed.get("own_fields"), dict) else typed


def parse_field(name: str, given: object, blueprint: Blueprint) -> str | None:
    """Parses one field, or raises ValueError. Returns None for an optional field that is empty."""
    # An address may come with a name in front of it.
    text = parsing.line(given, parsing.LONGEST_NAME + (parsing.LONGEST_EMAIL if name == "owner_email" else 0))
    if not text and name not in required_in(blueprint):
        return None
    parsing.required(text)
    parsers: dict[str, Callable[[], str]] = {
        "subdomain": lambda: _subdomain(text, blueprint),
        "owner_email": lambda: parsing.email(text),
        "phone": lambda: parsing.phone(text, blueprint.phone_region),
        "package": lambda: _choice(text, {key: each.title for key, each in blueprint.packages.items()}),
        "payment": lambda: _choice(text, {"offline": "offline", "online": "online"}),
        "language": lambda: _choice(text, blueprint.mail.language_names),
        "cell": lambda: _choice(text, {name: name for name in blueprint.cells}),
        **{each.name: partial(_own, text, each) for each in blueprint.fields},
    }
    return parsers[name]() if name in parsers else text


def _own(text: str, own: OwnField) -> str:
    if own.pattern and not re.fullmatch(own.pattern, text):
        raise ValueError(f"Is not in the right form. {own.hint or f'It must match {own.pattern}'}")
    return _choice(text, {each: each for each in own.choices}) if own.choices else text


def _subdomain(text: str, blueprint: Blueprint) -> str:
    label = parsing.dns_label(text)
    if label in ALWAYS_RESERVED or label in blueprint.reserved:
        raise ValueError(f"“{label}” is reserved. Choose another subdomain.")
    return label


def _choice(text: str, titles: dict[str, str]) -> str:
    known = {parsing.code(title): key for key, title in titles.items()} | {parsing.code(key): key for key in titles}
    if parsing.code(text) not in known:
        raise ValueError(
            f"Must be one of: {', '.join(titles)}." if titles else "The blueprint offers nothing to choose from."
        )
    return known[parsing.code(text)]
