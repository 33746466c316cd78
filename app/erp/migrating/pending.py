"""Compares SQL migrations with a database's journal: which are due, and what stands in their way. No I/O."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from app.erp.migrating import journal
from app.erp.migrating.formats import REPEATABLE, stamp_in
from app.erp.migrating.journal import Line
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


def was_edited(script: Script, line: Line) -> bool:
    """True if the script has changed since it ran.

    The part that has not run may be edited, and an entry without a checksum fits any text.
    """
    now = script.checksum if line.state == journal.APPLIED else script.checksum_of(line.statements)
    return line.checksum not in ("", now) and not (
        script.with_undo and line.checksum == checksum_of(script.with_undo[: line.statements])
    )


@dataclass(frozen=True)
class Pending:
    """The comparison of a schema's scripts with its journal."""

    scripts: Sequence[Script]
    lines: Mapping[str, Line]
    may_be_missing: Collection[str] = ()  # the names or versions of applied migrations that need no file

    def line_of(self, script: Script) -> Line | None:
        """Returns a script's journal entry.

        It goes by name first, since the journal's key changes when a second migration gets the same version.
        """
        line = self._by_name.get(script.name) or self.lines.get(script.version)
        is_another_files = line and line.name != script.name and line.name in self.may_be_missing
        return None if is_another_files else line

    @cached_property
    def due(self) -> list[Script]:
        return [each for each in self.scripts if self._is_due(each)]

    @property
    def revision(self) -> str | None:
        once = [each for each in self.scripts if not each.is_repeatable and self.line_of(each)]
        return once[-1].number if once else None

    @property
    def reached(self) -> set[str]:
        done = {each.number for each in self.scripts if not self._is_due(each)} if self.lines else set()
        return done | {version.removeprefix("B") for version in self.lines} | set(self.lines)

    @property
    def lacks(self) -> str:
        names = [each.name for each in self.due]
        return f"lacks {counted(len(names), 'migration')}: {some_of(names, 5)}" if names else ""

    @property
    def obstacle(self) -> tuple[str, str] | None:
        """What is wrong, which completes “The core schema …”, and its remedy."""
        return self._renamed() or self._missing() or self._edited() or self._behind_the_baseline() or self._in_doubt()

    def _is_due(self, script: Script) -> bool:
        if line := self.line_of(script):
            return line.state != journal.APPLIED or (script.is_repeatable and was_edited(script, line))
        if script.is_baseline:
            return script is self._baseline and not self._versioned
        return not self._is_covered(stamp_in(script.name), self._floor)

    @cached_property
    def _by_name(self) -> dict[str, Line]:
        return {line.name: line for line in self.lines.values()}

    @cached_property
    def _versioned(self) -> list[Line]:
        lines = [line for line in self.lines.values() if line.version != journal.COMMAND]
        return [line for line in lines if not REPEATABLE.fullmatch(line.name)]

    @cached_property
    def _baseline(self) -> Script | None:
        return next((each for each in reversed(self.scripts) if each.is_baseline), None)

    @cached_property
    def _floor(self) -> str:
        """The raw version of the baseline that the database began with, or will if it is new."""
        if not self._versioned:
            return stamp_in(self._baseline.name) if self._baseline else ""
        return next((_stamp_of(line) for line in self._versioned if _is_a_baseline(line)), "")

    @cached_property
    def _without_a_file(self) -> list[Line]:
        taken = {line.version for each in self.scripts if (line := self.line_of(each))}
        begun = [line for line in self._versioned if line.statements or line.state != journal.PARTLY]
        return [line for line in begun if line.version not in taken]

    def _rank(self, stamp: str) -> Any:
        return self.scripts[0].format.rank(stamp)

    def _is_covered(self, stamp: str, by: str) -> bool:
        return bool(stamp and by and self._rank(stamp) <= self._rank(by))

    def _edited(self) -> tuple[str, str] | None:
        once = [each for each in self.scripts if not each.is_repeatable]
        if names := [each.name for each in once if (line := self.line_of(each)) and was_edited(each, line)]:
            remedy = "Put the file back as it was, and make the change in a new migration."
            return f"was given another {some_of(names)}: it has been edited since", remedy
        return None

    def _renamed(self) -> tuple[str, str] | None:
        replaced = [line for each in self.scripts if (line := self.line_of(each)) and line.name != each.name]
        checksums = {each.checksum for each in self.scripts if self.line_of(each)}
        lines = [*self._without_a_file, *(line for line in replaced if line.checksum not in checksums)]
        gone = {line.checksum: line.name for line in lines if line.statements}
        if script := next((each for each in self.due if each.checksum in gone), None):
            before = gone[script.checksum]
            rename = f"SET version = {_literal(script.version)}, name = {_literal(script.name)}"
            remedy = (
                f"Give the file its former name, {before}. If other tenants have it under the new one, run in this "
                f"one’s database: UPDATE tenantry.migrations {rename} WHERE name = {_literal(before)};"
            )
            return f"was given {before}, which is gone, and would get it again as {script.name}", remedy
        return None

    def _missing(self) -> tuple[str, str] | None:
        squashed = stamp_in(self._baseline.name) if self._baseline else ""
        names = [
            line.name
            for line in self._without_a_file
            if not (_is_a_baseline(line) or self._is_covered(_stamp_of(line), squashed))
            and {line.name, line.version}.isdisjoint(self.may_be_missing)
        ]
        remedy = (
            "Put the file back. If it was removed on purpose, list it under `ignore_missing` in the blueprint. To "
            "squash migrations, add a baseline, named B<version>__baseline.sql."
        )
        return (f"was given {some_of(names, 5)}, which the blueprint no longer has", remedy) if names else None

    def _behind_the_baseline(self) -> tuple[str, str] | None:
        """Returns the obstacle if the database needs squashed migrations that are gone.

        A baseline that is a tenant's dump lists what it stands for. Of any other, only the last version is known.
        """
        if not (self._baseline and self._versioned) or self.line_of(self._baseline):
            return None
        last = stamp_in(self._baseline.name)
        due = {each.version for each in self.due}
        lacking = [
            name
            for version, name in self._baseline.squashed.items()
            if not (version in self.lines or version in due or version.startswith("B"))
            and not (name in self.may_be_missing or self._is_covered(stamp_in(name), self._floor))
        ]
        stamps = [*map(_stamp_of, self._versioned), *(stamp_in(each.name) for each in self.due)]
        reaches_it = any(self._is_covered(last, each) and self._is_covered(each, last) for each in stamps)
        is_past_it = any(self._is_covered(last, _stamp_of(line)) for line in self._versioned)
        if lacking or (self._without_a_file and not (reaches_it or is_past_it)):
            gone = some_of(lacking, 5) or "the migrations in between"
            remedy = "Put back the squashed files until this tenant has them all."
            return f"is older than the baseline {self._baseline.name}, and needs what is gone: {gone}", remedy
        return None

    def _in_doubt(self) -> tuple[str, str] | None:
        for script in self.due:
            line = self.line_of(script)
            unsure = script.statements[line.statements :] if line and line.state == journal.IN_DOUBT else ()
            if unsure and may_commit(unsure[0]):
                where = f"{script.name}, line {unsure[0].line}"
                return f"was interrupted in {where}, which commits as it goes and may have run", SETTLE_THE_DOUBT
        return None


def applied_elsewhere(schema: str, scripts: Sequence[Script]) -> tuple[str, str]:
    """Returns the obstacle for due migrations that a database's former tool has recorded since its adoption."""
    rows = ", ".join(
        f"({', '.join(map(_literal, (schema, each.version, each.name)))}, '', 0, 'applied')" for each in scripts
    )
    remedy = (
        f"Stop running that tool on this database. Then record what it did: INSERT INTO tenantry.migrations VALUES "
        f"{rows}; If its history means other migrations by those versions, rename its table instead."
    )
    return f"has {some_of([each.name for each in scripts], 5)} in its former tool’s history only", remedy


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def _is_a_baseline(line: Line) -> bool:
    return line.version.startswith("B") and line.version != line.name


def _stamp_of(line: Line) -> str:
    return stamp_in(line.name) or stamp_in(line.version.removeprefix("B") + ".sql")
