"""How a folder is read, and what is due given a journal. No server is needed."""

import shutil

import pytest

from app.blueprint.loading import load_blueprint
from app.erp.migrating.histories import as_applied
from app.erp.migrating.pending import Pending
from app.settings import ConfigError
from tests.support.products import BARE
from tests.support.stack import tenantry

A = "CREATE TABLE a ();\n"
DROP = "DROP TABLE a;\n"


def read(product, files, options=""):
    """Takes the files' texts by their names, or only the names."""
    shutil.rmtree(product.folder / "sql", ignore_errors=True)
    for name in files:
        product.write(f"sql/{name}", files[name] if isinstance(files, dict) else f"SELECT '{name}';")
    product.write("blueprint.toml", f'{BARE}[erp]\ncore = {{ sql = "sql"{options} }}')
    return load_blueprint(product.path).erp.tools["core"]


@pytest.mark.parametrize(
    ("format", "run", "not_run"),
    [
        ("prisma", ["20240101090000_init/migration.sql", "20240601_new_rate/migration.sql"], []),
        (
            "prisma",
            ["10_b/migration.sql", "10_c/migration.sql", "9_a/migration.sql"],
            ["migration_lock.toml", "notes.sql"],
        ),
        (
            "diesel",
            ["20170102030405_a/up.sql", "2017-09-01-000000_b/up.sql"],
            ["data.sql", "20170102030405_a/down.sql"],
        ),
        ("golang-migrate", ["20240101000000_users.up.sql"], ["dev_data/20240102000000_demo.sql"]),
        ("flyway", ["V2__a.sql", "sub/V10__b.sql", "R__1_base.sql", "R__10_top.sql"], ["U2__a.sql"]),
        ("plain", ["9-a.sql", "V10__b.sql", "2024/11_c.sql"], ["9-a_down.sql"]),
    ],
)
def test_the_format_decides_the_files_and_their_order(product, format, run, not_run):
    tool = read(product, [*run, *not_run])

    assert [(each.format.name, each.name) for each in tool.scripts] == [(format, name) for name in run]


@pytest.mark.parametrize(
    "marker",
    [
        *("-- Down Migration", "-- migrate:down", "-- +goose Down", "-- //@UNDO", "-- !Downs", "--rollback"),
        *("-- down", "/* DOWN */", "-- ==== Revert ====", "---- create above / drop below ----", "  -- rambler down"),
    ],
)
def test_another_tools_undo_section_is_refused(product, marker):
    with pytest.raises(ConfigError, match=r"V2__b.sql, line 2: .* may begin an undo section.*`command`"):
        read(product, {"V1__a.sql": "SELECT 1", "V2__b.sql": f"{A}{marker}\n{DROP}"})


@pytest.mark.parametrize(
    "text",
    [
        f"-- Revert\n{DROP}",
        f"{A}-- Down\n-- {DROP}",
        f"{A}-- Slow down the rollback of orders\n{DROP}",
        f"{A}DO $$ BEGIN\n-- down\nEND $$;\n{DROP}",
    ],
)
def test_an_ordinary_comment_is_no_marker(product, text):
    assert read(product, {"V1__a.sql": text}).scripts[0].statements


