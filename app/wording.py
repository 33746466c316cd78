"""Small pieces of the sentences that people are shown."""

from collections.abc import Sequence
from datetime import UTC, datetime

from babel import Locale
from babel.dates import format_date
from pydantic_core import ErrorDetails

_PLAIN = {"missing": "is missing", "extra_forbidden": "is not a known key"}


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def capitalised(text: str) -> str:
    """Capitalises the first letter. Unlike `str.capitalize`, it leaves “the ERP” its capitals."""
    return text[:1].upper() + text[1:]


def date_in(language: str, moment: datetime) -> str:
    """Writes a time for a customer, whose time zone is unknown, such as “January 31, 2030, 23:59 UTC”."""
    utc = moment.astimezone(UTC)
    return f"{format_date(utc, 'long', Locale.parse(language, sep='-'))}, {utc:%H:%M} UTC"


def first_line(error: BaseException) -> str:
    """Returns the first line of an error, or its type's name if it has no text.

    Later lines can hold a whole SQL statement.
    """
    return str(error).partition("\n")[0] or type(error).__name__


def unexpected(error: BaseException, subject: str = "It") -> str:
    return f"{subject} met an unexpected {type(error).__name__}: {first_line(error)}"


def place_of(error: ErrorDetails) -> str:
    return ".".join(str(part) for part in error["loc"] if part != "[key]")


def fault_of(error: ErrorDetails) -> str:
    return (_PLAIN.get(error["type"]) or error["msg"].removeprefix("Value error, ")).rstrip(".") + "."


def listed(errors: list[ErrorDetails]) -> str:
    """Formats each of pydantic's errors as `place: fault.`"""
    return " ".join(f"{place_of(each)}: {fault_of(each)}".removeprefix(": ") for each in errors)


def shown(value: object) -> str:
    """Formats a setting's value for use inside a sentence."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if value in (None, "", [], {}):
        return "empty"
    if isinstance(value, list):
        return ", ".join(map(shown, value))
    return f"“{value}”" if isinstance(value, str) else str(value)


def some_of(names: Sequence[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def trouble_with(subject: str, error: BaseException) -> str:
    """Returns a sentence on why a system cannot be used.

    It says “did not answer” only of silence. Libraries wrap the real reason, so the innermost one is used.
    """
    chain = [error]
    while (inner := chain[-1].__cause__ or chain[-1].__context__) and inner not in chain:
        chain.append(inner)
    if any(isinstance(each, ConnectionRefusedError | TimeoutError) for each in chain):
        return f"{subject} did not answer."
    reason = next((each for each in reversed(chain) if str(each)), error)
    return f"{subject} cannot be used: {first_line(reason)[:300].rstrip('.')}."
