"""Decides which files of a folder are migrations, by the folder's format, and puts them in order."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from app.erp.migrating import formats
from app.erp.migrating.formats import BASELINE, REPEATABLE, Format, raw_version_in
from app.wording import some_of

USE_A_COMMAND = "To have your own tool run the migrations, give `command` in place of `sql`."
OR_PLAIN = 'Correct it or move it away. If it is meant to run as it is, give format = "plain".'

_HIDDEN = re.compile(r"(^|/)(\.|__MACOSX)")
_UNDO_OR_CALLBACK = re.compile(r"U\d[\d._]*__.*|(.*\.)?(down|undo|rollback)\.sql|(before|after)[A-Z]\w*\.sql")
_PERHAPS_AN_UNDO = re.compile(r".*[_-](down|undo|rollback)\.sql")  # or a migration about a drill-down
_SETTINGS = re.compile(r"migration_lock\.toml|.*/metadata\.toml|.*\.sql\.conf")


@dataclass(frozen=True)
class Folder:
    """The migrations found in a folder, and the files that are not run."""

    format: Format
    versions: dict[str, str]  # the journal's key for each migration's path, in their order
    not_run: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


def listed(folder: Path, named: Format | None, text_of: Callable[[Path], str]) -> Folder:
    """Lists a folder's migrations in order. Raises ValueError for a file that does not fit the format."""
    files = [path.relative_to(folder).as_posix() for path in sorted(folder.rglob("*")) if path.is_file()]
    files = [name for name in files if not _HIDDEN.search(name)]
    sql = _without_undo_files([name for name in files if name.lower().endswith(".sql")])
    baselines = [name for name in sql if BASELINE.fullmatch(name)]
    candidates = [name for name in sql if name not in baselines]
    format = named or formats.detect(candidates, lambda name: text_of(folder / name), "migration_lock.toml" in files)
    ignored = [name for name in candidates if not format.is_migration(name)]
    _require_fitting(folder, format, ignored, files)
    migrations = [name for name in sql if name not in ignored]
    if not migrations:
        raise ValueError(f"{folder} holds no SQL migration" + (f" for {format.title}" if named else ""))
    unused = [name for name in files if name not in sql and not _SETTINGS.fullmatch(name)]
    notices = {
        "not run": unused,
        f"not run, because {format.title} would not run it": ignored,
        "run although it is in a subfolder": _strays(migrations) if format is formats.PLAIN else [],
    }
    return Folder(
        format,
        _versions(folder, format, migrations),
        [*unused, *ignored],
        [f"{folder.name}: {what}: {some_of(names)}." for what, names in notices.items() if names],
    )


def version_in(text: str) -> str:
    """Returns the normalised version in a text: `V002_1` is 2.1, and `2.0` is 2."""
    return re.sub(r"(\.0)+$", "", ".".join(str(int(number)) for number in re.findall(r"\d+", text)))


def _without_undo_files(names: list[str]) -> list[str]:
    names = [name for name in names if not _UNDO_OR_CALLBACK.fullmatch(PurePosixPath(name).name)]
    uses = Counter(
        version_in(raw_version_in(name)) for name in names if raw_version_in(name) and not BASELINE.fullmatch(name)
    )
    return [
        name for name in names if not (_PERHAPS_AN_UNDO.fullmatch(name) and uses[version_in(raw_version_in(name))] > 1)
    ]


def _strays(migrations: list[str]) -> list[str]:
    nested = [name for name in migrations if "/" in name]
    return nested if len(nested) < len(migrations) else []


def _require_fitting(folder: Path, format: Format, ignored: list[str], files: list[str]) -> None:
    if code := [name for name in files if re.fullmatch(format.code, name)]:
        raise ValueError(f"{folder / code[0]} is a migration that is not SQL, so it cannot be run. {USE_A_COMMAND}")
    if misfits := [name for name in ignored if not re.fullmatch(format.passes_over, name)]:
        raise ValueError(
            f"{folder / misfits[0]} does not fit the format of {format.title}, whose migrations are named like "
            f"{format.example}. {OR_PLAIN} {USE_A_COMMAND}"
        )


def _versions(folder: Path, format: Format, names: list[str]) -> dict[str, str]:
    numbers = {name: version_in(raw_version_in(name)) for name in names}
    uses = Counter(number for name, number in numbers.items() if not BASELINE.fullmatch(name))
    versions = {}
    for name, number in numbers.items():
        if BASELINE.fullmatch(name):
            versions[name] = f"B{number}"
        elif number:
            versions[name] = name if format.shares_versions and uses[number] > 1 else number
        elif format in (formats.PRISMA, formats.DIESEL) and len(names) > 1:
            versions[name] = name
        elif REPEATABLE.fullmatch(name) or len(names) == 1:
            versions[name] = PurePosixPath(name).name
        else:
            remedy = f"Give it one, or list the files in their order. {USE_A_COMMAND}"
            raise ValueError(f"{folder / name} has no version in its name. {remedy}")
    return {name: versions[name] for name in sorted(names, key=lambda name: _sort_key(format, name))}


def _sort_key(format: Format, name: str) -> tuple[Any, ...]:
    """Returns a migration's sort key.

    A baseline comes after the migrations that it stands for. Flyway sorts repeatable ones by their description.
    """
    if REPEATABLE.fullmatch(name):
        return 1, PurePosixPath(name).stem.replace("_", " ")
    return 0, format.rank(raw_version_in(name) or name), bool(BASELINE.fullmatch(name)), name
