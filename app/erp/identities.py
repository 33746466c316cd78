"""Changes the ids by which a tenant's database knows its users, wherever they stand, and counts that none is lost."""

import dataclasses
import json
import re
from collections import Counter
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import quoted
from app.erp.server import Login
from app.saga.errors import Permanent

# Finds the columns that hold user ids: by their names, and then along foreign keys.
_COLUMNS = """
WITH RECURSIVE naming (relation, number) AS (
    SELECT attrelid, attnum FROM pg_attribute
    WHERE $1 AND attname IN ('created_by', 'updated_by')
    OR $1 AND attname = 'identity_id' AND attrelid = to_regclass('users')
    OR EXISTS (
        SELECT FROM unnest($2::text[], $3::text[]) AS named (relation, name) WHERE name = attname
        AND to_regclass(relation) IN (SELECT attrelid UNION SELECT relid FROM pg_partition_ancestors(attrelid))
    )
  UNION
    SELECT k.conrelid, k.conkey[array_position(k.confkey, n.number)]
    FROM naming n JOIN pg_constraint k ON k.contype = 'f' AND k.confrelid = n.relation AND n.number = ANY (k.confkey)
)
SELECT a.attrelid::regclass::text AS table_name, quote_ident(a.attname) AS name,
       format_type(a.atttypid, a.atttypmod) AS type,
       'uuid'::regtype IN (a.atttypid, t.typbasetype)
           OR (t.typcategory = 'S' AND greatest(a.atttypmod, t.typtypmod) NOT BETWEEN 0 AND 39) AS fits,
       a.attname = 'identity_id' AND c.oid = to_regclass('users') AS is_identity,
       row_security_active(c.oid) AS is_filtered, pg_has_role(c.relowner, 'USAGE') AS is_ours
FROM naming n JOIN pg_attribute a ON (a.attrelid, a.attnum) = (n.relation, n.number)
JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
WHERE c.relkind = 'r' AND c.relpersistence <> 't' AND NOT a.attisdropped AND a.attgenerated = ''
ORDER BY 1, 2
"""
_TRIGGERS = """
SELECT tgrelid::regclass::text AS table_name, quote_ident(tgname) AS name, tgenabled = 'A' AS always FROM pg_trigger
WHERE NOT tgisinternal AND tgenabled IN ('O', 'A') AND tgrelid::regclass::text = ANY($1)
"""
_GUID = re.compile(r"\{?(\w{8})-?(\w{4})-?(\w{4})-?(\w{4})-?(\w{12})\}?")

Mentions = dict[str, dict[str, int]]  # of one id: for each column, how it is spelled there, and in how many rows


@dataclass(frozen=True)
class Identity:
    """A change of one user's identity id."""

    user_id: str  # `users.id`
    before: str | None
    after: str | None
    spelled: Mapping[str, str] = field(default_factory=dict)  # the columns that are to spell `after` another way


@dataclass(frozen=True)
class Column:
    """A column that holds users' identity ids."""

    table_name: str  # quoted, like its name
    name: str
    type: str
    fits: bool  # it can hold one of Keycloak's ids
    is_identity: bool = False  # `users.identity_id`
    is_filtered: bool = False  # row security hides rows from our role
    is_ours: bool = True  # our role owns its table

    def __str__(self) -> str:
        return f"{self.table_name}.{self.name}"


def plain(identity: str) -> str:
    """Normalises an id. A GUID is the same in capitals, in braces or without hyphens. Any other id is left as it is."""
    parts = _GUID.fullmatch(identity.lower())
    return "-".join(parts.groups()) if parts and re.fullmatch("[0-9a-f]+", "".join(parts.groups())) else identity


async def columns_of(db: AsyncConnection, named: Sequence[str] = (), of_the_erp: bool = True) -> list[Column]:
    """Returns the ERP's own columns, those that are named like `orders.created_by`, and all that refer to one."""
    split = [each.split(".") for each in named]
    given = (of_the_erp, [".".join(map(quoted, each[:-1])) for each in split], [each[-1] for each in split])
    return [Column(**row) for row in (await db.exec_driver_sql(_COLUMNS, given)).mappings()]


async def identity_of(login: Login, user_id: str) -> str | None:
    async with login.connect() as db:
        query = sa.text("SELECT identity_id::text FROM users WHERE id::text = :id")
        found: str | None = await db.scalar(query, {"id": user_id})
    return found


async def mentions(login: Login) -> dict[str, Mentions]:
    """Returns where each id occurs, by the id's normalised form."""
    async with _transaction(login) as db:
        return await _mentions(db, await columns_of(db))


async def rewrite(login: Login, changes: Sequence[Identity], *, trial: bool = False) -> None:
    """Replaces the ids atomically, and is safe to repeat.

    Nothing is kept unless each user is named as often afterwards as before.
    """
    if not changes:
        return
    async with _transaction(login) as db:
        columns = await columns_of(db)
        before = await _mentions(db, columns)
        if tables := _tables_to_change(columns, before, changes):
            async with _without_triggers(db, list(tables)):
                await _update(db, tables)
        _require_same_counts(columns, before, await _mentions(db, columns), changes)
        if trial:
            await db.rollback()


