"""Reads a schema's SQL migrations into scripts."""

import hashlib
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from app.erp.migrating import dumps, folder, formats, sections
from app.erp.migrating.folder import OR_PLAIN, USE_A_COMMAND, Folder
from app.erp.migrating.folder import version_in as version_in
from app.erp.migrating.formats import Format
from app.erp.migrating.sql_text import NAME, Statement, Unreadable, statements
from app.files import read_text
from app.wording import counted, some_of

MOST_MEGABYTES = 20  # all together

# Everything belongs to the tenant's role, whoever owned it where it was dumped.
_NEW_OWNER = re.compile(r"ALTER (?!.* RENAME (COLUMN |CONSTRAINT |ATTRIBUTE )?OWNER TO)[^,]* OWNER TO \S+")
_BEGIN = re.compile(r"(BEGIN|START TRANSACTION)\b.*")
COMMIT = re.compile(r"(COMMIT|END)( WORK| TRANSACTION)?")
# These are no part of a checksum, so the list must stay as it is. To leave out more, see `dumps`.
_LEFT_OUT = re.compile(
    rf"\\(UN)?RESTRICT|{_NEW_OWNER.pattern}|(RE)?SET SESSION AUTHORIZATION.*|COMMENT ON EXTENSION .*"
    rf"|SET TRANSACTION_TIMEOUT .*|CREATE SCHEMA PUBLIC|{_BEGIN.pattern}"
)
_REFUSED = {
    r"\\CONNECT|\\C|(CREATE|DROP) DATABASE .*": "Tenantry creates the database itself. Make the dump without --create.",
    r"\\.*": "psql’s own commands are not run.",
    r"(ROLLBACK|ABORT)( WORK| TRANSACTION)?": "a migration cannot roll itself back.",
}
# Comments that tell a tool to do something which Tenantry cannot.
_DIRECTIVES = re.compile(
    r"(?im)^--\s*(\+goose ENVSUB ON|changeset .*\s(context\w*|labels|dbms|runAlways|runOnChange|ignore):|precondition-)"
)
_NO_TRANSACTION = re.compile(r"(?im)^--\s*(\+goose\s+NO TRANSACTION|\+migrate\s+Up\s+notransaction)")
_PLACEHOLDER = re.compile(r"\$\{[\w:.-]+\}")
COPY = re.compile(rf"(?i)COPY\s+(?:({NAME})\.)?({NAME})\s*(?:\(((?:\s*{NAME}\s*,?)+)\))?\s*FROM\s+stdin\s*")


@dataclass(frozen=True)
class Script:
    """One SQL migration, split into statements."""

    version: str  # by which a database knows it
    name: str
    statements: Sequence[Statement]
    is_repeatable: bool = False
    format: Format = formats.PLAIN
    is_baseline: bool = False
    commits: frozenset[int] = frozenset()  # the positions of the statements after which its own tool commits
    crc32: int = 0  # Flyway's checksum of the file
    with_undo: Sequence[Statement] = ()  # all that control revision 0008 ran of a file of node-pg-migrate's

    @property
    def number(self) -> str:
        """The version to which it brings a database."""
        return self.version[1:] if self.is_baseline else self.version

    @cached_property
    def squashed(self) -> dict[str, str]:
        """The migrations' names in this script's journal, by version, if it is a baseline dumped from a tenant."""
        journal = next((each.rows for each in self.statements if each.rows and each.instead == ""), "")
        rows = [row.split("\t")[:3] for row in journal.splitlines()]
        schema = next((schema for schema, version, _ in rows if version.removeprefix("B") == self.number), None)
        return {version: name for of, version, name in rows if of == schema and not formats.REPEATABLE.fullmatch(name)}

    @cached_property
    def checksum(self) -> str:
        return self.checksum_of(len(self.statements))

    def checksum_of(self, first: int) -> str:
        """Returns the checksum of the `first` statements. Line ends, and comments between statements, do not count."""
        return checksum_of(self.statements[:first])


@dataclass
class Reading:
    """The result of reading a schema's SQL files."""

    scripts: list[Script] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)  # what is left out
    not_run: list[str] = field(default_factory=list)  # the files that are no migrations


