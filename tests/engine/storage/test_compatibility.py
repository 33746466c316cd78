"""The rule for migrations: the oldest compatible release must find all that it uses, and be able to write as before."""

import shutil

import pytest

from app.database.compatibility import OLDEST_COMPATIBLE
from app.database.connect import pooled
from app.database.migrate import History, control_history
from tests.support.background import do, sql
from tests.support.lab import with_database

COLUMNS = """
SELECT table_name || '.' || column_name AS name, table_name::text AS "table", udt_name::text AS type,
    is_nullable = 'NO' AS is_not_null, column_default IS NOT NULL OR is_identity = 'YES' AS has_default
FROM information_schema.columns WHERE table_schema = 'public'
"""
UNIQUE_INDEXES = """
SELECT indexname::text AS name, tablename::text AS "table", indexdef FROM pg_indexes
WHERE schemaname = 'public' AND indexdef LIKE 'CREATE UNIQUE%'
"""


def schema_of(url):
    return {row["name"]: row for query in (COLUMNS, UNIQUE_INDEXES) for row in sql(url, query)}


def breaking_changes(old, new):
    """Returns the names of the columns and unique indexes whose change could fail a statement of the older release."""

    def breaks(name):
        before, after = old.get(name), new.get(name)
        if after is None or "indexdef" in after:
            return before != after
        is_required = after["is_not_null"] and not after["has_default"]
        if before is None:
            return is_required
        has_lost_its_default = before["has_default"] and not after["has_default"]
        return has_lost_its_default or any(before[key] != after[key] for key in ("type", "is_not_null"))

    tables = {each["table"] for each in old.values()}
    return sorted(name for name, each in (old | new).items() if each["table"] in tables and breaks(name))


def test_no_migration_since_the_oldest_compatible_revision_breaks_its_release(lab_env, tmp_path):
    for file in control_history().folder.glob("0*.py"):
        if file.name[:4] <= OLDEST_COMPATIBLE:
            shutil.copy(file, tmp_path)
    sql(lab_env["TENANTRY_DATABASE_URL"], "CREATE DATABASE older")
    older, history = with_database(lab_env["TENANTRY_DATABASE_URL"], "older"), History(tmp_path, "alembic_version")

    async def migrate():
        engine = pooled(older)
        async with engine.connect() as db:
            await history.upgrade(db)
        await engine.dispose()

    do(migrate())
    assert history.head == OLDEST_COMPATIBLE
    assert breaking_changes(schema_of(older), schema_of(lab_env["TENANTRY_DATABASE_URL"])) == []


@pytest.mark.parametrize(
    ("change", "found"),
    [
        ("ALTER TABLE owners ADD a text, ADD b int NOT NULL DEFAULT 0", []),
        ("CREATE TABLE later (id int PRIMARY KEY)", []),
        ("ALTER TABLE owners ADD a text NOT NULL", ["owners.a"]),
        ("ALTER TABLE owners RENAME phone TO mobile", ["owners.phone"]),
        ("ALTER TABLE owners ALTER phone SET NOT NULL, ALTER id DROP DEFAULT", ["owners.id", "owners.phone"]),
        ("ALTER TABLE counters ALTER value TYPE text", ["counters.value"]),
        ("CREATE UNIQUE INDEX one_phone ON owners (phone)", ["one_phone"]),
    ],
)
def test_the_check_tells_a_breaking_change_from_an_addition(lab_env, change, found):
    before = schema_of(url := lab_env["TENANTRY_DATABASE_URL"])
    sql(url, change)
    assert breaking_changes(before, schema_of(url)) == found
