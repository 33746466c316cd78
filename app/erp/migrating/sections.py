"""The comments with which some tools divide one file into a migration and its undo section."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from app.erp.migrating.sql_text import Statement

_COMMENT = re.compile(r"\s*(?:--|/\*(?=.*\*/\s*$))(.*)")
_UNDO_WORDS = {"down", "downs", "downgrade", "undo", "rollback", "revert", "reverse", "backward", "backwards"}
_DO_WORDS = {"up", "ups", "upgrade", "apply", "forward", "forwards"}
_OTHER_WORDS = {"migrate", "migration", "migrations", "section", "script", "sql", "db", "begin", "start", "step"}
_OTHER_WORDS |= {"goose", "rambler", "changes", "the", "this", "below", "transaction", "false", "notransaction"}
_TERN = "create above / drop below"


@dataclass(frozen=True)
class Markers:
    """One tool's pair of markers. The pattern's first group is `up` or `down`."""

    pattern: re.Pattern[str]
    may_repeat: bool = True  # otherwise only the first of each counts

    def found_in(self, text: str) -> dict[int, str]:
        """Returns the direction of each marker, by the number of its line."""
        found: dict[int, str] = {}
        for number, line in enumerate(text.split("\n"), start=1):
            if (marker := self.pattern.match(line)) and (self.may_repeat or marker[1].lower() not in found.values()):
                found[number] = marker[1].lower()
        return found

    def without_undo(self, text: str) -> str:
        """Returns the text with each undo section blanked out, so that the other lines keep their numbers."""
        markers, direction, lines = self.found_in(text), "up", []
        for number, line in enumerate(text.split("\n"), start=1):
            direction = markers.get(number, direction)
            lines.append(line if direction == "up" else "")
        return "\n".join(lines)


def markers(prefix: str, suffix: str = r"\b", *, may_repeat: bool = True) -> Markers:
    return Markers(re.compile(f"{prefix}(up|down){suffix}", re.IGNORECASE), may_repeat)


def foreign_undo_marker(text: str, statements: Sequence[Statement]) -> tuple[int, str] | None:
    """Returns the line and text of a comment that looks like the start of an undo section, if statements follow it.

    A comment that heads the whole file says what the migration is for, unless another marks a later part as the
    migration itself.
    """
    comments = list(_comments(text, statements))
    has_an_up = any(_is_marker(comment, _DO_WORDS) for _, comment in comments)
    for line, comment in comments:
        is_undo = _is_marker(comment, _UNDO_WORDS) or _TERN in comment
        if is_undo and statements and line < statements[-1].line and (has_an_up or statements[0].line < line):
            return line, comment.strip()
    return None


def _comments(text: str, statements: Sequence[Statement]) -> Iterator[tuple[int, str]]:
    """Yields the lines between statements that hold only a comment."""
    lines, start = text.split("\n"), 1
    for each in statements:
        yield from ((n, lines[n - 1]) for n in range(start, each.line) if _COMMENT.match(lines[n - 1]))
        start = each.line + each.text.count("\n") + (each.rows or "").count("\n") + 1


def _is_marker(comment: str, directions: set[str]) -> bool:
    """True if the comment names a direction and little else, unlike a sentence that happens to have such a word."""
    words = set(re.findall(r"[^\W\d_]+", comment.lower()))
    return bool(words & directions) and words <= directions | _OTHER_WORDS
