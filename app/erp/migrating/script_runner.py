"""Runs one SQL script, and records its progress in the same transactions. A retry goes on from the last commit."""

import io
import re
from dataclasses import dataclass, field

import asyncpg

from app.erp.migrating import journal, locks
from app.erp.migrating.pending import SETTLE_THE_DOUBT, may_commit
from app.erp.migrating.sql_files import COMMIT, COPY, Script, unquoted
from app.erp.migrating.sql_text import Statement
from app.erp.migrating.tool import Target
from app.erp.server import passes
from app.saga.errors import Permanent, StepError, Transient
from app.wording import first_line

# PostgreSQL allows these in no transaction. Each is harmless to repeat.
_OUTSIDE = re.compile(
    r"(CREATE (UNIQUE )?|DROP )INDEX CONCURRENTLY\b.*|(REINDEX|VACUUM|CLUSTER)\b.*"
    r"|ALTER TABLE .* DETACH PARTITION .* CONCURRENTLY"
)
_NEW_LABEL = re.compile(r"ALTER TYPE .* ADD VALUE .*")  # it cannot be used before its commit
_SETTING = re.compile(r"(RE)?SET (?!LOCAL|CONSTRAINTS|TRANSACTION).*|SELECT (PG_CATALOG )?SET_CONFIG .*")
_LOCAL = re.compile(r"(?is)(?<=^SET)\s+LOCAL\b")
_LOCAL_CONFIG = re.compile(r"(?is)(SELECT\s+(?:pg_catalog\.)?set_config\s*\(.*,\s*)true\s*\)\s*")
_SHORT_LOCK_TIMEOUT = (
    f"SELECT set_config('lock_timeout', '{locks.TIMEOUT}', {{}}) WHERE current_setting('lock_timeout') = '0'"
)
_INDEXED_TABLE = re.compile(r'(?is)CREATE\b.*?\bON\s+(?:ONLY\s+)?((?:"[^"]*"|[^\s("])+)')
_INVALID_INDEXES = """
SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = to_regclass($1) AND NOT indisvalid
AND indexrelid NOT IN (SELECT index_relid FROM pg_stat_progress_create_index WHERE index_relid IS NOT NULL)
"""
_DONE_BEFORE = (asyncpg.DuplicateTableError, asyncpg.UndefinedObjectError)


