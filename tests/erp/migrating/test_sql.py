import subprocess

import pytest

from app.blueprint.loading import load_blueprint
from app.database.urls import dsn
from app.erp.migrating.sql_text import statements
from app.local.postgres import binaries
from app.settings import ConfigError
from tests.erp.migrating.conftest import Database
from tests.support.background import sql
from tests.support.lab import with_database
from tests.support.migration_tools import adopted, dump
from tests.support.products import Product
from tests.support.programs import system_postgres
from tests.support.servers import open_folder

HISTORY = "SELECT name FROM tenantry.migrations WHERE state = 'applied' ORDER BY at"


def test_flyways_order_and_what_cannot_share_a_transaction(deploy, product, database):
    product.write("sql/V1__a.sql", "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE log (n serial, said text, m mood)")
    for name in ("V10__c", "V2.1__b", "V2__b", "R__last"):
        product.write(f"sql/{name}.sql", f"INSERT INTO log (said) VALUES ('{name}');")
    product.write("sql/V11__enum.sql", "ALTER TYPE mood ADD VALUE 'fine'; UPDATE log SET m = 'fine';")
    product.write("sql/V12__index.sql", "BEGIN; SELECT 1; COMMIT;\nCREATE INDEX CONCURRENTLY ON log (said); VACUUM log")
    product.write("sql/U2__undo.sql", "DROP TABLE log").write("sql/README.md", "Notes")
    lab = deploy(product)
    lab.api.reaches(database.migrate(lab), "completed")
    said = ["V2__b", "V2.1__b", "V10__c", "R__last"]
    assert database.values("SELECT said FROM log ORDER BY n") == said
    assert lab.tenantry.blueprint.notices == ["sql: not run: README.md, U2__undo.sql."]

    windows = b"\xef\xbb\xbf-- A comment\r\n" + (product.folder / "sql/V12__index.sql").read_bytes().replace(
        b"\n", b"\r\n"
    )
    (product.folder / "sql/V12__index.sql").write_bytes(windows)
    lab = deploy(product.replace("sql/R__last.sql", "'R__last'", "'again'"))
    lab.api.reaches(database.migrate(lab), "completed")
    assert database.values("SELECT said FROM log ORDER BY n") == [*said, "again"]

    lab = deploy(product.replace("sql/V2__b.sql", "V2__b", "edited").write("sql/V13__x.sql", "DROP TABLE log"))
    assert "V2__b.sql was edited after it was applied" in lab.api.reaches(database.migrate(lab), "failed")["error"]
    assert database.values("SELECT count(*) FROM log") == [5]


def test_a_failure_gives_file_and_line_and_a_retry_goes_on_from_there(deploy, product, database):
    product.write("sql/1_table.up.sql", "CREATE TABLE t (n int); INSERT INTO t VALUES (1), (1);")
    product.write("sql/1_table.down.sql", "DROP TABLE t")
    second = "INSERT INTO t VALUES (2);\nCREATE UNIQUE INDEX CONCURRENTLY u ON t (n);\n"
    second += "INSERT INTO t VALUES (3);\nSELECT\n  nme FROM t;"
    lab = deploy(product.write("sql/2_index.up.sql", second))
    run = database.migrate(lab)
    assert '2_index.up.sql, line 2: could not create unique index "u"' in lab.api.reaches(run, "failed")["error"]

    database.values("DELETE FROM t WHERE n = 1")
    lab.api.act(run, "retry")
    assert '2_index.up.sql, line 5: column "nme" does not exist' in lab.api.reaches(run, "failed")["error"]
    assert database.values("SELECT n FROM t") == [2]

    lab = deploy(product.replace("sql/2_index.up.sql", "nme", "n"))
    lab.api.reaches(lab.api.act(run, "retry"), "completed")
    assert database.values("SELECT n FROM t ORDER BY n") == [2, 3]
    assert database.values("SELECT indisvalid FROM pg_index WHERE indrelid = 't'::regclass") == [True]


def test_an_index_that_was_built_just_before_a_crash_counts(deploy, product, database):
    lab = deploy(product.write("sql/V1__a.sql", "CREATE TABLE t (n int); CREATE INDEX CONCURRENTLY i ON t (n)"))
    lab.api.reaches(database.migrate(lab), "completed")
    before = lab.tenantry.blueprint.erp.tools["core"].scripts[0].checksum_of(1)
    database.values(f"UPDATE tenantry.migrations SET state = 'in doubt', statements = 1, checksum = '{before}'")

    lab.api.reaches(database.migrate(lab), "completed")

    assert database.values(HISTORY) == ["V1__a.sql"]


