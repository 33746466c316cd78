"""Placeholders such as `${steps.create.id}` in a definition's addresses, headers and bodies."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote

from app.saga.errors import Permanent
from app.saga.run import Json
from app.saga.storage.json_limits import leaves

_CHECK = "Check the saga’s input, and what the earlier step answered."
_PLACEHOLDER = re.compile(r"\$\{([^{}]*)\}")
A_LOCATION = re.compile(r"\$\{(steps\.[\w-]+\.location)\}")  # the one placeholder that can be a whole address


def references(template: Any) -> Iterator[list[str]]:
    for leaf in leaves(template):
        if isinstance(leaf, str):
            yield from (found.strip().split(".") for found in _PLACEHOLDER.findall(leaf))


def filled(template: Any, scope: Json) -> Any:
    """Fills in a template's placeholders. A string that is one placeholder takes its value's type."""
    if isinstance(template, dict):
        return {key: filled(value, scope) for key, value in template.items()}
    if isinstance(template, list):
        return [filled(value, scope) for value in template]
    if isinstance(template, str):
        whole = _PLACEHOLDER.fullmatch(template)
        return _value(whole[1], scope) if whole else filled_text(template, scope)
    return template


def filled_text(template: str, scope: Json, escape: Callable[[str], str] = str) -> str:
    def text(found: re.Match[str]) -> str:
        value = _value(found[1], scope)
        return escape(value if isinstance(value, str) else json.dumps(value))

    return _PLACEHOLDER.sub(text, template)


def filled_url(template: str, scope: Json) -> str:
    """Fills in a URL's placeholders. Each value stays one part of the path, or one parameter."""

    def part(found: re.Match[str]) -> str:
        value = _value(found[1], scope)
        text = value if isinstance(value, str) else json.dumps(value)
        # Any of these would make the address that of something else, whose 404 an undo would take for success.
        if value is None or isinstance(value, dict | list) or text.strip() in ("", ".", ".."):
            raise Permanent(f"{found[0]} is “{text[:60]}”, which cannot be used in an address.", _CHECK, clean=True)
        return quote(text, safe="")

    whole = A_LOCATION.fullmatch(template)
    return str(_value(whole[1], scope)) if whole else _PLACEHOLDER.sub(part, template)


def filled_argument(template: str, scope: Json) -> str:
    """Fills in the placeholders of a command's argument. An object or a list becomes JSON."""

    def part(found: re.Match[str]) -> str:
        value = _value(found[1], scope)
        text = value if isinstance(value, str) else json.dumps(value)
        # Any of these would make a path or a name that of something else, such as the folder of all tenants.
        if value is None or text.strip() in ("", ".") or ".." in text.split("/"):
            raise Permanent(f"{found[0]} is “{text[:60]}”, which cannot be used in an argument.", _CHECK, clean=True)
        return text

    return _PLACEHOLDER.sub(part, template)


def filled_variable(template: str, scope: Json) -> str:
    """Fills in the placeholders of an environment variable, in which null is the empty text."""
    return _PLACEHOLDER.sub(
        lambda found: "" if _value(found[1], scope) is None else filled_text(found[0], scope), template
    )


def _value(path: str, scope: Json) -> Any:
    value: Any = scope
    for key in path.strip().split("."):
        try:
            value = value[int(key)] if isinstance(value, list) else value[key]
        except (LookupError, TypeError, ValueError):
            raise Permanent(f"There is no value for ${{{path}}}.", _CHECK, clean=True) from None
    return value
