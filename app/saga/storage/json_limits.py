"""Refuses the JSON that PostgreSQL cannot store."""

import json
import math
from collections.abc import Iterator
from typing import Any

from app.saga.errors import Invalid
from app.saga.run import Json

DEEPEST = 32


def parse_object(body: bytes | str, field: str = "body") -> Json:
    try:
        parsed = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise Invalid({field: f"Is not valid JSON: {error}."}) from None
    if not isinstance(parsed, dict):
        raise Invalid({field: "Must be a JSON object."})
    return parsed


def storable(value: Json, field: str = "body") -> Json:
    for leaf in leaves(value, field):
        if isinstance(leaf, str) and ("\0" in leaf or leaf.encode(errors="ignore").decode() != leaf):
            raise Invalid({field: "Must not contain NUL or half a surrogate pair."})
        if isinstance(leaf, float) and not math.isfinite(leaf):
            raise Invalid({field: "Must not contain NaN or an infinite number."})
    return value


def leaves(value: Any, field: str = "body", depth: int = 0) -> Iterator[Any]:
    """Yields every scalar in a JSON value, keys included."""
    if depth > DEEPEST:
        raise Invalid({field: f"Must not be nested more than {DEEPEST} deep."})
    if isinstance(value, dict | list):
        for each in [*value, *value.values()] if isinstance(value, dict) else value:
            yield from leaves(each, field, depth + 1)
    else:
        yield value
