"""The formats of a folder of SQL migrations: which files each tool runs, and in what order."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Any

from app.erp.migrating.sections import Markers, markers

BASELINE = re.compile(r"(.*/)?B\d[\d._-]*(__[^/]*)?\.sql")
REPEATABLE = re.compile(r"(.*/)?R__[^/]*")

_RAW_VERSION = re.compile(
    r"[VvB](\d+(?:[._-]\d+)*)(?:__.*)?\.sql|(\d+(?:[.-]\d+)*)(?:[-_.].*)?\.sql|(\d+)[^/]*", re.IGNORECASE
)
_CODE = r"\d[^/]*\.(go|[cm]?[jt]s)"


def raw_version_in(name: str) -> str:
    """Returns a migration's version as its file's or its own folder's name spells it. Empty if it has none."""
    path = PurePosixPath(name)
    found = _RAW_VERSION.fullmatch(f"{path.parent.name}.sql" if path.name in ("migration.sql", "up.sql") else path.name)
    return (found[1] or found[2] or found[3]) if found else ""


def _as_numbers(raw_version: str) -> list[int]:
    numbers = [int(each) for each in re.findall(r"\d+", raw_version)]
    while numbers[1:] and not numbers[-1]:
        numbers.pop()
    return numbers


def _as_text(raw_version: str) -> str:
    return f"{raw_version}_"  # as it stands in a name, since the tool sorts whole names


def _as_milliseconds(raw_version: str) -> list[int]:
    """Returns the sort key of a timestamp.

    node-pg-migrate spells a time either as milliseconds since 1970, or as a date of 17 digits.
    """
    if len(raw_version) == 17 and raw_version.isdecimal():
        return [round(datetime.strptime(raw_version, "%Y%m%d%H%M%S%f").replace(tzinfo=UTC).timestamp() * 1000)]
    return _as_numbers(raw_version)


@dataclass(frozen=True, eq=False)
class Format:
    """How one migration tool names, orders and divides its SQL files."""

    name: str  # in the blueprint
    title: str
    runs: str  # a pattern for the migrations' paths inside the folder
    example: str  # of such a path
    rank: Callable[[str], Any] = _as_numbers  # the sort key of a raw version
    sections: Sequence[Markers] = ()
    needs_up_marker: bool = False
    code: str = ""  # a pattern for migrations that are not SQL, which only the tool itself can run
    passes_over: str = r"[^/]*/.*|\D.*"  # a pattern for other SQL files that the tool ignores; the rest are refused
    shares_versions: bool = False  # two migrations may have the same version

    def is_migration(self, name: str) -> bool:
        return bool(re.fullmatch(self.runs, name, re.IGNORECASE))


_GOOSE, _DBMATE, _SQL_MIGRATE = map(markers, (r"--\s*\+goose\s+", r"--\s*migrate:", r"--\s*\+migrate\s+"))
_NODE = markers(r"\s*--[\s-]*", r"\s+migration", may_repeat=False)
_NUMBERED = r"\d[^/]*\.sql"
_IN_ITS_FOLDER: dict[str, Any] = {"passes_over": r"\D.*|[^/]*/.*/.*", "shares_versions": True}

FLYWAY = Format(
    "flyway",
    "Flyway",
    r"(.*/)?(V\d+([._]\d+)*(__[^/]*)?|R__[^/]*)\.sql",
    "V2__name.sql",
    code=r"(.*/)?(V\d[\d._]*|R)__[^/]*\.(java|kt|scala|groovy|sh|bash|py|ps1|cmd|bat)",
    passes_over="",
)
GOLANG_MIGRATE = Format("golang-migrate", "golang-migrate", r"\d+_[^/]*\.up\.sql", "002_name.up.sql")
GOOSE = Format("goose", "goose", _NUMBERED, "002_name.sql", sections=[_GOOSE], needs_up_marker=True, code=_CODE)
DBMATE = Format("dbmate", "dbmate", _NUMBERED, "002_name.sql", _as_text, [_DBMATE], needs_up_marker=True)
SQL_MIGRATE = Format(
    "sql-migrate", "sql-migrate", _NUMBERED, "2_name.sql", sections=[_SQL_MIGRATE], needs_up_marker=True
)
NODE_PG_MIGRATE = Format(
    "node-pg-migrate",
    "node-pg-migrate",
    r"[^/]*\.sql",
    "1700000000000_name.sql",
    _as_milliseconds,
    [_NODE],
    code=_CODE,
    shares_versions=True,
)
PRISMA = Format("prisma", "Prisma", r"[^/]*/migration\.sql", "2_name/migration.sql", _as_text, **_IN_ITS_FOLDER)
DIESEL = Format(
    "diesel",
    "Diesel",
    r"[^/]*/up\.sql",
    "2_name/up.sql",
    lambda raw_version: raw_version.replace("-", ""),
    **_IN_ITS_FOLDER,
)
PLAIN = Format("plain", "plain SQL", r".*\.sql", "002_name.sql", sections=[_GOOSE, _DBMATE, _SQL_MIGRATE], code=_CODE)

_KNOWN_BY_NAMES = (FLYWAY, GOLANG_MIGRATE, PRISMA, DIESEL)
_KNOWN_BY_MARKERS = (GOOSE, DBMATE, SQL_MIGRATE, NODE_PG_MIGRATE)
FORMATS = {each.name: each for each in (*_KNOWN_BY_NAMES, *_KNOWN_BY_MARKERS, PLAIN)}


def detect(names: Collection[str], text_of: Callable[[str], str], has_prismas_lock: bool) -> Format:
    """Detects a folder's format from the paths of its SQL files, without undo files and baselines.

    A folder that mostly follows one tool has its format, which then refuses the stray files. One that follows no tool
    is plain SQL.
    """
    by_names = PRISMA if has_prismas_lock else next((each for each in _KNOWN_BY_NAMES if _fits(each, names)), None)
    at_the_top = [name for name in names if "/" not in name and raw_version_in(name)]
    migrations = [*filter(by_names.is_migration, names)] if by_names else at_the_top or [*names]
    marked = [by_markers(text_of(name)) for name in migrations]
    tool = max(_KNOWN_BY_MARKERS, key=marked.count)
    if tool not in marked:
        return by_names or PLAIN
    if by_names:  # which refuses an undo section that only some of its files have
        return PLAIN if tool.needs_up_marker and set(marked) == {tool} else by_names
    prevails = tool is NODE_PG_MIGRATE or _prevails(marked.count(tool), len(marked), tool, names)
    return tool if prevails and all(map(tool.is_migration, migrations)) else PLAIN


def by_markers(text: str) -> Format:
    """Detects a file's format from its marker comments.

    “Up migration” alone is a heading that any file may have, so it says nothing about the tool.
    """
    for each in _KNOWN_BY_MARKERS:
        directions = each.sections[0].found_in(text).values()
        if "down" in directions or (directions and each.needs_up_marker):
            return each
    return PLAIN


def _fits(tool: Format, names: Collection[str]) -> bool:
    own = [name for name in names if tool.is_migration(name)]
    others = [name for name in names if name not in own]
    rivals = [name for name in others if raw_version_in(name) and "/" not in name]
    if not all(name in rivals or re.fullmatch(tool.passes_over, name) for name in others):
        return False
    return not names or bool(own and _prevails(len(own), len(own) + len(rivals), tool, names))


def _prevails(count: int, total: int, tool: Format, names: Collection[str]) -> bool:
    """True if enough files follow the tool.

    Plain SQL would run a subfolder that the tool ignores, so with one of those a minority is enough.
    """
    return count * 2 > total or any("/" in name and not tool.is_migration(name) for name in names)