def read_all(places: Sequence[Path], format: Format | None = None) -> Reading:
    """Reads the migrations in these folders and files. Raises ValueError, naming the file and the line."""
    reading, texts, names = Reading(), _Texts(), dict[str, str]()
    for place in places:
        found = folder.listed(place, format, texts.__getitem__) if place.is_dir() else _alone(place, format, texts)
        reading.notices += found.notices
        reading.not_run += found.not_run
        for name, version in found.versions.items():
            if version in names:
                raise ValueError(f"{names[version]} and {name} have the same version")
            names[version] = name
            path = place / name if place.is_dir() else place
            try:
                reading.scripts.append(_script(version, name, path, texts[path], found.format, reading.notices))
            except Unreadable as error:
                raise ValueError(f"{path}, {error}") from None
    if baseline := next((each for each in reversed(reading.scripts) if each.is_baseline), None):
        if places[1:]:
            raise ValueError(f"{baseline.name} is a baseline, which needs all the migrations in one folder")
        _require_complete(baseline, reading.scripts[: reading.scripts.index(baseline)])
    reading.scripts.sort(key=lambda script: script.is_repeatable)
    return reading


def read(places: Sequence[Path]) -> tuple[list[Script], list[str]]:
    """Returns the scripts in their order, and notices of what is left out."""
    reading = read_all(places)
    return reading.scripts, reading.notices


def checksum_of(some: Sequence[Statement]) -> str:
    return hashlib.sha256("\0".join(f"{each.text}\0{each.rows or ''}" for each in some).encode()).hexdigest()[:32]


def unquoted(names: str) -> list[str]:
    return [each[1:-1].replace('""', '"') if each[0] == '"' else each.lower() for each in re.findall(NAME, names)]


class _Texts(dict[Path, str]):
    """Reads each file once, and refuses too much before reading it."""

    size = 0

    def __missing__(self, path: Path) -> str:
        self.size += path.stat().st_size
        if self.size > MOST_MEGABYTES << 20:
            raise ValueError(f"the SQL files are larger than {MOST_MEGABYTES} MB together")
        with path.open("rb") as file:
            if file.read(5) == b"PGDMP":
                raise ValueError(f"{path} is an archive of pg_dump. Dump with --format=plain")
        return self.setdefault(path, read_text(path, MOST_MEGABYTES))


def _require_complete(baseline: Script, earlier: Sequence[Script]) -> None:
    """Checks that a baseline includes the earlier migrations, since a new tenant gets it in their place."""
    if not baseline.statements:
        raise ValueError(f"{baseline.name} is a baseline without any statement")
    floors = [formats.raw_version_in(name) for name in baseline.squashed.values() if formats.BASELINE.fullmatch(name)]
    for each in earlier if baseline.squashed else ():
        rank = each.format.rank
        is_in_a_floor = any(rank(formats.raw_version_in(each.name) or each.name) <= rank(floor) for floor in floors)
        if not (is_in_a_floor or each.is_baseline or each.version in baseline.squashed):
            raise ValueError(
                f"{each.name} is older than the baseline {baseline.name} but not in it, so new tenants would lack it. "
                "Give it a higher version, or dump the baseline again"
            )


def _alone(path: Path, format: Format | None, texts: _Texts) -> Folder:
    by_markers = formats.by_markers(texts[path])
    return Folder(format or (formats.PLAIN if by_markers.needs_up_marker else by_markers), {path.name: path.name})


def _script(version: str, name: str, path: Path, text: str, format: Format, notices: list[str]) -> Script:
    is_baseline = version != name and bool(formats.BASELINE.fullmatch(name))
    every = _migration_in(text, formats.PLAIN if is_baseline else format)
    kept = _runnable(every)
    from_a_dump = dumps.is_a_dump(text)
    notices += _notices(name, every, format, from_a_dump)
    with_undo: list[Statement] = []
    if format is formats.NODE_PG_MIGRATE:
        with suppress(Unreadable):
            with_undo = _runnable(list(statements(text)))
    return Script(
        version,
        name,
        dumps.adapted(kept, every, from_a_dump),
        path.name.startswith("R__"),
        format,
        is_baseline,
        _commits(every, _is_transactional(path, text)),
        zlib.crc32(re.sub("[\r\n]", "", text).encode()),
        with_undo,
    )


