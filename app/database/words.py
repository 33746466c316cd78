"""Search by the beginnings of words, in any script, with no extension of PostgreSQL."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, TSQUERY

_LONGEST = 80
_MOST_TERMS = 12
# Letters that people type one for another. Decomposing has already taken hamza and madda off alef.
_ALIKE = str.maketrans({"ة": "ه", "ى": "ي", "ٱ": "ا", "ی": "ي", "ک": "ك", "ـ": None, "’": "'"})


def indexed(*texts: object) -> sa.ColumnElement[Any]:
    """Returns the tsvector by which these texts are found. Of a dict, the values are indexed."""
    flat = (each for text in texts for each in (text.values() if isinstance(text, dict) else [text]))
    words = {word[:_LONGEST] for text in flat if text for word in _entries(str(text))}
    return sa.func.array_to_tsvector(sa.cast(sorted(words), ARRAY(sa.Text)))


def matches(column: sa.ColumnElement[Any], typed: str) -> sa.ColumnElement[bool]:
    """Returns the condition that every typed word begins one of the indexed ones."""
    terms = [re.sub(r"^\W+|\W+$", "", term)[:_LONGEST] for term in _folded(typed).split()[:_MOST_TERMS]]
    quoted = ["'" + term.replace("\\", "\\\\").replace("'", "''") + "':*" for term in terms if term]
    return column.bool_op("@@")(sa.cast(sa.literal(" & ".join(quoted), sa.Text), TSQUERY)) if quoted else sa.false()


def _entries(text: str) -> Iterator[str]:
    """Yields a text's index terms. `nora@acme.com` is found by `nora@a`, `acme.com` and `com`, and `النور` by `نور`."""
    for word in _folded(text).split():
        for start in re.finditer(r"[^\W_]+", word[:300]):
            yield word[start.start() :]
        if article := re.match("(?:[وبفك]?ال|لل)(?=..)", word):
            yield word[article.end() :]


def _folded(text: str) -> str:
    plain = "".join(
        str(unicodedata.decimal(c, c))
        for c in unicodedata.normalize("NFKD", text)
        if c.isspace() or unicodedata.category(c) not in ("Mn", "Cf", "Cc", "Cs")
    )
    return plain.casefold().translate(_ALIKE)
