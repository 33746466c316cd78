"""Runs SQL migrations. A file is one transaction, as far as PostgreSQL allows; a retry goes on from the last commit."""

import hashlib
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import asyncpg

from app.erp.migrating import journal
from app.erp.migrating.sql_files import COPY, Script, unquoted, version_in
from app.erp.migrating.sql_text import Statement
from app.erp.migrating.tool import Standing, Target, Tool
from app.erp.server import passes
from app.saga.errors import Permanent, StepError, Transient
from app.wording import counted, first_line, some_of

_ALONE = re.compile(
    r"(CREATE (UNIQUE )?|DROP )INDEX CONCURRENTLY\b.*|(REINDEX|VACUUM|CLUSTER|CALL)\b.*"
    r"|ALTER TABLE .* DETACH PARTITION .* CONCURRENTLY"
)
_COMMIT = re.compile(r"(COMMIT|END)( WORK| TRANSACTION)?")
_NEW_LABEL = re.compile(r"ALTER TYPE .* ADD VALUE .*")  # it cannot be used before its commit
_SETTING = re.compile(r"SET (?!LOCAL|CONSTRAINTS|TRANSACTION).*|SELECT (PG_CATALOG )?SET_CONFIG .*")
_INDEXED_TABLE = re.compile(r'(?is)CREATE\b.*?\bON\s+(?:ONLY\s+)?((?:"[^"]*"|[^\s("])+)')
_INVALID_INDEXES = """
SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = to_regclass($1) AND NOT indisvalid
AND indexrelid NOT IN (SELECT index_relid FROM pg_stat_progress_create_index WHERE index_relid IS NOT NULL)
"""
_HAS_TABLES = "SELECT true FROM pg_tables WHERE schemaname NOT IN ('pg_catalog', 'information_schema', 'tenantry')"
_DONE_BEFORE = (asyncpg.DuplicateTableError, asyncpg.UndefinedObjectError)


@dataclass(frozen=True)
class Sql(Tool):
    scripts: Sequence[Script]
    left_out: Sequence[str] = ()

    @property
    def head(self) -> str:
        return next((each for each in reversed(self.scripts) if not each.is_repeatable), self.scripts[-1]).version

    @property
    def digest(self) -> str:
        return hashlib.sha256(str([(each.version, each.checksum) for each in self.scripts]).encode()).hexdigest()[:16]

    @property
    def notices(self) -> Sequence[str]:
        return self.left_out

    async def standing(self, db: asyncpg.Connection, schema: str) -> Standing:
        lines = await journal.read(db, schema)
        once = [each for each in self.scripts if not each.is_repeatable and each.version in lines]
        revision = once[-1].version if once else None
        if edited := [each.name for each in once if _was_edited(each, lines[each.version])]:
            remedy = "Put the file back as it was, and make the change in a new migration."
            return Standing(
                revision, f"was given another {some_of(edited)}: it has been edited since", remedy, lines, lines.keys()
            )
        due = [each.name for each in self.scripts if _is_due(each, lines.get(each.version))]
        lacks = f"lacks {counted(len(due), 'migration')}: {some_of(due, 5)}" if due else ""
        return Standing(revision, lacks, lines=lines, reached=lines.keys())

    async def take_as_applied(self, db: asyncpg.Connection, schema: str, version: str) -> None:
        once = [each for each in self.scripts if not each.is_repeatable]
        stated = version or await _by_flyway(db)
        if not stated and await db.fetchval(_HAS_TABLES):
            raise ValueError("It has tables, so say up to which version its migrations are applied.")
        last = next(
            (n for n, each in enumerate(once, 1) if version_in(stated) == each.version or stated == each.name), 0
        )
        if stated not in ("", "0") and not last:
            raise ValueError(f"The blueprint has no migration {stated}.")
        await journal.create(db)
        for each in once[:last]:
            await journal.write(db, schema, journal.Line(each.version, each.name, each.checksum, len(each.statements)))

    async def apply(self, db: asyncpg.Connection, target: Target, found: Standing) -> None:
        if not (lines := found.lines):
            await journal.create(db)
        due = [script for script in self.scripts if _is_due(script, lines.get(script.version))]
        for number, script in enumerate(due):
            if number:  # a dump empties search_path
                await db.execute(f"RESET ALL; SET idle_session_timeout = '{target.patience}'")
            await _Running(db, target.schema, script).go_on_from(lines.get(script.version))


async def _by_flyway(db: asyncpg.Connection) -> str:
    if not await db.fetchval("SELECT to_regclass('flyway_schema_history')::oid"):
        return ""
    newest = "SELECT version FROM flyway_schema_history WHERE success AND version > '' ORDER BY installed_rank DESC"
    return await db.fetchval(newest) or ""


