"""What both formats are read into, and what may be unclear about a reading."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from app.saga.errors import Invalid, TooLarge

MOST_BYTES = 10 * 1024 * 1024
MOST_ROWS = 10_000
HEADER_WITHIN = 50  # rows that are not empty

Cell = str | ValueError  # an error stands for a value that was lost or changed before it reached us
Line = tuple[int, list[Cell]]


@dataclass(frozen=True)
class Choice:
    """An aspect of a file that could be read in several ways. `parameter` is how a caller picks one."""

    parameter: str
    chosen: str
    options: dict[str, str]  # each with a sample of what it gives
    is_guess: bool


@dataclass
class Grid:
    """The rows of cells that were read from a file."""

    lines: list[Line]
    read_as: str
    choices: list[Choice] = field(default_factory=list)
    hidden: set[int] = field(default_factory=set)  # lines that the file's author may not have seen


def unreadable(sentence: str) -> Invalid:
    return Invalid({"file": sentence})


def too_many_rows() -> TooLarge:
    return TooLarge(f"The file has more than {MOST_ROWS:,} rows. Split it.")


def filled(lines: Iterable[Line]) -> Iterator[Line]:
    """Leaves out empty rows, and stops reading as soon as there are certainly too many."""
    count = 0
    for number, cells in lines:
        if any(not isinstance(cell, str) or cell.strip(" \t\u00a0\ufeff\x1a") for cell in cells):
            count += 1
            if count > MOST_ROWS + HEADER_WITHIN:
                raise too_many_rows()
            yield number, cells
