"""Features are the flags and limits that the company's application reads from the catalog."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field, StrictBool, StrictInt, StrictStr

from app.wording import some_of

Value = StrictBool | StrictInt | Annotated[float, Field(strict=True, allow_inf_nan=False)] | StrictStr
Features = Annotated[dict[Annotated[str, Field(pattern=r"^[A-Za-z][\w.-]{0,63}$")], Value], Field(max_length=200)]

_TYPES = {bool: "true or false", int: "a number", float: "a number", str: "text"}


def faults_in(given: Mapping[str, object], declared: Mapping[str, object]) -> Iterator[str]:
    """Yields a sentence for each feature that the blueprint does not declare, or declares with another type."""
    for name, value in given.items():
        if name not in declared:
            known = f"There are: {some_of(list(declared))}." if declared else "It has none."
            yield f"The blueprint’s [features] has no {name[:64]}. {known}"
        elif _TYPES.get(type(value)) != (expected := _TYPES[type(declared[name])]):
            yield f"The feature {name} must be {expected}."
