"""Reads xlsx. It streams, since a reader that builds the whole grid can be exhausted by one far-off cell."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time, timedelta
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.utils import column_index_from_string, range_boundaries

from app.saga.errors import Invalid, TooLarge
from app.tenants.importing import columns
from app.tenants.importing.grid import (
    HEADER_WITHIN,
    MOST_ROWS,
    Cell,
    Choice,
    Grid,
    Line,
    filled,
    too_many_rows,
    unreadable,
)

MOST_UNPACKED = 50 * 1024 * 1024
MOST_COLUMNS = 200
LAST_ROW = 1_048_576
_WITHOUT_A_RESULT = re.compile(
    rb"<(?:\w+:)?c( [^<>]*)><(?:\w+:)?f\b[^<>]*(?:/>|>[^<]*</(?:\w+:)?f>)"  # a cell with a formula
    rb"(?:<(?:\w+:)?v ?/>|<(?:\w+:)?v></(?:\w+:)?v>)?</"
)


def read(data: bytes, sheet: str = "") -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED:  # zipfile reads no more
                raise TooLarge(f"Unpacked, the file is larger than {MOST_UNPACKED >> 20} MB.")
            return _read(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True), archive, sheet)
    except (Invalid, TooLarge):
        raise
    except Exception:  # openpyxl has no one error for a damaged file
        raise unreadable("This is not an xlsx workbook, or it is damaged. Save it as xlsx or CSV.") from None


def _read(book: Any, archive: zipfile.ZipFile, asked: str) -> Grid:
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"][:100] or book.worksheets
    starts = {sheet.title: list(islice(filled(_lines(sheet)), HEADER_WITHIN + 1)) for sheet in shown}
    with_rows = {title: rows for title, lines in starts.items() if (rows := _below_header(lines))}
    if asked and asked not in starts:
        raise unreadable(f"There is no sheet {asked[:40]!r}. There are: {', '.join(starts)}.")
    title = asked or next(iter(with_rows or starts))
    xml = archive.read(book[title]._worksheet_path)
    if len(re.findall(rb"</(?:\w+:)?(?:v|is)></(?:\w+:)?c></(?:\w+:)?row>", xml)) > 2 * MOST_ROWS:
        raise too_many_rows()  # known at once, where reading up to the limit takes a second
    lines = list(filled(_with_uncalculated_formulas(_lines(book[title]), xml)))
    _refuse_split_headings(lines, xml)
    _spread_merged(dict(lines), xml)
    options = {name: " ".join(str(cell) for cell in rows[0][1][:3]) for name, rows in with_rows.items()}
    choices = [Choice("sheet", title, options, is_guess=not asked)] if len(options) > 1 else []
    return Grid(lines, f"xlsx, sheet “{title}”", choices, _hidden_rows(xml))


def _below_header(lines: list[Line]) -> list[Line]:
    header = columns.header_among(lines)
    return [] if header is None else lines[header + 1 :]


def _lines(sheet: Any) -> Iterator[Line]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for number, row in enumerate(islice(sheet.iter_rows(values_only=True), LAST_ROW), start=1):
        if row:
            yield number, [_cell(value) for value in row[:MOST_COLUMNS]]


def _cell(value: object) -> Cell:
    if isinstance(value, date | time | timedelta):
        return ValueError(f"The spreadsheet turned this into a date or time ({value}). Format the cell as text.")
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float) and value.is_integer():
        return f"{value:.0f}"
    # Excel escapes some characters as _x000D_.
    return "" if value is None else re.sub("_x(00[01][0-9A-F])_", lambda code: chr(int(code[1], 16)), str(value))


def _with_uncalculated_formulas(lines: Iterator[Line], xml: bytes) -> Iterator[Line]:
    """Replaces each formula that has no stored result with an error.

    A program that writes a formula stores no result, and such a cell would read as empty.
    """
    uncalculated: dict[int, list[int]] = {}
    for attributes in _WITHOUT_A_RESULT.findall(xml):
        if (reference := re.search(rb'\br="([A-Z]{1,3})(\d+)"', attributes)) and b't="str"' not in attributes:
            uncalculated.setdefault(int(reference[2]), []).append(column_index_from_string(reference[1].decode()))
    for number, cells in lines:
        for column in (each for each in uncalculated.get(number, ()) if each <= len(cells)):
            cells[column - 1] = ValueError("Holds a formula with no stored result. Open the file and save it again.")
        yield number, cells


def _hidden_rows(xml: bytes) -> set[int]:
    tags = (tag for tag in re.findall(rb"<(?:\w+:)?row [^<>]*>", xml) if re.search(rb'hidden="(1|true)"', tag))
    return {int(number[1]) for tag in tags if (number := re.search(rb'\br="(\d+)"', tag))}


def _merged(xml: bytes) -> Iterator[tuple[int, ...]]:
    """Yields the left, top, right and bottom of each merged range, counted from 1."""
    for area in re.findall(rb'mergeCell ref="([A-Z]{1,3}\d{1,7}:[A-Z]{1,3}\d{1,7})"', xml):
        yield tuple(bound or 0 for bound in range_boundaries(area.decode()))


def _refuse_split_headings(lines: list[Line], xml: bytes) -> None:
    if (at := columns.header_among(lines)) is None:
        return
    number, header = lines[at]
    known = columns.known(header)
    for left, right in {left: right for left, top, right, _ in _merged(xml) if top == number}.items():
        if left - 1 in known and any(any(cells[left:right]) for _, cells in lines[at + 1 :]):
            raise unreadable(
                f"The heading “{header[left - 1]}” is merged over several columns. Give each a heading of its own."
            )


def _spread_merged(rows: dict[int, list[Cell]], xml: bytes) -> None:
    """Copies the value of a cell that is merged down over several rows into each of them."""
    budget = 20 * MOST_ROWS
    for column, top, _, bottom in _merged(xml):
        if column > len(rows.get(top, ())) or columns.known([rows[top][column - 1]]):
            continue
        budget -= bottom - top
        if budget < 0:
            raise unreadable("The sheet has too many merged cells. Unmerge them.")
        for cells in (rows[number] for number in range(top + 1, bottom + 1) if number in rows):
            cells += [""] * (column - len(cells))
            cells[column - 1] = rows[top][column - 1]