def _migration_in(text: str, format: Format) -> list[Statement]:
    """Returns the statements outside the format's undo sections.

    Raises Unreadable if it is not clear which those are.
    """
    if directive := _DIRECTIVES.search(text):
        line = text.count("\n", 0, directive.start()) + 1
        raise Unreadable(line, f"Tenantry cannot follow “{directive[0]}”. {USE_A_COMMAND}")
    marked = {} if format is formats.PLAIN or not format.sections else format.sections[0].found_in(text)
    up = next((line for line, direction in marked.items() if direction == "up"), None)
    if up is None and format.needs_up_marker:
        cause = f"it lacks the comment with which {format.title} marks a migration."
        raise Unreadable(1, f"{cause} {OR_PLAIN} {USE_A_COMMAND}")
    for markers in format.sections if up or format is formats.PLAIN else ():
        text = markers.without_undo(text)
    every = list(statements(text))
    if up and every and every[0].line < up:
        raise Unreadable(every[0].line, f"this stands before the migration’s start on line {up}. {USE_A_COMMAND}")
    if marker := sections.foreign_undo_marker(text, every):
        raise Unreadable(
            marker[0],
            f"“{marker[1]}” may begin an undo section, which the format {format.title} would run. If it does not, "
            f"reword the comment. If it does, name the right `format`. {USE_A_COMMAND}",
        )
    return every


def _runnable(every: list[Statement]) -> list[Statement]:
    kept = [each for each in every if not _LEFT_OUT.fullmatch(each.outline)]
    for statement in kept:
        for pattern, why in _REFUSED.items():
            if re.fullmatch(pattern, statement.outline):
                raise Unreadable(statement.line, why)
        if statement.rows is not None and not COPY.fullmatch(statement.text):
            raise Unreadable(statement.line, "COPY is read only as pg_dump writes it, without options.")
        if "\0" in statement.text:
            raise Unreadable(statement.line, "it holds a NUL character. Save the file as UTF-8.")
    return kept


def _is_transactional(path: Path, text: str) -> bool:
    """True unless the file opts out of its transaction.

    dbmate and Diesel send a file in one request, which is one transaction even where they begin none.
    """
    settings = path.with_name(f"{path.name}.conf")  # Flyway's
    configured = read_text(settings) if settings.is_file() else ""
    if re.search(r"(?m)^\s*shouldExecute\s*=(?!\s*true\s*$)", configured):
        raise ValueError(f"{settings}: Tenantry cannot follow shouldExecute. {USE_A_COMMAND}")
    return not (_NO_TRANSACTION.search(text) or re.search(r"(?m)^\s*executeInTransaction\s*=\s*false", configured))


def _commits(every: list[Statement], is_transactional: bool) -> frozenset[int]:
    positions, position, has_begun = set(), 0, False
    for each in every:
        has_begun = has_begun or bool(_BEGIN.fullmatch(each.outline))
        if not _LEFT_OUT.fullmatch(each.outline):
            if COMMIT.fullmatch(each.outline) or not (is_transactional or has_begun):
                positions.add(position)
                has_begun = False
            position += 1
    return frozenset(positions)


def _notices(name: str, every: list[Statement], format: Format, from_a_dump: bool) -> list[str]:
    notices = []
    if owners := sum(bool(_NEW_OWNER.fullmatch(each.outline)) for each in every):
        notices.append(f"{name}: not run: {counted(owners, 'change')} of owner. The tenant’s role owns everything.")
    if from_a_dump and (roles := dumps.grantees(every)):
        notices.append(f"{name}: grants rights to {some_of(roles)}, which every database server must have as roles.")
    placeholders = sorted({found for each in every for found in _PLACEHOLDER.findall(each.text)})
    if placeholders and format in (formats.FLYWAY, formats.PLAIN):
        remedy = "Tenantry does not fill in Flyway’s placeholders. To use them, run Flyway as a command."
        notices.append(f"{name}: runs with {some_of(placeholders)} as it stands. {remedy}")
    return notices
