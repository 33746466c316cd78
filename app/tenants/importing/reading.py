"""From a file's bytes to rows of orders, each with its errors. No I/O."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal

from app import parsing
from app.blueprint.model import Blueprint
from app.saga.errors import TooLarge
from app.saga.run import Json
from app.tenants.importing import columns, delimited, to_xlsx, workbook
from app.tenants.importing.grid import MOST_BYTES, MOST_ROWS, Cell, Choice, Grid, Line, too_many_rows, unreadable
from app.tenants.order import LABELS, REQUIRED, parse_fields, required_in

_SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|#{3,})")
_SCIENTIFIC = re.compile(r"\d[.,]?\d*E\+\d{1,2}", re.IGNORECASE)


@dataclass
class Row:
    """One row of the file, parsed as an order."""

    line: int
    values: Json  # as they would be submitted; one that has an error stays as it was read
    errors: dict[str, str]
    status: str  # new, exists, repeated or invalid
    hidden: bool = False  # in the spreadsheet, as by a filter
    warning: str = ""  # it does not keep the row from being imported


@dataclass
class ParsedFile:
    """The result of parsing a file: its rows, and how it was read."""

    rows: list[Row]
    read_as: str
    choices: list[Choice]
    ignored_columns: list[str]
    columns: list[str] = field(default_factory=list, kw_only=True)  # the fields that the file has


def read_file(data: bytes, blueprint: Blueprint, encoding: str = "", sheet: str = "") -> ParsedFile:
    if len(data) > MOST_BYTES:
        raise TooLarge(f"The file is larger than {MOST_BYTES >> 20} MB.")
    grid = _grid(data, encoding, sheet)
    at = columns.header_among(grid.lines)
    if at is None:
        wanted = ", ".join(LABELS[name] for name in REQUIRED)
        raise unreadable(f"No header was found. It needs the columns {wanted}." if grid.lines else "The file is empty.")
    header, fields = grid.lines[at][1], columns.of_header(grid.lines[at], blueprint.labels, required_in(blueprint))
    lines = [line for line in grid.lines[at + 1 :] if line[1] != header]  # files that were joined repeat it
    if len(lines) > MOST_ROWS:
        raise too_many_rows()
    rows = [_row(line, header, fields, blueprint) for line in lines]
    for row in rows:
        row.hidden = row.line in grid.hidden
    _mark_repeats(rows)
    ignored = [str(cell).strip()[:60] for index, cell in enumerate(header) if index not in fields and str(cell).strip()]
    return ParsedFile(rows, grid.read_as, grid.choices, ignored[:50], columns=list(fields.values()))


def _grid(data: bytes, encoding: str, sheet: str) -> Grid:
    is_zip = data.startswith(b"PK\x03\x04")
    if not (data.startswith(b"\xd0\xcf\x11\xe0") or (is_zip and b"opendocument.spreadsheet" in data[:200])):
        return workbook.read(data, sheet) if is_zip else delimited.read(data, encoding)
    kind = "ods" if is_zip else "old xls"
    if (as_xlsx := to_xlsx.converted(data)) is None:
        raise unreadable(f"This {kind} workbook has a password, is damaged or is too large. Save it as xlsx or CSV.")
    grid = workbook.read(as_xlsx, sheet)
    return replace(grid, read_as=grid.read_as.replace("xlsx", kind, 1) + ", hidden rows too, and errors as empty cells")


def _row(line: Line, header: list[Cell], fields: dict[int, str], blueprint: Blueprint) -> Row:
    number, cells = line
    given: dict[str, str] = {}
    lost: dict[str, str] = {}
    for index, name in fields.items():
        cell = cells[index] if index < len(cells) else ""
        given[name] = cell if isinstance(cell, str) else ""
        try:
            given[name] = _as_typed(name, cell, blueprint)
        except ValueError as error:
            lost[name] = str(error)
    values, errors = parse_fields(given, blueprint)
    errors |= lost
    if any(str(cell).strip() for cell in cells[len(header) :]):
        errors["row"] = "Has more cells than the header. A value with the separator in it needs quotation marks."
    as_read = {name: given.get(name, "")[:300].replace("\0", "") or None for name in errors if name in given}
    empty = {name: "offline" if name == "payment" else None for name in blueprint.labels}
    return Row(number, empty | values | as_read, errors, "invalid" if errors else "new")


def _as_typed(name: str, cell: Cell, blueprint: Blueprint) -> str:
    """Undoes what spreadsheets do to a value, and raises ValueError where that cannot be done."""
    if isinstance(cell, ValueError):
        raise cell
    text = cell.strip()  # a stray line break at the end of a cell cannot be seen in a spreadsheet
    text = re.sub(r"^'(?=[-=+@\d])" if name == "phone" else "^'(?=[-=+@])", "", re.sub(r'^="(.*)"$', r"\1", text))
    if _SPREADSHEET_ERROR.fullmatch(text):
        raise ValueError("Holds a spreadsheet’s error in place of a value.")
    if "???" in text or "\ufffd" in text:
        raise ValueError("Its letters were lost when the file was saved. Save it as “CSV UTF-8” or as xlsx.")
    if _SCIENTIFIC.fullmatch(text) and name in ("phone", "subdomain", *(each.name for each in blueprint.fields)):
        number = Decimal(text.replace(",", "."))
        if int(number.as_tuple().exponent) > 0:
            raise ValueError(
                "The spreadsheet cut off this number’s digits. Format the column as text and type it again."
            )
        text = f"{number:.0f}"
    return _phone(text, blueprint) if name == "phone" else text


def _phone(text: str, blueprint: Blueprint) -> str:
    """Restores a phone number that a spreadsheet stored as a number.

    Such a value loses its + or its zeros, and may gain separators or decimals.
    """
    digits = re.sub(r"(?<=\d{7})[.,]0{1,2}$", "", text)
    if re.fullmatch(r"\d{1,3}(,\d{3})+(\.00?)?", digits):
        digits = digits.partition(".")[0].replace(",", "")
    if digits.isdecimal():
        for written in (digits, f"+{digits}"):
            with suppress(ValueError):
                return parsing.phone(written, blueprint.phone_region, must_exist=True)
    return digits


def _mark_repeats(rows: list[Row]) -> None:
    first: dict[str, Row] = {}
    for row in rows:
        earlier = first.setdefault(row.values["subdomain"], row) if row.status == "new" else row
        if earlier is not row and earlier.values == row.values:
            row.status = "repeated"
        elif earlier is not row:
            row.status, row.errors = (
                "invalid",
                {"subdomain": f"Line {earlier.line} has the same subdomain, with other details."},
            )
