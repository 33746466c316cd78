"""Turns what people type or paste into clean values. Each parser raises ValueError with a sentence."""

import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import phonenumbers
from email_validator import EmailNotValidError, validate_email

from app.saga.errors import Invalid

T = TypeVar("T")

LONGEST_NAME = 200
LONGEST_EMAIL = 254

# The soft hyphen, zero-width characters, direction marks and the byte-order mark, as a character class.
_INVISIBLE = r"\u00ad\u061c\u200b-\u200f\u202a-\u202e\u2060\u2066-\u2069\ufeff"
_EDGES = re.compile(rf"^[\s{_INVISIBLE}]+|[\s{_INVISIBLE}]+$")
_DNS_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]*[a-z0-9])?")
_PASTED = re.compile(r"[^<>]*<([^<>]+)>[,;]?")


def field(name: str, parse: Callable[[Any], T], given: Mapping[str, Any]) -> T:
    """Parses one of the given values. Its error becomes an Invalid."""
    try:
        return parse(given.get(name))
    except ValueError as error:
        raise Invalid({name: str(error)}) from None


def fields(
    names: Collection[str], parse: Callable[[str, Any], T], given: Mapping[str, Any], of: str
) -> tuple[dict[str, T], dict[str, str]]:
    """Parses several fields, and returns the good values and the errors of the rest.

    `of` completes “Is not a field of …”.
    """
    unknown = [name for name in given if name not in names][:10]
    values, errors = {}, {repr(name[:50])[1:-1]: f"Is not a field of {of}." for name in unknown}
    for name in names:
        try:
            values[name] = parse(name, given.get(name))
        except ValueError as error:
            errors[name] = str(error)
    return values, errors


def required(text: str) -> str:
    if not text:
        raise ValueError("Is required.")
    return text


def line(value: object, longest: int = LONGEST_NAME) -> str:
    """Parses one line of text, and keeps it as typed but for the blanks and invisible marks around it."""
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("Must be text.")
    text = str(value)
    if len(text) <= longest + 1000:  # anything longer is refused unread
        if any(unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") for c in text.replace("\t", " ")):
            raise ValueError("Must be one line, without line breaks, NUL or other control characters.")
        text = _EDGES.sub("", text).replace("\t", " ")
    if len(text) > longest:
        raise ValueError(f"Must be at most {longest} characters.")
    return text


def paragraph(value: object, longest: int = 1000) -> str:
    """Like `line`, but line breaks are kept."""
    if not isinstance(value, str):
        return line(value, longest)
    if len(value.strip()) > longest:
        raise ValueError(f"Must be at most {longest} characters.")
    return "\n".join(line(each, longest) for each in value.strip().splitlines())


def code(text: str) -> str:
    """Normalises a value that machines read: no invisible marks, no wide letters, Western digits, lower case."""
    plain = unicodedata.normalize("NFKC", re.sub(f"[{_INVISIBLE}]", "", text))
    return "".join(str(unicodedata.decimal(c, c)) for c in plain).lower()


def dns_label(text: str) -> str:
    label = code(text)
    if len(label) > 63:
        raise ValueError("Must be at most 63 characters.")
    if not _DNS_LABEL.fullmatch(label):
        raise ValueError("Use only the letters a–z, digits and hyphens, with no hyphen at either end.")
    return label


def email(text: str) -> str:
    address = code(text).replace("’", "'")  # as word processors and phones write an apostrophe
    if pasted := _PASTED.fullmatch(address):
        address = pasted[1].strip()
    try:
        valid = validate_email(
            address.removeprefix("mailto:"),
            allow_smtputf8=False,  # Keycloak takes no other letters before the @
            check_deliverability=False,
            test_environment=True,
            strict=True,
        )
    except EmailNotValidError as error:
        raise ValueError(str(error)) from None
    return valid.ascii_email or valid.normalized


def phone(text: str, region: str, must_exist: bool = False) -> str:
    """Parses a phone number, and returns it in E.164."""
    digits = re.sub(r"^(\(?)00", r"\1+", code(text))
    problem = ValueError("Is not a phone number. For another country, start with + or 00 and its code.")
    try:
        number = phonenumbers.parse(digits, region)
    except phonenumbers.NumberParseException:
        raise problem from None
    # Without a country code we have guessed one, so the number must really fit that country.
    fits = phonenumbers.is_possible_number if "+" in digits and not must_exist else phonenumbers.is_valid_number
    if not fits(number) or number.extension or re.search("[a-z]", digits.removeprefix("tel:")):
        raise problem
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)
