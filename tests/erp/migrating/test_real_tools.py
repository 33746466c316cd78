"""A folder is applied by its own tool and by Tenantry. Each migration logs itself, so the dumps show the order."""

import pytest

from app.blueprint.loading import load_blueprint
from app.database.urls import dsn
from tests.support.background import sql
from tests.support.migration_tools import adopted, dump_without_history, migrate_with

pytestmark = pytest.mark.only("migration-tools")

LOG = "CREATE TABLE log (n serial, said text, xact bigint DEFAULT txid_current());\n"
FUNCTION = "CREATE FUNCTION two() RETURNS int LANGUAGE plpgsql AS $$ BEGIN PERFORM 1; RETURN 2; END $$;\n"
INDEX = "CREATE INDEX CONCURRENTLY said ON log (said);\n"
UNDO = "DROP TABLE log;\n"


def says(*words):
    return "".join(f"INSERT INTO log (said) VALUES ('{each}');\n" for each in words)


# It replaces each transaction's id by its first row in that migration, so the dumps show which statements shared one.
RANKS = """
UPDATE log SET xact = (SELECT min(n) FROM log l WHERE l.xact = log.xact AND left(l.said, 2) = left(log.said, 2));
"""
BLOCK = f"-- +goose StatementBegin\n{FUNCTION}-- +goose StatementEnd\n"

FOLDERS = {
    "flyway": {
        "V1__old.sql": "CREATE TABLE squashed ();",
        "V2__old.sql": "DROP TABLE squashed;",
        "B2__all.sql": LOG + says("baseline"),
        "V2.1__b.sql": says("2.1 one", "2.1 two") + FUNCTION,
        "2024/V10__in_a_subfolder.sql": says("10"),
        "V3__alone.sql": says("3 one", "3 two"),
        "V3__alone.sql.conf": "executeInTransaction=false",
        "V4__index.sql": INDEX,
        "U4__index.sql": UNDO,
        "R__1_base.sql": says("base"),
        "R__10_top.sql": says("top"),
        "R__z.sql": RANKS,
    },
    "golang-migrate": {
        "1_log.up.sql": LOG + FUNCTION,
        "1_log.down.sql": UNDO,
        "9_b.up.sql": "-- Up migration\nBEGIN;\n" + says("9 one", "9 two") + "COMMIT;\n" + says("9 three"),
        "10_index.up.sql": INDEX,
        "12_last.up.sql": says("12") + RANKS,
        "dev_data/11_demo.sql": says("demo"),
        "schema.sql": UNDO,
    },
    "goose": {
        "1_log.sql": f"-- +goose Up\n{LOG}{BLOCK}-- +goose Down\n{UNDO}",
        "9_b.sql": f"-- +goose NO TRANSACTION\n-- +goose Up\n{says('9 one', '9 two')}{INDEX}-- +goose Down\n{UNDO}",
        "12_last.sql": f"-- +goose Up\n{says('12 one', '12 two')}{RANKS}",
        "seeds/11_demo.sql": f"-- +goose Up\n{says('demo')}",
    },
    "dbmate": {
        "01_log.sql": f"-- migrate:up\n{LOG}{FUNCTION}-- migrate:down\n{UNDO}",
        "10_b.sql": f"-- migrate:up\n{says('10 one', '10 two')}-- migrate:down\n{UNDO}",
        "11_index.sql": f"-- migrate:up transaction:false\n{INDEX}-- migrate:down\n",
        "9_last.sql": f"-- migrate:up\n{says('9')}{RANKS}-- migrate:down\n{UNDO}",
        "seeds/12_demo.sql": f"-- migrate:up\n{says('demo')}-- migrate:down\n",
    },
    "node-pg-migrate": {
        "1600000000000_log.sql": f"-- Up Migration\n{LOG}{FUNCTION}\n-- Down Migration\n{UNDO}",
        "20210101000000000_dated.sql": f"-- Down Migration\n{UNDO}-- Up Migration\n{says('dated')}",
        "1700000000000_last.sql": says("last") + RANKS,
        "seeds/1650000000000_demo.sql": says("demo"),
    },
}


@pytest.mark.parametrize("tool", FOLDERS)
def test_the_dumps_are_equal_and_nothing_is_due_after_the_tool(tool, deploy, product, database, empty_database):
    for name, text in FOLDERS[tool].items():
        product.write(f"sql/{name}", text)
    theirs, lab = empty_database(), deploy(product)
    # By default node-pg-migrate also joins all the migrations of one run into a transaction.
    migrate_with(tool, product.folder / "sql", theirs, *(["--no-single-transaction"] * (tool == "node-pg-migrate")))

    lab.api.reaches(database.migrate(lab), "completed")

    core = lab.tenantry.blueprint.erp.tools["core"]
    assert {script.format.name for script in core.scripts} == {tool}
    assert dump_without_history(dsn(database.url)) == dump_without_history(theirs)
    assert adopted(core, theirs).lacks == ""


@pytest.mark.parametrize("tool", ["goose", "dbmate", "node-pg-migrate"])
def test_a_gap_in_a_history_is_due(tool, product, empty_database):
    first, second, *others = FOLDERS[tool]
    for name in (first, *(name for name in others if "/" not in name)):
        product.write(f"sql/{name}", FOLDERS[tool][name])
    migrate_with(tool, product.folder / "sql", theirs := empty_database())

    core = load_blueprint(product.write(f"sql/{second}", FOLDERS[tool][second]).path).erp.tools["core"]

    assert adopted(core, theirs).lacks == f"lacks 1 migration: {second}"


def test_flyways_baseline_and_undo_rows_and_a_failure(product, empty_database):
    theirs = empty_database()
    sql(theirs, LOG)
    for version in range(1, 5):
        product.write(f"sql/V{version}__a.sql", says(version))
    migrate_with("flyway", product.folder / "sql", theirs, "2")
    core = load_blueprint(product.path).erp.tools["core"]
    assert adopted(core, theirs).lacks == ""

    # Only Flyway's paid editions can undo, so this row is written as their documentation shows it.
    row = "INSERT INTO flyway_schema_history VALUES ({}, '4', 'a', '{}', '{}4__a.sql', 0, user, now(), 1, {})"
    sql(theirs, row.format(10, "UNDO_SQL", "U", True))
    assert adopted(core, theirs).lacks == "lacks 1 migration: V4__a.sql"
    sql(theirs, row.format(11, "SQL", "V", False))
    with pytest.raises(ValueError, match=r"records V4__a\.sql as failed"):
        adopted(core, theirs)
