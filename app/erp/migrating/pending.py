"""Compares SQL migrations with a database's journal: which are due, and what stands in their way. No I/O."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from app.database.connect import literal
from app.erp.migrating import journal
from app.erp.migrating.formats import REPEATABLE, raw_version_in
from app.erp.migrating.journal import JournalEntry
from app.erp.migrating.sql_files import Script, checksum_of
from app.erp.migrating.sql_text import Statement
from app.wording import counted, some_of

_SETTLE = "UPDATE tenantry.migrations SET state = 'partly'{} WHERE state = 'in doubt';"
SETTLE_THE_DOUBT = (
    f"Look in the database at what it has done. To have it run again: {_SETTLE.format('')} To go on after it: "
    f"""{_SETTLE.format(", statements = statements + 1, checksum = ''")}"""
)


def may_commit(statement: Statement) -> bool:
    """True for a procedure or a block. Those can commit part of their work, so they are not safe to repeat."""
    return statement.outline.startswith(("CALL ", "DO "))


def was_edited(script: Script, entry: JournalEntry) -> bool:
    """True if the script has changed since it ran.

    The part that has not run may be edited, and an entry without a checksum fits any text.
    """
    now = script.checksum if entry.state == journal.APPLIED else script.checksum_of(entry.statements)
    return entry.checksum not in ("", now) and not (
        script.with_undo and entry.checksum == checksum_of(script.with_undo[: entry.statements])
    )


@dataclass(frozen=True)
class Pending:
    """The comparison of a schema's scripts with its journal."""

    scripts: Sequence[Script]
    entries: Mapping[str, JournalEntry]
    may_be_missing: Collection[str] = ()  # the names or versions of applied migrations that need no file

    def entry_of(self, script: Script) -> JournalEntry | None:
        """Returns a script's journal entry.

        It goes by name first, since the journal's key changes when a second migration gets the same version.
        """
        entry = self._by_name.get(script.name) or self.entries.get(script.version)
        is_another_files = entry and entry.name != script.name and entry.name in self.may_be_missing
        return None if is_another_files else entry

    @cached_property
    def due(self) -> list[Script]:
        return [each for each in self.scripts if self._is_due(each)]

    @property
    def revision(self) -> str | None:
        once = [each for each in self.scripts if not each.is_repeatable and self.entry_of(each)]
        return once[-1].number if once else None

    @property
    def reached(self) -> set[str]:
        done = {each.number for each in self.scripts if not self._is_due(each)} if self.entries else set()
        return done | {version.removeprefix("B") for version in self.entries} | set(self.entries)

    @property
    def lacks(self) -> str:
        names = [each.name for each in self.due]
        return f"lacks {counted(len(names), 'migration')}: {some_of(names, 5)}" if names else ""

    @property
    def obstacle(self) -> tuple[str, str] | None:
        """What is wrong, which completes “The core schema …”, and its remedy."""
        return self._renamed() or self._missing() or self._edited() or self._behind_the_baseline() or self._in_doubt()

    def without_a_file(self, among: Collection[str]) -> list[str]:
        """Returns the names of the applied migrations that have no file, and whose name or version is among these."""
        return [entry.name for entry in self._without_a_file if entry.name in among or entry.version in among]

    def _is_due(self, script: Script) -> bool:
        if entry := self.entry_of(script):
            return entry.state != journal.APPLIED or (script.is_repeatable and was_edited(script, entry))
        if script.is_baseline:
            return script is self._baseline and not self._versioned
        return not self._is_covered(raw_version_in(script.name), self._floor)

    @cached_property
    def _by_name(self) -> dict[str, JournalEntry]:
        return {entry.name: entry for entry in self.entries.values()}

    @cached_property
    def _versioned(self) -> list[JournalEntry]:
        entries = [entry for entry in self.entries.values() if entry.version != journal.COMMAND]
        return [entry for entry in entries if not REPEATABLE.fullmatch(entry.name)]

    @cached_property
    def _baseline(self) -> Script | None:
        return next((each for each in reversed(self.scripts) if each.is_baseline), None)

    @cached_property
    def _floor(self) -> str:
        """The raw version of the baseline that the database began with, or will if it is new."""
        if not self._versioned:
            return raw_version_in(self._baseline.name) if self._baseline else ""
        return next((_raw_version_of(entry) for entry in self._versioned if _is_a_baseline(entry)), "")

    @cached_property
    def _without_a_file(self) -> list[JournalEntry]:
        taken = {entry.version for each in self.scripts if (entry := self.entry_of(each))}
        begun = [entry for entry in self._versioned if entry.statements or entry.state != journal.PARTLY]
        return [entry for entry in begun if entry.version not in taken]

    def _rank(self, raw_version: str) -> Any:
        return self.scripts[0].format.rank(raw_version)

    def _is_covered(self, raw_version: str, by: str) -> bool:
        return bool(raw_version and by and self._rank(raw_version) <= self._rank(by))

    def _edited(self) -> tuple[str, str] | None:
        once = [each for each in self.scripts if not each.is_repeatable]
        if names := [each.name for each in once if (entry := self.entry_of(each)) and was_edited(each, entry)]:
            remedy = (
                "Put the file back as it was, and make the change in a new migration. If the file must not run in "
                "other tenants, delete it instead and list it under `ignore_missing` in the blueprint."
            )
            return f"has a checksum mismatch: {some_of(names)} was edited after it was applied", remedy
        return None

    def _renamed(self) -> tuple[str, str] | None:
        replaced = [entry for each in self.scripts if (entry := self.entry_of(each)) and entry.name != each.name]
        checksums = {each.checksum for each in self.scripts if self.entry_of(each)}
        entries = [*self._without_a_file, *(entry for entry in replaced if entry.checksum not in checksums)]
        gone = {entry.checksum: entry.name for entry in entries if entry.statements}
        if script := next((each for each in self.due if each.checksum in gone), None):
            before = gone[script.checksum]
            rename = f"SET version = {literal(script.version)}, name = {literal(script.name)}"
            remedy = (
                f"Give the file its former name, {before}. If other tenants have it under the new one, run in this "
                f"one’s database: UPDATE tenantry.migrations {rename} WHERE name = {literal(before)};"
            )
            return f"has applied {before}, which is gone, and would run it again as {script.name}", remedy
        return None

    def _missing(self) -> tuple[str, str] | None:
        squashed = raw_version_in(self._baseline.name) if self._baseline else ""
        names = [
            entry.name
            for entry in self._without_a_file
            if not (_is_a_baseline(entry) or self._is_covered(_raw_version_of(entry), squashed))
            and {entry.name, entry.version}.isdisjoint(self.may_be_missing)
        ]
        remedy = (
            "Put the file back. If it was removed on purpose, list it under `ignore_missing` in the blueprint. To "
            "squash migrations, add a baseline, named B<version>__baseline.sql."
        )
        return (f"has applied {some_of(names, 5)}, which the blueprint no longer has", remedy) if names else None

    def _behind_the_baseline(self) -> tuple[str, str] | None:
        """Returns the obstacle if the database needs squashed migrations that are gone.

        A baseline that is a tenant's dump lists what it stands for. Of any other, only the last version is known.
        """
        if not (self._baseline and self._versioned) or self.entry_of(self._baseline):
            return None
        last = raw_version_in(self._baseline.name)
        due = {each.version for each in self.due}
        lacking = [
            name
            for version, name in self._baseline.squashed.items()
            if not (version in self.entries or version in due or version.startswith("B"))
            and not (name in self.may_be_missing or self._is_covered(raw_version_in(name), self._floor))
        ]
        raw_versions = [*map(_raw_version_of, self._versioned), *(raw_version_in(each.name) for each in self.due)]
        reaches_it = any(self._is_covered(last, each) and self._is_covered(each, last) for each in raw_versions)
        is_past_it = any(self._is_covered(last, _raw_version_of(entry)) for entry in self._versioned)
        if lacking or (self._without_a_file and not (reaches_it or is_past_it)):
            gone = some_of(lacking, 5) or "the migrations in between"
            remedy = "Put back the squashed files until this tenant has them all."
            return f"is older than the baseline {self._baseline.name}, and needs what is gone: {gone}", remedy
        return None

    def _in_doubt(self) -> tuple[str, str] | None:
        for script in self.due:
            entry = self.entry_of(script)
            unsure = script.statements[entry.statements :] if entry and entry.state == journal.IN_DOUBT else ()
            if unsure and may_commit(unsure[0]):
                where = f"{script.name}, line {unsure[0].line}"
                return f"was interrupted in {where}, which commits as it goes and may have run", SETTLE_THE_DOUBT
        return None


def applied_elsewhere(schema: str, scripts: Sequence[Script]) -> tuple[str, str]:
    """Returns the obstacle for due migrations that a database's former tool has recorded since its adoption."""
    rows = ", ".join(
        f"({', '.join(map(literal, (schema, each.version, each.name)))}, '', 0, 'applied')" for each in scripts
    )
    remedy = (
        f"Stop running that tool on this database. Then record what it did: INSERT INTO tenantry.migrations VALUES "
        f"{rows}; If its history means other migrations by those versions, rename its table instead."
    )
    return f"has {some_of([each.name for each in scripts], 5)} in its former tool’s history only", remedy


def _is_a_baseline(entry: JournalEntry) -> bool:
    return entry.version.startswith("B") and entry.version != entry.name


def _raw_version_of(entry: JournalEntry) -> str:
    return raw_version_in(entry.name) or raw_version_in(entry.version.removeprefix("B") + ".sql")
