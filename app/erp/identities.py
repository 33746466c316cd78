"""Changes the ids by which a tenant's database knows its users, wherever they stand."""

import json
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from app.erp.server import Login

_COLUMNS = """
SELECT a.attrelid::regclass::text AS table_name, a.attname AS name, format_type(a.atttypid, a.atttypmod) AS type,
       a.atttypid = 'uuid'::regtype OR (t.typcategory = 'S' AND (a.atttypmod < 0 OR a.atttypmod >= 40)) AS fits
FROM pg_attribute a JOIN pg_class c ON c.oid = a.attrelid JOIN pg_type t ON t.oid = a.atttypid
WHERE c.relkind = 'r' AND c.relpersistence <> 't' AND NOT a.attisdropped AND a.attgenerated = ''
  AND (a.attname IN ('created_by', 'updated_by') OR (a.attname = 'identity_id' AND c.oid = to_regclass('users')))
ORDER BY 1, 2
"""
_TRIGGERS = """
SELECT tgrelid::regclass::text AS table_name, quote_ident(tgname) AS name FROM pg_trigger
WHERE NOT tgisinternal AND tgenabled = 'O' AND tgrelid::regclass::text = ANY($1)
"""


@dataclass(frozen=True)
class Identity:
    user_id: str  # `users.id`
    before: str | None
    after: str | None


@dataclass(frozen=True)
class Column:
    table_name: str  # quoted
    name: str
    type: str
    fits: bool  # it can hold one of Keycloak's ids


async def columns_of(db: AsyncConnection) -> list[Column]:
    return [Column(**row) for row in (await db.exec_driver_sql(_COLUMNS)).mappings()]


async def identity_of(login: Login, user_id: str) -> str | None:
    async with login.connect() as db:
        query = sa.text("SELECT identity_id::text FROM users WHERE id::text = :id")
        found: str | None = await db.scalar(query, {"id": user_id})
    return found


async def rewrite(login: Login, changes: Sequence[Identity]) -> None:
    """All or nothing, and safe to repeat. Swapping `before` and `after` restores the rows exactly."""
    if not changes:
        return
    async with login.connect() as db, db.begin():
        tables: dict[str, list[Column]] = {}
        for column in await columns_of(db):
            tables.setdefault(column.table_name, []).append(column)
        by_user = json.dumps({change.user_id: [change.before, change.after] for change in changes})
        by_id = json.dumps({change.before: change.after for change in changes if change.before and change.after})
        updates = ", ".join(f"t{n} AS ({_update(name, columns)})" for n, (name, columns) in enumerate(tables.items()))
        # One statement, so that foreign keys between these columns hold at its end.
        async with _without_triggers(db, list(tables)):
            await db.exec_driver_sql(f"WITH {updates} SELECT", (by_user, by_id))


def _update(table: str, columns: list[Column]) -> str:
    sets, tests = [], []
    for column in columns:
        name = column.name
        if name == "identity_id":  # by user, since it may be null; and only from the value that we expect
            pair = "($1::jsonb -> id::text)"
            test, value = f"{pair} IS NOT NULL AND {pair} ->> 0 IS NOT DISTINCT FROM {name}::text", f"{pair} ->> 1"
        else:
            test, value = f"$2::jsonb ? {name}::text", f"$2::jsonb ->> {name}::text"
        tests.append(f"({test})")
        sets.append(f"{name} = CASE WHEN {test} THEN ({value})::{column.type} ELSE {name} END")
    return f"UPDATE ONLY {table} SET {', '.join(sets)} WHERE {' OR '.join(tests)}"


@asynccontextmanager
async def _without_triggers(db: AsyncConnection, tables: list[str]) -> AsyncIterator[None]:
    """A trigger that stamps `updated_at` would change what no undo could put back. No other session sees this."""
    triggers = (await db.exec_driver_sql(_TRIGGERS, (tables,))).all()
    await db.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
    for trigger in triggers:
        await db.exec_driver_sql(f"ALTER TABLE {trigger.table_name} DISABLE TRIGGER {trigger.name}")
    yield
    for trigger in triggers:
        await db.exec_driver_sql(f"ALTER TABLE {trigger.table_name} ENABLE TRIGGER {trigger.name}")
