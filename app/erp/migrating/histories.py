"""Reads the table in which another tool has recorded a database's migrations, for an adoption."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

import asyncpg

from app.erp.migrating import formats
from app.erp.migrating.formats import Format, raw_version_in
from app.erp.migrating.journal import JournalEntry
from app.erp.migrating.sql_files import Script, version_in

# Of several tables with one name, the one on the search path counts.
_TABLES = """
SELECT c.oid::regclass::text, pg_table_is_visible(c.oid) FROM pg_class c JOIN pg_attribute a ON a.attrelid = c.oid
WHERE relname = $1 AND relkind = 'r' AND attname = $2 AND (atttypid = 'bigint'::regtype) = $3 ORDER BY 2 DESC
"""


@dataclass
class History:
    """The migrations that another tool has recorded as applied."""

    applied: dict[str, str] = field(default_factory=dict)  # the name of each migration, by the tool's key for it
    up_to: str = ""  # every migration up to this version counts as applied too
    is_baseline: bool = False  # and none of those needs a file
    repeatable: dict[str, int] = field(default_factory=dict)  # Flyway's checksums, by the file's name


def _flyway(rows: Sequence[asyncpg.Record]) -> History:
    history = History()
    for row in sorted(rows, key=lambda row: row["installed_rank"]):
        version, kind = version_in(row["version"] or ""), row["type"]
        if not row["success"]:
            raise ValueError(f"Flyway’s history records {row['script']} as failed.")
        if not version:
            history.repeatable[PurePosixPath(row["script"]).name] = (row["checksum"] or 0) & 0xFFFFFFFF
        elif kind.endswith("BASELINE"):
            history.up_to, history.is_baseline = version, True
        elif kind.startswith("UNDO") or kind == "DELETE":
            history.applied.pop(version, None)
        elif kind != "SCHEMA":
            history.applied[version] = row["script"]
    return history


def _golang_migrate(rows: Sequence[asyncpg.Record]) -> History:
    if dirty := [row["version"] for row in rows if row["dirty"]]:
        raise ValueError(f"golang-migrate’s history is dirty at {dirty[0]}.")
    last = max((str(row["version"]) for row in rows), key=int, default="")
    return History({last: last}, last) if last else History()


def _goose(rows: Sequence[asyncpg.Record]) -> History:
    latest = {str(row["version_id"]): row["is_applied"] for row in sorted(rows, key=lambda row: row["id"])}
    return History({version: version for version, is_applied in latest.items() if is_applied and version != "0"})


def _prisma(rows: Sequence[asyncpg.Record]) -> History:
    not_rolled_back = [row for row in rows if not row["rolled_back_at"]]
    if failed := [row["migration_name"] for row in not_rolled_back if not row["finished_at"]]:
        raise ValueError(f"Prisma’s history records {failed[0]} as failed.")
    return History({row["migration_name"]: f"{row['migration_name']}/migration.sql" for row in not_rolled_back})


def _listed(column: str, key: Callable[[str], str] = str) -> Callable[[Sequence[asyncpg.Record]], History]:
    return lambda rows: History({key(row[column]): row[column] for row in rows})


def _number(script: Script) -> str:
    return version_in(raw_version_in(script.name))


def _folder(script: Script) -> str:
    return PurePosixPath(script.name).parent.name


@dataclass(frozen=True)
class Table:
    """One tool's history table, and how to read it."""

    format: Format
    name: str
    column: str  # with `is_bigint`, it tells apart two tools' tables of the same name
    read: Callable[[Sequence[asyncpg.Record]], History]
    key_of: Callable[[Script], str] = _number
    is_bigint: bool = False


TABLES = [
    Table(formats.FLYWAY, "flyway_schema_history", "version", _flyway),
    Table(formats.FLYWAY, "schema_version", "installed_rank", _flyway),  # before Flyway 5
    Table(formats.GOLANG_MIGRATE, "schema_migrations", "version", _golang_migrate, is_bigint=True),
    Table(formats.GOOSE, "goose_db_version", "is_applied", _goose),
    Table(formats.DBMATE, "schema_migrations", "version", _listed("version", version_in)),
    Table(formats.SQL_MIGRATE, "gorp_migrations", "id", _listed("id"), lambda script: script.name),
    Table(formats.PRISMA, "_prisma_migrations", "migration_name", _prisma, _folder),
    Table(
        formats.DIESEL,
        "__diesel_schema_migrations",
        "version",
        _listed("version"),
        lambda script: _folder(script).partition("_")[0].replace("-", ""),
    ),
    Table(
        formats.NODE_PG_MIGRATE,
        "pgmigrations",
        "name",
        _listed("name"),
        lambda script: re.sub(r"(\.up)?\.sql$", "", script.name),
    ),
]


async def entries_from(db: asyncpg.Connection, scripts: Sequence[Script]) -> list[JournalEntry]:
    """Returns journal entries for what the tool has applied. Raises ValueError if its history is unclear."""
    found = [(table, name) for table in TABLES for name in await _names(db, table)]
    found = [each for each in found if each[0].format in {script.format for script in scripts}] or found
    if found[1:]:
        raise ValueError(
            f"The database has the histories of several migration tools: {', '.join(name for _, name in found)}."
        )
    if not found:
        return []
    [(table, name)] = found
    return _entries(table, table.read(await db.fetch(f"SELECT * FROM {name}")), scripts)


def as_applied(script: Script) -> JournalEntry:
    return JournalEntry(script.version, script.name, script.checksum, len(script.statements))


async def _names(db: asyncpg.Connection, table: Table) -> list[str]:
    rows = await db.fetch(_TABLES, table.name, table.column, table.is_bigint)
    return [name for name, is_visible in rows if is_visible == rows[0][1]]


def _entries(table: Table, history: History, scripts: Sequence[Script]) -> list[JournalEntry]:
    """Converts a history to journal entries.

    A migration that has no file gets one too, so that it is named as missing, or covered by a baseline.
    """
    rank, once = table.format.rank, [each for each in scripts if not (each.is_repeatable or each.is_baseline)]

    def is_applied(script: Script) -> bool:
        raw_version = raw_version_in(script.name)
        return table.key_of(script) in history.applied or bool(
            raw_version and history.up_to and rank(raw_version) <= rank(history.up_to)
        )

    keys = {table.key_of(each) for each in once}
    unchanged = [
        each
        for each in scripts
        if each.is_repeatable and history.repeatable.get(PurePosixPath(each.name).name) == each.crc32
    ]
    return [
        *([JournalEntry(f"B{history.up_to}", f"B{history.up_to}__baseline.sql", "")] if history.is_baseline else []),
        *(
            JournalEntry(version_in(raw_version_in(key + ".sql")) or name, name, "")
            for key, name in history.applied.items()
            if key not in keys
        ),
        *map(as_applied, [*filter(is_applied, once), *unchanged]),
    ]