def test_a_real_dump_and_a_migration_after_it(deploy, product, database):
    source = Database()
    schema = """
    CREATE SCHEMA "Odd"; CREATE TABLE "Odd"."a b" (id serial PRIMARY KEY, "x,y" text);
    INSERT INTO "Odd"."a b" ("x,y") VALUES (E'tab\\t; \\\\. مرحبا'), (NULL);
    CREATE FUNCTION one() RETURNS int LANGUAGE sql BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; END;
    CREATE FUNCTION two() RETURNS int LANGUAGE plpgsql AS $body$ BEGIN RETURN 2; END $body$;
    """
    lab = deploy(product.write("sql/V1__schema.sql", schema))
    lab.api.reaches(source.migrate(lab), "completed")
    dump = subprocess.check_output([binaries() / "pg_dump", "-N", "tenantry", dsn(source.url)], text=True)
    assert "OWNER TO" in dump and "FROM stdin" in dump

    product.write("sql/V1__schema.sql", f"\\restrict abc\n{dump}\\unrestrict abc\n")
    lab = deploy(product.write("sql/V2__more.sql", "CREATE TABLE later AS SELECT one() + two() AS n"))
    lab.api.reaches(database.migrate(lab), "completed")

    rows = 'SELECT "x,y" FROM "Odd"."a b" ORDER BY id'
    assert database.values(rows) == source.values(rows) == ["tab\t; \\. مرحبا", None]
    assert database.values("SELECT n FROM public.later") == [3]


def test_dumps_with_other_options_and_a_dump_of_a_tenant(deploy, product, database):
    schema = """
    CREATE TABLE towns AS SELECT 'Köln' AS name; CREATE VIEW names AS SELECT name FROM towns;
    ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT SELECT ON TABLES TO pg_monitor;
    """
    lab = deploy(product.write("sql/V1__schema.sql", schema))
    lab.api.reaches(database.migrate(lab), "completed")
    dumps = [
        dump(dsn(database.url), *options).replace(database.name, "owner_elsewhere")
        for options in (
            [],
            ["--clean", "--if-exists", "-n", "public"],
            ["--clean", "--if-exists", "--quote-all-identifiers"],
        )
    ]

    for text in [*dumps, dumps[0].replace("'UTF8'", "'LATIN1'")]:
        lab, copy = (
            deploy(product.write("sql/V1__schema.sql", text).write("sql/V2__b.sql", "CREATE TABLE b ()")),
            Database(),
        )
        lab.api.reaches(copy.migrate(lab), "completed")
        assert copy.values("SELECT name FROM names") == ["Köln"]
        assert copy.values("SELECT has_table_privilege('pg_monitor', 'b', 'SELECT')") == [True]
        assert copy.values(HISTORY) == ["V1__schema.sql", "V2__b.sql"]
    with pytest.raises(ConfigError, match="Dump with --if-exists"):
        load_blueprint(product.write("sql/V1__schema.sql", dump(dsn(database.url), "--clean")).path)


def test_a_local_setting_lasts_to_the_end_of_the_files_own_transaction(deploy, product, database):
    script = """
    SET LOCAL search_path = app; ALTER TYPE state ADD VALUE 'done'; CREATE TABLE jobs (s state DEFAULT 'done');
    CREATE INDEX CONCURRENTLY i ON jobs (s); CREATE TABLE more (); COMMIT; CREATE TABLE afterwards ();
    """
    product.write("sql/V1__a.sql", "CREATE SCHEMA app; CREATE TYPE app.state AS ENUM ('new')")
    lab = deploy(product.write("sql/V2__b.sql", script))

    lab.api.reaches(database.migrate(lab), "completed")

    assert database.values("SELECT FROM app.jobs, app.more, public.afterwards WHERE 'app.i'::regclass > 0") == []


