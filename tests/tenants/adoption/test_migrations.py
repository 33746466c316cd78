"""Migrations in a database that was there before Tenantry."""

import json
import re

import asyncpg
import pytest

from app.local.postgres import binaries
from tests.support.adopting import Existing
from tests.support.background import sql
from tests.support.migration_tools import migrate_with
from tests.support.products import Product


def adopt(lab, old, **changes):
    old.grant(lab)
    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=old.wish | changes).json(), "completed")
    return lab.api.tenant(old.wish)


@pytest.mark.only("migration-tools")
def test_a_history_that_flyway_wrote_out_of_order_in_the_owners_own_schema(deploy, tmp_path, world):
    product, old = Product(tmp_path, '[erp]\ncore = { sql = "sql" }'), Existing(world)
    sql(old.url, "CREATE SCHEMA app")
    world.sql(f'ALTER ROLE {old.database} SET search_path = app, "Odd, name"')
    product.write("sql/V1__prices.sql", "CREATE TABLE prices AS SELECT 1 AS n;")
    product.write("sql/R__count.sql", "CREATE TABLE IF NOT EXISTS runs ();\r\nINSERT INTO runs DEFAULT VALUES; -- é")
    for name, text in (("V3__cents", "UPDATE prices SET n = n * 100;"), ("V2__late", "CREATE TABLE late ();")):
        migrate_with("flyway", product.write(f"sql/{name}.sql", text).folder / "sql", old.url)
    history = sql(old.url, "SELECT version FROM flyway_schema_history WHERE version > '' ORDER BY installed_rank")
    assert [row["version"] for row in history] == ["1", "3", "2"]
    lab = deploy(product)

    tenant = adopt(lab, old, migrated_to="")

    assert [each for each in lab.api.drift(tenant) if each["step"] == "DatabaseMigration"] == []
    lab = deploy(product.write("sql/V4__new.sql", "CREATE TABLE IF NOT EXISTS new ();"))
    assert lab.api.pipeline()[1] == "completed"
    assert sql(old.url, "SELECT n FROM app.prices, app.runs LEFT JOIN app.new ON true") == [{"n": 100}]
    assert sql(lab.api.connection(tenant)["database_url"], "SHOW search_path") == sql(old.url, "SHOW search_path")

    # An old deploy job gets there first.
    migrate_with("flyway", product.write("sql/V5__double.sql", "UPDATE prices SET n = n * 2;").folder / "sql", old.url)
    lab = deploy(product)
    assert (lab.api.pipeline()[1], sql(old.url, "SELECT n FROM prices")) == (None, [{"n": 200}])
    [difference] = lab.api.drift(tenant)
    sql(old.url, re.search("INSERT.*?;", difference["caution"])[0])
    assert lab.api.drift(tenant) == []


def test_a_restored_copy_that_takes_the_name_is_neither_migrated_nor_passed_over(deploy, tmp_path, world):
    product, old = Product(tmp_path, '[erp]\ncore = { sql = "sql" }').write("sql/V1__a.sql", "SELECT"), Existing(world)
    tenant, name = adopt(deploy(product), old), old.database
    world.sql(f"ALTER DATABASE {name} RENAME TO {name}_broken")
    world.sql(f"CREATE DATABASE {name} TEMPLATE {name}_broken OWNER {name}")
    lab = deploy(product.write("sql/V2__b.sql", "CREATE TABLE b ()"))

    lab.api.pipeline()
    run = lab.api.reaches(lab.api.start(tenant, "suspend"), "failed")

    assert sql(old.url, "SELECT to_regclass('b')") == [{"to_regclass": None}]
    world.sql(re.search("ALTER ROLE.*?;", run["remedy"])[0])
    lab.api.reaches(lab.api.act(run, "retry"), "completed")
    with pytest.raises(asyncpg.TooManyConnectionsError):
        sql(old.url, "SELECT")
    lab.api.does("resume", tenant)
    assert sql(old.url, "SELECT FROM b") == []


def test_a_command_that_runs_out_of_time_leaves_no_statement_running(deploy, tmp_path, world):
    command = [str(binaries() / "psql"), "-c", "SELECT pg_sleep(600)"]
    product = Product(tmp_path, f"[erp]\nmigration_minutes = 0.03\ncore = {{ command = {json.dumps(command)} }}")
    lab, old = deploy(product), Existing(world)
    tenant = adopt(lab, old)

    assert "were stopped after" in lab.api.reaches(lab.api.start(tenant, "repair"), "failed")["error"]

    assert world.sql("SELECT FROM pg_stat_activity WHERE datname = $1 AND query LIKE '%pg_sleep%'", old.database) == []
