"""Reads CSV, as spreadsheets in any country save it."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from app.tenants.importing import columns
from app.tenants.importing.encoding import decode
from app.tenants.importing.grid import HEADER_WITHIN, Grid, Line, filled, unreadable

SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}


def read(data: bytes, encoding: str = "") -> Grid:
    text, name, choice = decode(data, encoding)
    text = text.lstrip("\ufeff")
    separator = max(SEPARATORS, key=lambda each: _headings_found(text, each))
    lines = list(filled(_lines(text, separator)))
    return Grid(lines, f"{name}, separated by {SEPARATORS[separator]}", [choice] if choice else [])


def _headings_found(text: str, separator: str) -> int:
    """Counts the known headings that this separator finds.

    The right separator is the one that gives a header, whatever the cells hold.
    """
    lines = (line for line in io.StringIO(text[:1_000_000], newline=None) if line.strip(" \n,;\t|"))
    return max((len(columns.known(line[:5000].split(separator))) for line in islice(lines, HEADER_WITHIN)), default=0)


def _lines(text: str, separator: str) -> Iterator[Line]:
    # Blanks after a quoted cell are harmless, but a strict reader would stop at them.
    edge = re.escape(separator)
    text = re.sub(rf'((?:^|{edge}) *+"(?:[^"]++|"")*+") *+', r"\1", text, flags=re.MULTILINE) if '" ' in text else text
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            yield start, list(cells)
            start = reader.line_num + 1
    except csv.Error as error:
        problem = "has a cell that is far too long" if "limit" in str(error) else "has a quotation mark out of place"
        raise unreadable(f"Line {start} {problem}.") from None
