"""The blueprint's `[database]`, which was first released as `[erp]`."""

import re
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from app.blueprint.section import Existing, Folder, Section, Span, Text, a_folder, base_of
from app.database.migrate import History
from app.erp import seed as seeds
from app.erp.migrating import alembic_folder, command, sql_files
from app.erp.migrating.folder import USE_A_COMMAND
from app.erp.migrating.formats import FORMATS
from app.erp.migrating.sql_runner import Sql
from app.erp.migrating.tool import Tool
from app.erp.server import DEFAULT_PREFIX
from app.files import bundled

_KEYS = {"core": "core", "zatca": "zatca", "import": "imports"}  # of each schema
_WITH_SQL = {"sql", "format", "ignore_missing"}


class Migrations(Section):
    """A schema's migrations, as SQL files or as a command."""

    sql: Annotated[list[Existing], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)] = []
    command: list[str] = []
    files: list[Text] = []
    version: Annotated[str, BeforeValidator(str)] = ""
    env: dict[str, str] = {}
    format: str = ""
    ignore_missing: list[Text] = []

    @field_validator("format")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name.lower() not in FORMATS:
            raise ValueError(f"must be one of: {', '.join(FORMATS)}. {USE_A_COMMAND}")
        return name.lower()

    @model_validator(mode="after")
    def _is_one_or_the_other(self) -> Self:
        allowed = _WITH_SQL if self.sql else type(self).model_fields.keys() - _WITH_SQL
        if not (self.command or self.sql):
            raise ValueError("needs either sql or a command")
        if others := sorted(self.model_fields_set - allowed):
            raise ValueError(
                f"needs either sql or a command, and {others[0]} does not go with {'sql' if self.sql else 'a command'}"
            )
        return self

    def tool(self, base: Path) -> Tool:
        if self.sql:
            reading = sql_files.read_all(self.sql, FORMATS.get(self.format))
            return Sql(reading.scripts, reading.notices, reading.not_run, self.ignore_missing)
        whole, each = command.checksum_of(base, self.files), command.checksums_of(base, self.files)
        return command.Command(self.command, base, self.env, self.version, whole, each)


class Erp(Section):
    """The blueprint's section for each tenant's database."""

    core: Path | Migrations | None = None
    zatca: Path | Migrations | None = None
    imports: Path | Migrations | None = None
    seed: Folder | None = None
    extensions: list[Text] = []
    migration_minutes: float = Field(default=10, gt=0, le=180)
    wait_minutes: Span = Field(default_factory=lambda given: 20 + given.get("migration_minutes", 10))
    prefix: str = DEFAULT_PREFIX
    _tools: dict[str, Tool] = PrivateAttr(default_factory=dict)

    @field_validator("prefix")
    @classmethod
    def _can_begin_a_name(cls, prefix: str) -> str:
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,19}", prefix):
            raise ValueError("must be a lower-case letter and up to 19 more letters, digits or _, such as tenant_")
        if "pg_".startswith(prefix) or prefix.startswith("pg_"):
            raise ValueError("could give a name that begins with pg_, which PostgreSQL keeps for itself")
        return prefix

    @field_validator("core", "zatca", "imports", mode="plain")
    @classmethod
    def _a_folder_or_a_table(cls, given: Any, info: ValidationInfo) -> Path | Migrations:
        if isinstance(given, dict):
            return Migrations.model_validate(given, context=info.context)
        folder = a_folder(given, info)
        if _ships_with_us(folder) and History(folder, "").head is None:
            raise ValueError(f"{folder} holds no Alembic revision")
        return folder

    @field_validator("seed")
    @classmethod
    def _can_be_read(cls, folder: Path) -> Path:
        seeds.read_folder(folder)
        return folder

    @model_validator(mode="after")
    def _read_the_migrations(self, info: ValidationInfo) -> Self:
        for schema, key in _KEYS.items():
            try:
                if isinstance(given := getattr(self, key), Migrations):
                    self._tools[schema] = given.tool(base_of(info))
                elif given and not _ships_with_us(given):
                    self._tools[schema] = alembic_folder.read(given, base_of(info))
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
        return self

    @property
    def tools(self) -> dict[str, Tool]:
        """The migration tool of each schema that the company's own migrations make."""
        return self._tools

    @property
    def core_tool(self) -> Tool | None:
        """The migration tool of the core schema, even if its revisions ship with Tenantry."""
        if isinstance(self.core, Path) and "core" not in self.tools:
            return alembic_folder.Revisions(self.core, self.core, self.histories["core"].line)
        return self.tools.get("core")

    @cached_property
    def histories(self) -> dict[str, History]:
        folders = {schema: getattr(self, key) for schema, key in _KEYS.items()}
        return {
            schema: History(folder, alembic_folder.TABLES[schema])
            for schema, folder in folders.items()
            if isinstance(folder, Path)
        }

    @cached_property
    def seed_tables(self) -> list[seeds.Table]:
        return seeds.read_folder(self.seed) if self.seed else []

    @property
    def contents(self) -> list[object]:
        """The part of the blueprint's digest that changes when a database is due something new."""
        heads = [history.head for schema, history in self.histories.items() if schema not in self.tools]
        return [*heads, *(tool.digest for tool in self.tools.values()), *self.seed_tables, *self.extensions]


def _ships_with_us(folder: Path) -> bool:
    """True for a folder of revisions that ship with Tenantry.

    Those are known to be quick, and run inside the worker.
    """
    return folder.parent == bundled("migrations")