def _was_edited(script: Script, line: journal.Line) -> bool:
    """The part that has not run may be mended."""
    return line.checksum != (script.checksum if line.state == journal.APPLIED else script.checksum_of(line.statements))


def _is_due(script: Script, line: journal.Line | None) -> bool:
    return line is None or line.state != journal.APPLIED or line.checksum != script.checksum


@dataclass(frozen=True)
class _Running:
    db: asyncpg.Connection
    schema: str
    script: Script

    async def go_on_from(self, line: journal.Line | None) -> None:
        if line and _was_edited(self.script, line):  # a repeatable one begins anew
            line = None
        done, in_doubt = (line.statements, line.state == journal.IN_DOUBT) if line else (0, False)
        for each in self.script.statements[:done]:
            if _SETTING.fullmatch(each.outline):
                await self._run(each)
        for portion in _portions(self.script.statements[done:]):
            if portion and _runs_alone(portion[0]):
                await self._alone(portion[0], done, in_doubt)
            else:
                await self._together(portion, done)
            done, in_doubt = done + len(portion), False

    async def _together(self, portion: list[Statement], done: int) -> None:
        try:
            async with self.db.transaction():
                # While it waits for a table, so does the tenant's application.
                await self.db.execute("SET LOCAL lock_timeout = '10s'")
                for each in portion:
                    if not _COMMIT.fullmatch(each.outline):
                        await self._run(each)
                await self._note(done + len(portion))
        except asyncpg.PostgresError as error:  # a deferred constraint's
            raise _failure(f"{self.script.name}, at its commit", error) from error

    async def _alone(self, statement: Statement, done: int, in_doubt: bool) -> None:
        await self._note(done, journal.IN_DOUBT)
        if table := _INDEXED_TABLE.match(statement.text):
            for (index,) in await self.db.fetch(_INVALID_INDEXES, table[1]):  # a failed build leaves one
                await self.db.execute(f"DROP INDEX CONCURRENTLY {index}")
        try:
            await self._run(statement)
        except Permanent as error:
            if not (in_doubt and isinstance(error.__cause__, _DONE_BEFORE)):
                await self._note(done, journal.PARTLY)
                raise
        await self._note(done + 1)

    async def _run(self, statement: Statement) -> None:
        try:
            if statement.rows is not None and (copy := COPY.fullmatch(statement.text)):
                schema, table, columns = (unquoted(part or "") for part in copy.groups())
                rows = io.BytesIO(statement.rows.encode())
                await self.db.copy_to_table(
                    table[0], source=rows, columns=columns or None, schema_name=next(iter(schema), None)
                )
            else:
                await self.db.execute(statement.text)
        except asyncpg.PostgresError as error:
            raise _failure(f"{self.script.name}, line {_line_of(statement, error)}", error) from error

    async def _note(self, done: int, state: str = "") -> None:
        script = self.script
        state = state or (journal.APPLIED if done == len(script.statements) else journal.PARTLY)
        await journal.write(
            self.db, self.schema, journal.Line(script.version, script.name, script.checksum_of(done), done, state)
        )


def _runs_alone(statement: Statement) -> bool:
    commits_inside = statement.outline.startswith("DO ") and re.search(r"(?i)\bCOMMIT\s*;", statement.text)
    return bool(commits_inside or _ALONE.fullmatch(statement.outline))


def _portions(statements: Sequence[Statement]) -> Iterator[list[Statement]]:
    """Each is one transaction, or one statement that can be in none."""
    portion: list[Statement] = []
    for each in statements:
        if portion and _runs_alone(each):
            yield portion
            portion = []
        portion.append(each)
        if _runs_alone(each) or _COMMIT.fullmatch(each.outline) or _NEW_LABEL.fullmatch(each.outline):
            yield portion
            portion = []
    if portion or not statements:
        yield portion


def _line_of(statement: Statement, error: asyncpg.PostgresError) -> int:
    if statement.rows is not None and (row := re.search(r", line (\d+)", error.context or "")):
        return statement.line + statement.text.count("\n") + int(row[1])
    return statement.line + statement.text.count("\n", 0, int(error.position or 0))


def _failure(where: str, error: asyncpg.PostgresError) -> StepError:
    said = first_line(error).rstrip(".")
    remedy = "Mend the migration or the database, then retry. It goes on from there."
    if "extension" in said and isinstance(error, asyncpg.InsufficientPrivilegeError):
        remedy = "List the extension in the blueprint’s erp.extensions, write IF NOT EXISTS, and retry."
    kind = Transient if passes(error.sqlstate or "08") else Permanent
    return kind(f"{where}: {said}.", remedy, f"SQLSTATE {error.sqlstate}\n{error}")