def test_a_renumbered_or_deleted_file_stops_a_tenant_and_a_baseline_squashes_a_history(deploy, product, database):
    product.write("sql/V1__prices.sql", "CREATE TABLE prices AS SELECT 1 AS n")
    lab = deploy(product.write("sql/V2__cents.sql", "UPDATE prices SET n = n * 100"))
    lab.api.reaches(database.migrate(lab), "completed")
    folder = product.folder / "sql"

    (folder / "V2__cents.sql").rename(folder / "V3__cents.sql")
    lab = deploy(product)
    assert "has applied V2__cents.sql, which is gone" in lab.api.reaches(database.migrate(lab), "failed")["error"]
    (folder / "V3__cents.sql").unlink()
    lab = deploy(product.replace("blueprint.toml", '"sql" }', '"sql", ignore_missing = ["V2__cents.sql"] }'))
    lab.api.reaches(database.migrate(lab), "completed")

    (folder / "V1__prices.sql").unlink()
    product.write("sql/B2__all.sql", dump(dsn(database.url))).write("sql/V3__more.sql", "UPDATE prices SET n = n + 1")
    lab = deploy(product)
    for each in (database, Database()):
        lab.api.reaches(each.migrate(lab), "completed")
        assert each.values("SELECT n FROM prices") == [101]


@pytest.mark.parametrize(
    ("file", "history"),
    [
        (
            "migration.sql",
            """_prisma_migrations (migration_name, finished_at, rolled_back_at) AS VALUES
            ('2024-01-01_a', now(), NULL), ('2024-01-02_b', NULL, now()), ('2024-01-03_c', now(), NULL)""",
        ),
        ("up.sql", "__diesel_schema_migrations (version) AS VALUES ('20240103'), ('20240101')"),
    ],
)
def test_the_histories_of_prisma_and_diesel_are_read_whole(product, empty_database, file, history):
    for name in ("2024-01-01_a", "2024-01-02_b", "2024-01-03_c"):
        product.write(f"sql/{name}/{file}", f"SELECT '{name}'")
    sql(theirs := empty_database(), f"CREATE TABLE {history}")

    standing = adopted(load_blueprint(product.path).erp.tools["core"], theirs)

    assert standing.lacks == f"lacks 1 migration: 2024-01-02_b/{file}"


def test_seed_rows_leave_no_sequence_behind_and_need_no_authors(deploy, tmp_path, database):
    product = Product(tmp_path, '[erp]\ncore = { sql = "a.sql" }\nseed = "seed"\nextensions = ["plpgsql"]')
    product.write("a.sql", "CREATE TABLE a (id serial, of text); CREATE TABLE b (id int GENERATED ALWAYS AS IDENTITY)")
    product.write("seed/a.toml", 'table = "a"\nkey = "id"\nrows = [{ id = 1, of = "{subdomain}" }]')
    lab = deploy(product.write("seed/b.toml", 'table = "b"\nkey = "id"\nrows = [{ id = 7 }]'))

    run = lab.api.reaches(database.migrate(lab), "completed")

    assert [step["name"] for step in run["steps"]] == ["DatabaseMigration", "SeedBusinessData", "Completed"]
    assert database.values("SELECT of FROM a") == [database.subdomain]
    assert [database.values(f"INSERT INTO {table} DEFAULT VALUES RETURNING id") for table in "ab"] == [[2], [8]]


@pytest.mark.only("system-postgres")
def test_the_administrators_role_creates_extensions(deploy, tmp_path, database):
    product = Product(tmp_path, '[erp]\ncore = { sql = "a.sql" }\nextensions = ["earthdistance"]')
    product.write("a.sql", "CREATE EXTENSION IF NOT EXISTS earthdistance; CREATE TABLE t AS SELECT earth()::int")
    with open_folder() as folder, system_postgres(folder) as superuser:
        sql(superuser, "CREATE ROLE ordinary LOGIN CREATEDB CREATEROLE")
        lab = deploy(product, erp_database_url=with_database(superuser, "postgres", username="ordinary"))
        error = lab.api.reaches(database.migrate(lab), "failed")["error"]
        assert 'permission denied to create extension "earthdistance"' in error

        lab = deploy(product, erp_database_url=superuser)
        lab.api.reaches(database.migrate(lab), "completed")

        assert database.values("SELECT * FROM t") == [6378168]


