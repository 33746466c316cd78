"""Reduces an error's cause to a pattern, without the ids and names of the run that met it."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

GAP = "…"

_PARTICULARS = re.compile(
    r"""
      \w+://\S*[\w/]                       # an address
    | [\w.'&+-]+@[\w.-]*\w                 # an e-mail address
    | (?<=“)[^”]*(?=”)                     # whatever is quoted
    | (?<=[\s(=]")[^"]*(?=")
    | (?<=[\s(=]')[^']*(?=')
    | (?<![\w.:-])(?![1-5]\d\d\b(?![.:-]\w))  # a word with a digit in it, but not a status code
      [\w.:-]*\d(?:[\w.:-]*\w)?
    """,
    re.VERBOSE,
)


def pattern_of(cause: str, values: Iterable[Any]) -> str:
    """Returns the cause with its particulars blanked out. `values` are the run's own: its subject and its state."""
    own = {form for text in _texts(list(values)) for form in (text, text.replace("-", "_")) if 1 < len(form) < 300}
    for text in sorted(own, key=len, reverse=True):
        # With whatever is joined to it, as in `erp_acme` or `acme-broker`.
        cause = re.sub(rf"(?<![\w-])(?:\w+[_-])?{re.escape(text)}(?:[_-]\w+)*(?!\w)", GAP, cause)
    cause = re.sub(r"\b(?=\w*[a-z])\w+_\w+\b", GAP, _PARTICULARS.sub(GAP, cause))
    return re.sub(f"{GAP}(?:[-_ ]?{GAP})+", GAP, cause)


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _texts(each)