@pytest.mark.parametrize(
    ("files", "options", "says"),
    [
        ({"1_a.sql": f"-- Down\n{DROP}-- Up\n{A}"}, "", "line 1: “-- Down” may begin"),
        ({"1_a.sql": f"{A}-- Down Migration\n{DROP}"}, "", "may begin an undo section"),
        ({"1_a.sql": f"{A}-- Up Migration\n{A}-- Down Migration"}, "", "stands before the migration’s start"),
        ({"1_a.sql": A}, ', format = "goose"', "lacks the comment with which goose"),
        ({"V1__a.sql": A, "2_b.sql": A}, ', format = "flyway"', "2_b.sql does not fit the format of Flyway"),
        ({"1_a.sql": f"-- +goose Up\n{A}", "2_b.go": ""}, "", "2_b.go is a migration that is not SQL"),
        ({"1_a.sql": f"-- Up Migration\n{A}", "2_b.ts": ""}, "", "2_b.ts is a migration that is not SQL"),
        ({"1_a.sql": f"-- +goose Up\n-- +goose ENVSUB ON\n{A}"}, "", "cannot follow “-- +goose ENVSUB ON”"),
        ({"1_a.sql": f"--liquibase formatted sql\n--changeset a:1 context:dev\n{A}"}, "", "cannot follow"),
        ({"1_a.sql": f"-- +goose Up\n{A}", "2_b.sql": A, "dev/9_reset.sql": DROP}, "", "2_b.sql, line 1: it lacks"),
        ({"1_a.up.sql": A, "2_b.up.sql": A, "3_reset.sql": DROP}, "", "3_reset.sql does not fit"),
        ({"V1__a.sql": A, "V2__b.sql": A, "3_reset.sql": DROP}, "", 'give format = "plain"'),
        ({"1_a.sql": A}, ', format = "sqitch"', "must be one of: flyway"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_with_a_pointer_to_command(product, files, options, says):
    with pytest.raises(ConfigError, match="`command`") as error:
        read(product, files, options)

    assert says in str(error.value)


def test_check_prints_the_format_the_order_and_what_is_not_run(product):
    read(product, ["10_b.up.sql", "9_a.up.sql", "9_a.down.sql", "B9__all.sql", "dev_data/11_demo.sql"])

    assert tenantry("check", product.path).stdout.splitlines()[:-1] == [
        "The core schema: golang-migrate, in this order:",
        "  9_a.up.sql (only for a tenant from before the baseline)",
        "  B9__all.sql (baseline: only for a new tenant)",
        "  10_b.up.sql",
        "sql: not run: 9_a.down.sql.",
        "sql: not run, because golang-migrate would not run it: dev_data/11_demo.sql.",
    ]


V1, V2, V3, B2 = "V1__a.sql", "V2__b.sql", "V3__c.sql", "B2__all.sql"


@pytest.mark.parametrize(
    ("applied", "files", "due"),
    [
        ([], [V1, V2, B2, V3], [B2, V3]),
        ([V1], [V1, V2, B2, V3], [V2, V3]),
        ([V1, V2], [B2, V3], [V3]),
        ([V1], [V2, B2], [V2]),
        ([B2], [V1, V2, B2, V3], [V3]),
        ([B2, V3], ["B3__all.sql"], []),
        ([V1, "R__a.sql"], [V1, "R__b.sql"], ["R__b.sql"]),
        (["1_a/migration.sql"], ["1_a/migration.sql", "1_b/migration.sql"], ["1_b/migration.sql"]),
        (["1_a.up.sql", "2_b.up.sql"], [B2, "3_c.up.sql"], ["3_c.up.sql"]),
        ([V1], [B2, V3], "is older than the baseline B2__all.sql"),
        ([V1, V2], [V1, V3], "has applied V2__b.sql, which the blueprint no longer has"),
        ([V1, V2], ["V3__squashed.sql"], "has applied V1__a.sql, V2__b.sql, which the blueprint no longer has"),
    ],
)
def test_what_is_due_and_what_stops_a_tenant(product, applied, files, due):
    lines = {each.version: as_applied(each) for each in read(product, applied).scripts} if applied else {}

    pending = Pending(read(product, files).scripts, lines)

    if isinstance(due, str):
        assert pending.obstacle[0].startswith(due)
    else:
        assert ([each.name for each in pending.due], pending.obstacle) == (due, None)


def test_a_file_that_moves_up_to_make_room_is_named(product):
    lines = {each.version: as_applied(each) for each in read(product, {V1: A, V2: DROP}).scripts}

    pending = Pending(read(product, {V1: A, "V2__new.sql": "SELECT 1", V3: DROP}).scripts, lines)

    assert pending.obstacle[0] == f"has applied {V2}, which is gone, and would run it again as {V3}"


def test_the_version_of_a_file_that_is_no_longer_run_can_be_used_again(product):
    lines = {each.version: as_applied(each) for each in read(product, ["1_a.sql", "dev/2_demo.sql"]).scripts}
    tool = read(product, {"1_a.up.sql": "SELECT '1_a.sql'", "dev/2_demo.sql": "", "2_b.up.sql": A})

    pending = Pending(tool.scripts, lines, tool.not_run)

    assert ([each.name for each in pending.due], pending.obstacle) == (["2_b.up.sql"], None)


def test_check_names_the_extensions_that_the_server_needs(product):
    tool = read(product, {V1: 'CREATE EXTENSION IF NOT EXISTS "uuid-ossp"; create extension ltree'})

    assert "the extensions ltree, uuid-ossp." in tool.outline[-1]


def test_a_baseline_that_is_a_tenants_dump_says_what_it_stands_for(product):
    rows = "".join(f"core\t{name[1]}\t{name}\n" for name in (V1, V2, V3))
    dump = f"-- PostgreSQL database dump\n{A}COPY tenantry.migrations (schema, version, name) FROM stdin;\n{rows}\\.\n"
    without_the_late_one = {each.version: as_applied(each) for each in read(product, [V1, V3]).scripts}

    obstacle = Pending(read(product, {"B3__all.sql": dump}).scripts, without_the_late_one).obstacle

    assert obstacle[0].endswith(f"needs what is gone: {V2}")
    with pytest.raises(ConfigError, match=r"is older than the baseline .* but not in it"):
        read(product, {"B3__all.sql": dump, "V2.5__late.sql": A})
    with pytest.raises(ConfigError, match="a baseline without any statement"):
        read(product, {"B3__all.sql": ""})