@pytest.mark.parametrize(
    ("script", "count"),
    [
        ("SELECT 'a;''b'; SELECT E'c\\';d' -- e;\n;;", 2),
        ('/* a; /* b; */ c; */ SELECT "d;" FROM a$b$; SELECT $x$ $$; $x$', 2),
        ("CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2); BEGIN; END", 3),
        ("-- Nothing\n", 0),
    ],
)
def test_semicolons_that_end_no_statement(script, count):
    assert len(list(statements(script))) == count


def test_nothing_but_a_change_of_owner_is_left_out_for_one(deploy, product, database):
    arguments = ", ".join(f"argument_{number} integer" for number in range(30))
    script = f"""
    CREATE TABLE t (owner text, b int);
    ALTER TABLE ONLY public.t OWNER TO someone_elsewhere;
    ALTER TABLE t RENAME COLUMN owner TO holder;
    ALTER TABLE t RENAME b TO owner;
    ALTER TABLE t RENAME owner TO keeper;
    ALTER TABLE t ADD c int, OWNER TO CURRENT_USER;
    CREATE FUNCTION rename({arguments}) RETURNS int RETURN 1;
    ALTER FUNCTION public.rename({arguments}) OWNER TO "Someone Elsewhere";
    """
    lab = deploy(product.write("sql/V1__a.sql", script))

    lab.api.reaches(database.migrate(lab), "completed")

    columns = "SELECT attname::text FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum > 0 ORDER BY attnum"
    assert database.values(columns) == ["holder", "keeper", "c"]


def test_a_placeholder_of_flyways_is_named(product):
    product.write("sql/V1__a.sql", "INSERT INTO t VALUES ('${region}'); -- ${comment}")

    assert [each for each in load_blueprint(product.path).notices if "${" in each] == [
        "V1__a.sql: runs with ${region} as it stands. Tenantry does not fill in Flyway’s placeholders. "
        "To use them, run Flyway as a command."
    ]


@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_a_comment_ends_with_its_line(product, line_end):
    product.write("sql/V1__a.sql", f"-- A comment{line_end}SELECT 1;")

    [script] = load_blueprint(product.path).erp.tools["core"].scripts

    assert [(each.line, each.text) for each in script.statements] == [(2, "SELECT 1")]


@pytest.mark.parametrize(
    ("files", "order"),
    [
        (["20240102_b/migration.sql", "20240101_a/migration.sql", "migration_lock.toml"], [1, 0]),  # Prisma
        (["2024-01-02-000000_b/up.sql", "2024-01-02-000000_b/down.sql", "2023-12-01-000000_a/up.sql"], [2, 0]),
        (["10_b.sql", "9-a.sql", "V1_1__x.sql", "afterMigrate.sql"], [2, 1, 0]),
        (["1-a-up.sql", "1-a-down.sql", "2_b.sql", "2_b_rollback.sql", "3_c.down.sql", "U2__b.sql"], [0, 2]),
        (["V1__drill_down.sql", "V2__add_undo.sql", "3_deployment_rollback.sql", "R__count_down.sql"], [0, 1, 2, 3]),
        (["1_drill_down.up.sql", "1_drill_down.down.sql", "V2__up.sql", "undo/V2__up.undo.sql"], [0, 2]),
    ],
)
def test_other_tools_names(product, files, order):
    for name in files:
        product.write(f"sql/{name}", "-- migrate:up\nSELECT 1;\n-- migrate:down\nDROP TABLE t;")

    scripts = load_blueprint(product.path).erp.tools["core"].scripts

    assert [(each.name, len(each.statements)) for each in scripts] == [(files[at], 1) for at in order]


@pytest.mark.parametrize(
    ("name", "content", "says"),
    [
        ("V1.0__b.sql", "", "have the same version"),
        ("more.sql", "", "more.sql has no version in its name"),
        ("V2__b.sql", "SELECT 1;\n\nSELECT $$a", "V2__b.sql, line 3: $$ is never closed"),
        ("V2__b.sql", "\n\\connect other", "V2__b.sql, line 2: Tenantry creates the database"),
        ("V2__b.sql", "PGDMP\x01", "--format=plain"),
        pytest.param("V2__b.sql", " " * (21 << 20), "larger than 20 MB", id="too large"),
    ],
)
def test_a_fault_is_named_before_any_tenant_meets_it(product, name, content, says):
    product.write("sql/V1__a.sql", "SELECT 1").write(f"sql/{name}", content)

    with pytest.raises(ConfigError) as error:
        load_blueprint(product.path)

    assert says in str(error.value)
