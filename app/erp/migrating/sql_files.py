"""Reads SQL migrations as Flyway, golang-migrate, dbmate, goose, Prisma and Diesel name them, and dumps."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from app.erp.migrating.sql_text import Statement, Unreadable, statements
from app.files import read_text
from app.wording import counted, some_of

MOST_MEGABYTES = 20  # all together

_NUMBERED = re.compile(r"[Vv](\d+(?:[._]\d+)*)(?:__.*)?\.sql|(\d+(?:[.-]\d+)*)(?:[-_.].*)?\.sql", re.IGNORECASE)
_NOT_RUN = re.compile(r"U\d[\d._]*__.*|(.*\.)?(down|undo|rollback)\.sql|(before|after)[A-Z]\w*\.sql")
_PERHAPS_AN_UNDO = re.compile(r".*[_-](down|undo|rollback)\.sql")  # or a migration about a drill-down
_SECTION = re.compile(r"--\s*(?:migrate:|\+goose\s+|\+migrate\s+)(up|down)\b", re.IGNORECASE)

# Everything belongs to the tenant's role, whoever owned it where it was dumped.
_NEW_OWNER = re.compile(r"ALTER (?!.* RENAME (COLUMN |CONSTRAINT |ATTRIBUTE )?OWNER TO)[^,]* OWNER TO \S+")
_LEFT_OUT = re.compile(
    rf"\\(UN)?RESTRICT|{_NEW_OWNER.pattern}|(RE)?SET SESSION AUTHORIZATION.*|COMMENT ON EXTENSION .*"
    r"|SET TRANSACTION_TIMEOUT .*|CREATE SCHEMA PUBLIC|(BEGIN|START TRANSACTION)\b.*"
)
_REFUSED = {
    r"\\CONNECT|\\C|(CREATE|DROP) DATABASE .*": "Tenantry makes the database. Dump without --create.",
    r"\\.*": "psql’s own commands are not run.",
    r"(ROLLBACK|ABORT)( WORK| TRANSACTION)?": "a migration cannot roll itself back.",
}
_PLACEHOLDER = re.compile(r"\$\{[\w:.-]+\}")
_NAME = r'(?:"(?:[^"]|"")+"|[^\s".,()]+)'
COPY = re.compile(rf"(?i)COPY\s+(?:({_NAME})\.)?({_NAME})\s*(?:\(((?:\s*{_NAME}\s*,?)+)\))?\s*FROM\s+stdin\s*")


@dataclass(frozen=True)
class Script:
    version: str  # by which a database knows it
    name: str
    statements: Sequence[Statement]
    is_repeatable: bool = False

    @cached_property
    def checksum(self) -> str:
        return self.checksum_of(len(self.statements))

    def checksum_of(self, first: int) -> str:
        """Of so many statements. Line ends, and comments between statements, do not count."""
        text = "\0".join(f"{each.text}\0{each.rows or ''}" for each in self.statements[:first])
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def read(places: Sequence[Path]) -> tuple[list[Script], list[str]]:
    """The scripts in their order, and what is left out. Raises ValueError, naming the file and the line."""
    notices: list[str] = []
    listed = [each for place in places for each in (_in_folder(place, notices) if place.is_dir() else [_alone(place)])]
    if sum(path.stat().st_size for _, _, path in listed) > MOST_MEGABYTES << 20:
        raise ValueError(f"the SQL files are larger than {MOST_MEGABYTES} MB together")
    names: dict[str, str] = {}
    for version, name, _ in listed:
        if version in names:
            raise ValueError(f"{names[version]} and {name} have the same version")
        names[version] = name
    scripts = [_script(*each, notices) for each in listed]
    return sorted(scripts, key=lambda script: script.is_repeatable), notices


def version_in(text: str) -> str:
    """`V002_1` is 2.1, and `2.0` is 2."""
    return re.sub(r"(\.0)+$", "", ".".join(str(int(number)) for number in re.findall(r"\d+", text)))


def unquoted(names: str) -> list[str]:
    return [each[1:-1].replace('""', '"') if each[0] == '"' else each.lower() for each in re.findall(_NAME, names)]


def _alone(path: Path) -> tuple[str, str, Path]:
    return path.name, path.name, path


def _in_folder(folder: Path, notices: list[str]) -> list[tuple[str, str, Path]]:
    files = {str(path.relative_to(folder)): path for path in sorted(folder.rglob("*")) if path.is_file()}
    files = {name: path for name, path in files.items() if not re.search(r"(^|/)(\.|__MACOSX)", name)}
    sql = {name: path for name, path in files.items() if path.suffix.lower() == ".sql"}
    sql = {name: path for name, path in sql.items() if not _NOT_RUN.fullmatch(path.name)}
    versions = Counter(filter(None, map(_version_of, sql.values())))
    undoing = [path for path in sql.values() if _PERHAPS_AN_UNDO.fullmatch(path.name)]
    sql = {name: path for name, path in sql.items() if not (path in undoing and versions[_version_of(path)] > 1)}
    if others := [name for name in files if name not in sql]:
        notices.append(f"{folder.name}: not run: {some_of(others)}.")
    if not sql:
        raise ValueError(f"{folder} holds no SQL migration")
    numbered, repeatable = [], []
    for name, path in sql.items():
        if version := _version_of(path):
            numbered.append((version, name, path))
        elif path.name.startswith("R__") or len(sql) == 1:
            repeatable.append((path.name, name, path))
        else:
            raise ValueError(f"{path} has no version in its name. Give it one, or list the files in their order")
    return [*sorted(numbered, key=lambda each: [int(n) for n in each[0].split(".")]), *sorted(repeatable)]


def _version_of(path: Path) -> str:
    in_own_folder = path.name in ("migration.sql", "up.sql")
    number = _NUMBERED.fullmatch(f"{path.parent.name}.sql" if in_own_folder else path.name)
    return version_in(number[1] or number[2]) if number else ""


def _script(version: str, name: str, path: Path, notices: list[str]) -> Script:
    with path.open("rb") as file:
        if file.read(5) == b"PGDMP":
            raise ValueError(f"{path} is an archive of pg_dump. Dump with --format=plain")
    try:
        every = list(statements("\n".join(_upward(read_text(path, MOST_MEGABYTES)))))
        kept = [each for each in every if not _LEFT_OUT.fullmatch(each.outline)]
        for each in kept:
            _require_runnable(each)
    except Unreadable as error:
        raise ValueError(f"{path}, {error}") from None
    if owners := sum(bool(_NEW_OWNER.fullmatch(each.outline)) for each in every):
        notices.append(f"{name}: not run: {counted(owners, 'change')} of owner. The tenant’s role owns everything.")
    if placeholders := sorted({found for each in kept for found in _PLACEHOLDER.findall(each.text)}):
        remedy = "For Flyway’s placeholders, run Flyway as a command."
        notices.append(f"{name}: runs with {some_of(placeholders)} as it stands. {remedy}")
    return Script(version, name, kept, path.name.startswith("R__"))


def _upward(text: str) -> Iterator[str]:
    """A section that undoes the migration becomes empty lines, so that the others keep their numbers."""
    is_up = True
    for line in text.split("\n"):
        if section := _SECTION.match(line):
            is_up = section[1].lower() == "up"
        yield line if is_up else ""


def _require_runnable(statement: Statement) -> None:
    for pattern, why in _REFUSED.items():
        if re.fullmatch(pattern, statement.outline):
            raise Unreadable(statement.line, why)
    if statement.rows is not None and not COPY.fullmatch(statement.text):
        raise Unreadable(statement.line, "COPY is read only as pg_dump writes it, without options.")
    if "\0" in statement.text:
        raise Unreadable(statement.line, "it holds a NUL character. Save the file as UTF-8.")
