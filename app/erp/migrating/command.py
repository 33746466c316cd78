"""Migrations that the company's own program applies."""

import hashlib
import os
import shlex
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import asyncpg

from app.commands.running import is_installed
from app.erp.migrating import journal, process
from app.erp.migrating.tool import MigrationStatus, Target, Tool


@dataclass(frozen=True)
class Command(Tool):
    """Migrations that are applied by running a command."""

    command: Sequence[str]
    folder: Path
    env: Mapping[str, str]
    version: str
    files: str  # their checksum
    checksums: Mapping[str, str] = field(default_factory=dict, repr=False)  # of each of those files, by its path

    @property
    def head(self) -> str:
        return self.version or self.digest[:8]

    @property
    def digest(self) -> str:
        return hashlib.sha256(str([list(self.command), self.version, self.files]).encode()).hexdigest()[:32]

    @property
    def notices(self) -> Sequence[str]:
        if self.version or self.files:
            return ()
        return [f"{shlex.join(self.command)} runs only once in a tenant. Give `files` or `version` to roll it out."]

    @property
    def outline(self) -> Sequence[str]:
        return [f"the command {shlex.join(self.command)}"]

    def faults_with(self, own_fields: Collection[str]) -> Sequence[str]:
        """Names the variables in the command that have no value, and the fields that would become code.

        A shell replaces those of its environment by itself.
        """
        is_a_shell = Path(self.command[0]).name in ("sh", "bash")
        for_the_shell = {*self.env, *os.environ} if is_a_shell else set()
        used = {name for each in self.command for name in process.VARIABLE.findall(each)} - for_the_shell
        used |= {name for each in self.env.values() for name in process.VARIABLE.findall(each)}
        of_fields = [process.variable_of(name) for name in (*process.BUILT_IN_FIELDS, *own_fields)]
        known = [*process.VARIABLES, *of_fields]
        return [
            *(
                f"${{{name}}} in the command has no value. There are: {', '.join(known)}."
                for name in sorted(used - {*known})
            ),
            *process.fields_in_code(self.command, of_fields),
        ]

    @property
    def missing_program(self) -> str | None:
        return None if is_installed(self.command[0], self.folder, self.env) else self.command[0]

    def sources(self, had: Mapping[str, str]) -> Mapping[str, str]:
        """Returns its files. Without any, it returns the versions that the database has had, up to the present one."""
        if self.checksums or not self.version:
            return self.checksums
        versions = [*had.values(), self.version]
        return {f"version {each}": each for each in versions[: versions.index(self.version) + 1]}

    async def standing(self, db: asyncpg.Connection, schema: str) -> MigrationStatus:
        entry = (await journal.read(db, schema)).get(journal.COMMAND)
        lacks = "" if entry and entry.checksum == self.digest else f"is due a run of {shlex.join(self.command)}"
        return MigrationStatus(entry.name, lacks, reached=[entry.name]) if entry else MigrationStatus(None, lacks)

    async def take_as_applied(self, db: asyncpg.Connection, schema: str, version: str) -> None:
        """Records the version as applied if it is the blueprint's.

        The program has its own history, so it can always be run.
        """
        if version and version == self.version:
            await self._note(db, schema)

    async def apply(self, db: asyncpg.Connection, target: Target, found: MigrationStatus) -> None:
        await process.run(self.command, self.folder, db, target, self.env)
        await self._note(db, target.schema)  # only now: some tools begin only in an empty database

    async def _note(self, db: asyncpg.Connection, schema: str) -> None:
        await journal.create(db)
        await journal.write(db, schema, journal.JournalEntry(journal.COMMAND, self.head, self.digest))


def checksum_of(folder: Path, patterns: Sequence[str]) -> str:
    """Returns one checksum of all the files that match. Raises ValueError for a pattern that finds nothing."""
    whole = hashlib.sha256()
    for pattern in patterns:
        if not (found := sorted(_files(folder, pattern))):
            raise ValueError(f"files: nothing in {folder} matches {pattern}")
        for path in found:
            whole.update(f"{path.relative_to(folder)}\0".encode() + _content(path))
    return whole.hexdigest() if patterns else ""


def checksums_of(folder: Path, patterns: Sequence[str]) -> dict[str, str]:
    """Returns a short checksum of each file that matches, by its path in the folder."""
    paths = sorted(path for pattern in patterns for path in _files(folder, pattern))
    return {str(path.relative_to(folder)): hashlib.sha256(_content(path)).hexdigest()[:12] for path in paths}


def _content(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


def _files(folder: Path, pattern: str) -> Iterator[Path]:
    if Path(pattern).is_absolute():
        raise ValueError(f"files: {pattern} must be relative to the blueprint")
    for match in folder.glob(pattern) if Path(pattern).parts else [folder]:
        for path in match.rglob("*") if match.is_dir() else [match]:
            if path.is_file() and "__pycache__" not in path.parts and not path.name.startswith("."):
                yield path
