"""A schema's migrations as SQL files, which Tenantry runs itself."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby

import asyncpg

from app.erp.migrating import histories, journal
from app.erp.migrating.formats import raw_version_in
from app.erp.migrating.pending import Pending, applied_elsewhere, was_edited
from app.erp.migrating.script_runner import ScriptRunner
from app.erp.migrating.sql_files import Script, version_in
from app.erp.migrating.tool import MigrationStatus, Target, Tool

_EXTENSION = re.compile(r'(?i)CREATE\s+EXTENSION\s+(?:IF\s+NOT\s+EXISTS\s+)?"?([\w-]+)')
_HAS_TABLES = "SELECT true FROM pg_tables WHERE schemaname NOT IN ('pg_catalog', 'information_schema', 'tenantry')"


@dataclass(frozen=True)
class Sql(Tool):
    """Migrations that are SQL scripts."""

    scripts: Sequence[Script]
    left_out: Sequence[str] = ()
    not_run: Collection[str] = ()  # files that are no migrations, which a tenant may have been given all the same
    ignore_missing: Sequence[str] = ()

    @property
    def head(self) -> str:
        return next((each for each in reversed(self.scripts) if not each.is_repeatable), self.scripts[-1]).number

    @property
    def digest(self) -> str:
        contents = [*((each.version, each.checksum) for each in self.scripts), *self.ignore_missing]
        return hashlib.sha256(str(contents).encode()).hexdigest()[:16]

    @property
    def notices(self) -> Sequence[str]:
        return self.left_out

    @property
    def outline(self) -> Sequence[str]:
        for_a_new_tenant, lines = Pending(self.scripts, {}).due, []
        for format, scripts in groupby(self.scripts, lambda each: each.format):
            lines.append(f"{format.title}, in this order:")
            lines += [f"  {each.name}{_remark(each, each in for_a_new_tenant)}" for each in scripts]
        created = (_EXTENSION.match(each.text) for script in for_a_new_tenant for each in script.statements)
        if extensions := sorted({found[1] for found in created if found} - {"plpgsql"}):
            lines.append(f"They need the extensions {', '.join(extensions)}. The PostgreSQL of `up` has only vector.")
        return lines

    async def standing(self, db: asyncpg.Connection, schema: str) -> MigrationStatus:
        pending = self._pending(await journal.read(db, schema))
        obstacle = pending.obstacle or await self._applied_elsewhere(db, schema, pending)
        lacks, remedy = obstacle or (pending.lacks, "")
        withdrawn = pending.without_a_file(among=self.ignore_missing)
        return MigrationStatus(pending.revision, lacks, remedy, pending.entries, pending.reached, withdrawn)

    async def take_as_applied(self, db: asyncpg.Connection, schema: str, version: str) -> None:
        """Records as applied whatever the database's former tool has recorded, and everything up to `version`."""
        try:
            entries = await histories.entries_from(db, self.scripts)
        except ValueError as error:
            if not version:
                raise ValueError(f"{error} Repair that history, or say which migration was applied last.") from None
            entries = []
        if not (version or entries) and await db.fetchval(_HAS_TABLES):
            raise ValueError(
                "The database has tables but no history of migrations. Say which migration was applied last."
            )
        if version:  # the files may have been renumbered since
            entries = [entry for entry in entries if entry.checksum]
        await journal.create(db)
        for entry in [*entries, *map(histories.as_applied, self._up_to(version))]:
            await journal.write(db, schema, entry)

    async def apply(self, db: asyncpg.Connection, target: Target, found: MigrationStatus) -> None:
        if not found.lines:
            await journal.create(db)
        pending = self._pending(found.lines)
        for number, script in enumerate(pending.due):
            entry = pending.entry_of(script)
            runner = ScriptRunner(db, target, script, entry.version if entry else script.version)
            if number:  # a dump empties search_path
                await runner.restore_session()
            if entry and not was_edited(script, entry):
                await runner.run(entry.statements, entry.state == journal.IN_DOUBT)
            else:  # a repeatable one that has changed begins anew
                await runner.run()

    async def _applied_elsewhere(self, db: asyncpg.Connection, schema: str, pending: Pending) -> tuple[str, str] | None:
        """Returns the obstacle if the former tool has applied a due migration, as an old deploy job may.

        Only in an adopted database does our role differ from our login, and only its core schema had a former tool.
        """
        if schema != "core":
            return None
        new = [each for each in pending.due if not (each.is_repeatable or pending.entry_of(each))]
        if not (new and pending.entries and await db.fetchval("SELECT session_user <> current_user")):
            return None
        with suppress(ValueError):  # its history was unclear at the adoption too
            recorded = {entry.name for entry in await histories.entries_from(db, self.scripts)}
            if twice := [each for each in new if each.name in recorded]:
                return applied_elsewhere(schema, twice)
        return None

    def _pending(self, entries: Mapping[str, journal.JournalEntry]) -> Pending:
        return Pending(self.scripts, entries, {*self.not_run, *self.ignore_missing})

    def _up_to(self, version: str) -> list[Script]:
        once = [each for each in self.scripts if not each.is_repeatable]
        number = version_in(raw_version_in(f"{version}.sql") or version)
        named = [n for n, each in enumerate(once, 1) if version in (each.name, each.name.rpartition("/")[0] or None)]
        numbered = [n for n, each in enumerate(once, 1) if number and number == version_in(raw_version_in(each.name))]
        if version not in ("", "0") and not (named or numbered):
            raise ValueError(f"The blueprint has no migration {version}.")
        return once[: max(named or numbered, default=0)]


def _remark(script: Script, is_for_a_new_tenant: bool) -> str:
    if script.is_baseline:
        return " (baseline: only for a new tenant)" if is_for_a_new_tenant else " (an earlier baseline: not run)"
    if script.is_repeatable:
        return " (again when it changes)"
    return "" if is_for_a_new_tenant else " (only for a tenant from before the baseline)"