async def replace(login: Login, new_ids: Mapping[str, str], named: Sequence[str], of_the_erp: bool) -> None:
    """Replaces each id in the columns that `columns_of` finds. It is safe to repeat, since no new id is an old one."""
    changes = [Identity(old, old, new) for old, new in new_ids.items()]
    async with _transaction(login) as db:
        if unknown := [name for name in named if not await columns_of(db, [name], of_the_erp=False)]:
            raise Permanent(
                f"The database has no column {unknown[0]}.",
                "Correct user_id_columns in the blueprint’s [backups] section, restart Tenantry and retry.",
            )
        columns = [dataclasses.replace(each, is_identity=False) for each in await columns_of(db, named, of_the_erp)]
        if tables := _tables_to_change(columns, await _mentions(db, columns), changes):
            async with _without_triggers(db, list(tables)):
                await _update(db, tables)


@asynccontextmanager
async def _transaction(login: Login) -> AsyncIterator[AsyncConnection]:
    """Opens a transaction in which both counts see the same rows.

    Where row security would hide some, a statement fails instead.
    """
    async with login.connect() as db:
        await db.execution_options(isolation_level="REPEATABLE READ")
        await db.exec_driver_sql("SET LOCAL row_security = off")
        yield db
        await db.commit()


async def _mentions(db: AsyncConnection, columns: Iterable[Column]) -> dict[str, Mentions]:
    found: dict[str, Mentions] = {}
    for column in columns:
        counted = f"SELECT {column.name}::text AS id, count(*) AS rows FROM ONLY {column.table_name} GROUP BY 1"
        for row in await db.exec_driver_sql(counted):
            if row.id:
                found.setdefault(plain(row.id), {}).setdefault(str(column), {})[row.id] = row.rows
    return found


def _tables_to_change(
    columns: list[Column], found: dict[str, Mentions], changes: Sequence[Identity]
) -> dict[str, dict[Column, Mapping[str, object]]]:
    """Returns the new value for each old one, by table and column.

    The identity column goes by user, since it may be null.
    """
    tables: dict[str, dict[Column, Mapping[str, object]]] = {}
    for column in columns:
        values: dict[str, object] = {
            spelling: change.spelled.get(str(column), change.after)
            for change in changes
            if change.before and change.after
            for spelling in found.get(plain(change.before), {}).get(str(column), ())
        }
        if column.is_identity:
            values = {change.user_id: [change.before, change.after] for change in changes}
        if values:
            tables.setdefault(column.table_name, {})[column] = values
    return tables


async def _update(db: AsyncConnection, tables: dict[str, dict[Column, Mapping[str, object]]]) -> None:
    """Updates all tables in one statement, so that foreign keys between these columns hold at its end."""
    updates: list[str] = []
    parameters = []
    for table, columns in tables.items():
        sets, tests = [], []
        for column, values in columns.items():
            parameters.append(json.dumps(values))
            name, given = column.name, f"${len(parameters)}::jsonb"
            if column.is_identity:  # only from the value that we expect
                pair = f"({given} -> id::text)"
                test, value = f"{pair} IS NOT NULL AND {pair} ->> 0 IS NOT DISTINCT FROM {name}::text", f"{pair} ->> 1"
            else:
                test, value = f"{given} ? {name}::text", f"{given} ->> {name}::text"
            tests.append(f"({test})")
            sets.append(f"{name} = CASE WHEN {test} THEN ({value})::{column.type} ELSE {name} END")
        updates.append(f"t{len(updates)} AS (UPDATE ONLY {table} SET {', '.join(sets)} WHERE {' OR '.join(tests)})")
    await db.exec_driver_sql(f"WITH {', '.join(updates)} SELECT", tuple(parameters))


def _require_same_counts(
    columns: list[Column], before: dict[str, Mentions], after: dict[str, Mentions], changes: Sequence[Identity]
) -> None:
    def rows(found: dict[str, Mentions], identity: str) -> Counter[str]:
        return Counter(
            {column: sum(spellings.values()) for column, spellings in found.get(plain(identity), {}).items()}
        )

    for change in changes:
        if change.before and change.after and plain(change.before) != plain(change.after):
            due, found = rows(before, change.before) + rows(before, change.after), rows(after, change.after)
            if wrong := [str(column) for column in columns if due[str(column)] != found[str(column)]]:
                raise Permanent(
                    f"{wrong[0]} named user {change.user_id} in {due[wrong[0]]} rows, and would in {found[wrong[0]]}.",
                    "This portion was rolled back. Find what keeps those rows from changing, then retry.",
                )


@asynccontextmanager
async def _without_triggers(db: AsyncConnection, tables: list[str]) -> AsyncIterator[None]:
    """Disables the tables' triggers inside the block, which no other session sees.

    A trigger that sets `updated_at` would change what no undo could put back.
    """
    triggers = (await db.exec_driver_sql(_TRIGGERS, (tables,))).all()
    await db.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
    for trigger in triggers:
        await db.exec_driver_sql(f"ALTER TABLE {trigger.table_name} DISABLE TRIGGER {trigger.name}")
    yield
    for trigger in triggers:
        how = "ENABLE ALWAYS" if trigger.always else "ENABLE"
        await db.exec_driver_sql(f"ALTER TABLE {trigger.table_name} {how} TRIGGER {trigger.name}")