@dataclass
class ScriptRunner:
    """Runs a script as one transaction, as far as its own commits and PostgreSQL allow. Positions count statements."""

    db: asyncpg.Connection
    target: Target
    script: Script
    version: str  # of its entry in the journal
    _committing: set[int] = field(default_factory=set)  # procedures and blocks that have turned out to commit

    async def run(self, done: int = 0, in_doubt: bool = False) -> None:
        """Runs the statements after the first `done`. `in_doubt` says that the first of them may have run already."""
        if done:
            await self.restore_session(done)
        position, end = min(done, len(self.script.statements)), len(self.script.statements)
        while True:
            if self._runs_outside(position):
                position = await self._outside_a_transaction(position, in_doubt and position == done)
            else:
                position = await self._in_a_transaction(position)
            if position == end:
                return

    async def restore_session(self, position: int = 0) -> None:
        """Leaves the session with only the settings that the script has made so far."""
        await self.db.execute(f"RESET ALL; RESET ROLE; SET idle_session_timeout = '{self.target.idle_session_timeout}'")
        for each in self.script.statements[:position]:
            if _SETTING.fullmatch(each.outline) and each.outline != "RESET ALL":
                await self._execute(each)

    def _runs_outside(self, position: int) -> bool:
        following = self.script.statements[position : position + 1]
        return position in self._committing or any(_OUTSIDE.fullmatch(each.outline) for each in following)

    def _local_settings(self, position: int) -> list[Statement]:
        """Returns the script's own transaction-local settings, which must outlast a commit that only we need."""
        start = max((each + 1 for each in self.script.commits if each < position), default=0)
        earlier = self.script.statements[start:position]
        return [each for each in earlier if _LOCAL.search(each.text) or _LOCAL_CONFIG.fullmatch(each.text)]

    async def _in_a_transaction(self, position: int) -> int:
        statements = self.script.statements
        try:
            async with self.db.transaction():
                await self.db.execute(_SHORT_LOCK_TIMEOUT.format("true"))
                for each in self._local_settings(position):
                    await self._execute(each)
                while position < len(statements) and not self._runs_outside(position) and await self._try(position):
                    position += 1
                    if position - 1 in self.script.commits or _NEW_LABEL.fullmatch(statements[position - 1].outline):
                        break
                await self._record(position)
        except asyncpg.PostgresError as error:  # a deferred constraint's
            raise _failure(f"{self.script.name}, at its commit", error) from error
        return position

    async def _try(self, position: int) -> bool:
        """Runs one statement.

        Returns False, with nothing done, for a procedure or block that commits, which only running it shows.
        """
        statement = self.script.statements[position]
        if not may_commit(statement):
            await self._execute(statement)
            return True
        try:
            async with self.db.transaction():
                await self._execute(statement)
        except Permanent as error:
            if not isinstance(error.__cause__, asyncpg.InvalidTransactionTerminationError):
                raise
            self._committing.add(position)
        return position not in self._committing

    async def _outside_a_transaction(self, position: int, in_doubt: bool) -> int:
        statement = self.script.statements[position]
        await self._record(position, journal.IN_DOUBT)
        for each in self._local_settings(position):
            await self.db.execute(_LOCAL_CONFIG.sub(r"\1false)", _LOCAL.sub("", each.text)))
        if not (may_commit(statement) or "CONCURRENTLY" in statement.outline):  # a timeout would leave those half done
            await self.db.execute(_SHORT_LOCK_TIMEOUT.format("false"))
        if table := _INDEXED_TABLE.match(statement.text):
            for (index,) in await self.db.fetch(_INVALID_INDEXES, table[1]):  # a failed build leaves one
                await self.db.execute(f"DROP INDEX CONCURRENTLY {index}")
        try:
            await self._execute(statement)
        except Permanent as error:
            if may_commit(statement):
                remedy = f"It may have committed part of its work. {SETTLE_THE_DOUBT} Then retry."
                raise Permanent(error.problem.cause, remedy, error.problem.detail) from error
            if not (in_doubt and isinstance(error.__cause__, _DONE_BEFORE)):
                await self._record(position, journal.PARTLY)
                raise
        await self._record(position + 1)
        await self.restore_session(position + 1)
        return position + 1

    async def _execute(self, statement: Statement) -> None:
        if statement.instead == "" or COMMIT.fullmatch(statement.outline):
            return
        try:
            if statement.rows is not None and (copy := COPY.fullmatch(statement.text)):
                schema, table, columns = (unquoted(part or "") for part in copy.groups())
                rows = io.BytesIO(statement.rows.encode())
                await self.db.copy_to_table(
                    table[0], source=rows, columns=columns or None, schema_name=next(iter(schema), None)
                )
            else:
                await self.db.execute(statement.instead or statement.text)
        except asyncpg.PostgresError as error:
            raise _failure(f"{self.script.name}, line {_line_of(statement, error)}", error) from error

    async def _record(self, done: int, state: str = "") -> None:
        script = self.script
        state = state or (journal.APPLIED if done == len(script.statements) else journal.PARTLY)
        line = journal.JournalEntry(self.version, script.name, script.checksum_of(done), done, state)
        await journal.write(self.db, self.target.schema, line)


def _line_of(statement: Statement, error: asyncpg.PostgresError) -> int:
    if statement.rows is not None and (row := re.search(r", line (\d+)", error.context or "")):
        return statement.line + statement.text.count("\n") + int(row[1])
    return statement.line + statement.text.count("\n", 0, int(error.position or 0))


def _failure(where: str, error: asyncpg.PostgresError) -> StepError:
    said, detail = first_line(error).rstrip("."), f"SQLSTATE {error.sqlstate}\n{error}"
    if isinstance(error, asyncpg.LockNotAvailableError):
        return locks.LockTimeout(where, detail)
    remedy = (
        "Fix the database and retry, or fix the migration, restart Tenantry and retry. If other tenants have already "
        "applied this file, do not edit it: delete it, list it under `ignore_missing` in the blueprint, and add a "
        "corrected migration with a new version. Migrations that have succeeded are not run again."
    )
    if "extension" in said and isinstance(error, asyncpg.InsufficientPrivilegeError):
        remedy = (
            "Add the extension to `extensions` in the blueprint’s [database] section, write IF NOT EXISTS, and retry."
        )
    elif "extension" in said and isinstance(error, asyncpg.FeatureNotSupportedError):
        remedy = "Install the extension on the server. Under `up`, name another server in TENANTRY_TENANT_DATABASE_URL."
    kind = Transient if passes(error.sqlstate or "08") else Permanent
    return kind(f"{where}: {said}.", remedy, detail)
