"""Splits a script into statements, as psql would."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

NAME = r'(?:"(?:[^"]|"")+"|[^\s".,()]+)'  # a pattern for an identifier

_TOKEN = re.compile(
    r"""
      (?P<blank>\s+|--[^\n]*)
    | (?P<comment>/\*)
    | (?P<quoted>[eE]'(?:[^'\\]++|\\.|'')*+'|'[^']*+'|"[^"]*+"|(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag))
    | (?P<unclosed>['"]|\$(?:[^\W\d]\w*)?\$)
    | (?P<word>\w[\w$]*)
    | (?P<meta>\\[^\n]*)
    | (?P<sign>.)
    """,
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_END_OF_ROWS = re.compile(r"^\\\.$", re.MULTILINE)
_ROUTINE = re.compile(r"CREATE (OR REPLACE )?(FUNCTION|PROCEDURE)\b")
_OUTLINED = 40


class Unreadable(ValueError):
    """A script cannot be parsed, or holds something that Tenantry cannot run."""

    def __init__(self, line: int, why: str) -> None:
        super().__init__(f"line {line}: {why}")


@dataclass(frozen=True)
class Statement:
    """One statement of a script."""

    line: int
    text: str
    outline: str  # its first words and commas, in capitals, with `?` for what is quoted and `(` for what is bracketed
    rows: str | None = None  # those that follow COPY … FROM stdin
    instead: str | None = None  # what runs in its place; empty if nothing does


def statements(script: str) -> Iterator[Statement]:
    """Yields a script's statements, including psql commands such as `\\restrict`. Raises Unreadable."""
    at, line, counted_to = 0, 1, 0
    while found := _next(script, at):
        start, at, outline = found
        line, counted_to = line + script.count("\n", counted_to, start), start
        statement = Statement(line, script[start:at].removesuffix(";"), outline)
        if re.match(r"(?is)COPY\b.*\bFROM\s+stdin\b", statement.text):
            first = script.find("\n", at) + 1
            if not (first and (end := _END_OF_ROWS.search(script, first))):
                raise Unreadable(line, "the rows of this COPY have no closing \\.")
            statement, at = replace(statement, rows=script[first : end.start()]), end.end()
        if outline:
            yield statement


def _next(script: str, at: int) -> tuple[int, int, str] | None:
    """Returns where the next statement starts and ends, and its outline."""
    start, end, brackets, blocks = None, at, 0, 0
    words: list[str] = []
    for token in _tokens(script, at):
        kind, text, end = token.lastgroup, token[0].upper(), token.end()
        start = token.start() if start is None else start
        if kind == "meta" and not words:
            return start, end, text.split()[0]
        if text == ";" and brackets <= 0 and blocks <= 0:
            break
        if brackets <= 0 and (kind != "sign" or text in "(,") and len(words) < _OUTLINED:
            words.append("?" if kind == "quoted" else text)
        brackets += (text == "(") - (text == ")")
        if text in ("BEGIN", "CASE", "END") and not brackets and _ROUTINE.match(" ".join(words)):
            blocks += -1 if text == "END" else 1  # a body in BEGIN ATOMIC has semicolons of its own
    return None if start is None else (start, end, " ".join(words))


def _tokens(script: str, at: int) -> Iterator[re.Match[str]]:
    while token := _TOKEN.match(script, at):
        at = _after_comment(script, at) if token.lastgroup == "comment" else token.end()
        if token.lastgroup == "unclosed" or at < 0:
            raise Unreadable(script.count("\n", 0, token.start()) + 1, f"{token[0]} is never closed.")
        if token.lastgroup not in ("blank", "comment"):
            yield token


def _after_comment(script: str, at: int) -> int:
    depth = 0
    for edge in _COMMENT_EDGE.finditer(script, at):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    return -1
