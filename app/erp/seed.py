"""Rows that a tenant's database starts with."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import advisory_lock, quoted
from app.erp.server import ERP_SERVER, Login
from app.files import read_toml
from app.saga import calls
from app.saga.inventory import Inventory
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import Json
from app.wording import listed

AUTHORSHIP = ("created_by", "updated_by")  # filled where a table has them

_SEEDED = "database/seed"  # in the inventory
_SEQUENCES = """
SELECT attname::text, pg_get_serial_sequence($1, attname) AS sequence FROM pg_attribute
WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped
"""
_CATCH_UP = """
SELECT setval($1::text::regclass, max({0})) FROM {1} HAVING max({0}) >
(SELECT coalesce(pg_sequence_last_value(seqrelid), seqstart - 1) FROM pg_sequence WHERE seqrelid = $1::text::regclass)
"""


class Table(BaseModel):
    """Rows for one table, as a seed file gives them. `key` names the column that tells them apart."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    table: str
    key: str
    rows: list[Json] = Field(min_length=1)

    @model_validator(mode="after")
    def _rows_have_keys(self) -> "Table":
        if any(self.key not in row for row in self.rows):
            raise ValueError(f"every row needs a value for {self.key}")
        return self

    def filled(self, values: dict[str, str], **extra: Any) -> "Table":
        """Returns a copy with each `{name}` in `values` replaced, and `extra` added to every row."""

        def fill(value: Any) -> Any:
            if isinstance(value, str):
                return re.sub(r"\{(\w+)\}", lambda found: values.get(found[1], found[0]), value)
            return value

        rows = [{column: fill(value) for column, value in row.items()} | extra for row in self.rows]
        return self.model_copy(update={"rows": rows})


def read_folder(folder: Path) -> list[Table]:
    """Reads a folder's seed files in the order of their names. Raises ValueError naming the file at fault."""
    tables = []
    for path in sorted(folder.glob("*.toml")):
        try:
            tables.append(Table.model_validate(read_toml(path)))
        except ValidationError as error:
            raise ValueError(f"{path.name}: {listed(error.errors()[:1])}") from error
    return tables


@dataclass(frozen=True)
class Rows(Resource):
    """Rows that must exist, identified by their key. Once a row is there, its other columns are the tenant's own."""

    needs = (ERP_SERVER,)

    login: Login
    label: str
    tables: Sequence[Table]

    @property
    def stable_key(self) -> str:
        return f"database/rows:{','.join(table.table for table in self.tables)}"

    def describe(self) -> str:
        return self.label

    async def ensure(self) -> Json:
        added = 0
        async with self.login.connect() as db, db.begin():
            await advisory_lock(db, "tenantry.seed")
            for table in self.tables:
                added += await _insert(db, table)
        calls.note(self.describe(), calls.Effect.CREATED if added else calls.Effect.ALREADY_SO)
        return {}

    async def compare(self) -> list[Difference]:
        async with self.login.connect() as db:
            return [
                self._difference(table, key)
                for table in self.tables
                for (key,) in await _missing(db, table, table.rows, f"SELECT {quoted(table.key)}")
            ]

    def _difference(self, table: Table, key: object) -> Difference:
        caution = "It may have been deleted on purpose. A repair inserts it again."
        missing = Difference(f"Row in {table.table}", f"{table.key} {key}", "present", "missing")
        return missing.with_risk(Risk.MANUAL, caution)


@dataclass(frozen=True)
class NewRows(Rows):
    """Seed rows that the tenant has never had. They enter the inventory, so that a later deletion is recognised."""

    inventory: Inventory = field(repr=False, compare=False)

    @property
    def stable_key(self) -> str:
        return _SEEDED

    async def ensure(self) -> Json:
        await super().ensure()
        self._remember()
        return {}

    async def compare(self) -> list[Difference]:
        if not (differences := await super().compare()):
            self._remember()
        return differences

    def _difference(self, table: Table, key: object) -> Difference:
        return replace(super()._difference(table, key), kind=Kind.BEHIND, caution="", risk=Risk.SAFE)

    def _remember(self) -> None:
        given = _given_before(self.inventory) | {_id_of(table, row) for table in self.tables for row in table.rows}
        self.inventory.note(_SEEDED, "Seed rows", None, {"rows": sorted(given)})


def seed_rows(login: Login, tables: Sequence[Table], inventory: Inventory) -> list[Resource]:
    """Returns resources for the rows that the tenant was given before, and then for the others."""
    names, given = ", ".join(table.table for table in tables), _given_before(inventory)

    def only(was_given: bool) -> list[Table]:
        rows = [[row for row in table.rows if (_id_of(table, row) in given) == was_given] for table in tables]
        return [table.model_copy(update={"rows": some}) for table, some in zip(tables, rows, strict=True) if some]

    earlier = [Rows(login, f"Earlier rows in {names}", only(True))] if given else []
    return [*earlier, NewRows(login, f"Rows in {names}", only(False), inventory)]


def _given_before(inventory: Inventory) -> set[str]:
    return set(inventory.entries[_SEEDED].applied["rows"]) if _SEEDED in inventory.entries else set()


def _id_of(table: Table, row: Json) -> str:
    return f"{table.table}/{row[table.key]}"


async def _insert(db: AsyncConnection, table: Table) -> int:
    name, added = quoted(table.table), 0
    sequences = {row.attname: row.sequence for row in await db.exec_driver_sql(_SEQUENCES, (name,))}
    shapes: dict[tuple[str, ...], list[Json]] = {}  # a column that a row leaves out keeps its default
    for row in table.rows:
        shapes.setdefault(tuple(each for each in row if each in sequences or each not in AUTHORSHIP), []).append(row)
    for columns, rows in shapes.items():
        names = ", ".join(map(quoted, columns))
        insert = f"INSERT INTO {name} ({names}) OVERRIDING SYSTEM VALUE SELECT {names}"
        added += (await _missing(db, table, rows, insert)).rowcount
        for column in filter(sequences.get, columns):  # or the application's first row would get an id that is taken
            await db.exec_driver_sql(_CATCH_UP.format(quoted(column), name), (sequences[column],))
    return added


async def _missing(db: AsyncConnection, table: Table, rows: list[Json], statement: str) -> sa.CursorResult[Any]:
    """Runs a statement over those rows that the table lacks. PostgreSQL gives each value its column's type."""
    name, key = quoted(table.table), quoted(table.key)
    return await db.exec_driver_sql(
        f"{statement} FROM json_populate_recordset(NULL::{name}, $1::text::json) AS wanted "
        f"WHERE NOT EXISTS (SELECT FROM {name} AS there WHERE there.{key} = wanted.{key})",
        (json.dumps(rows, default=str),),
    )
