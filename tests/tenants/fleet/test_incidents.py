"""What roll-outs and resumptions do to a tenant that somebody is rescuing by hand."""

import subprocess

import asyncpg
import pytest
from playwright.sync_api import expect

from app.local.postgres import binaries
from tests.support.background import sql
from tests.support.client import an_address
from tests.support.faults import Fails, Gate
from tests.support.lab import with_database
from tests.support.migration_tools import dump
from tests.support.products import Product
from tests.support.waiting import until
from tests.support.world import text_of

BLUEPRINT = '[erp]\ncore = { sql = "sql" }\n[realm]\nroles = ["old"]\n'


@pytest.fixture
def product(tmp_path):
    return Product(tmp_path, BLUEPRINT).write("sql/V1__a.sql", "CREATE TABLE a (code text)")


def kinds(lab, tenant):
    return {each["kind"] for each in lab.api.drift(tenant)}


def test_a_lost_database_or_realm_raises_an_alert_and_only_an_admin_recreates_it(deploy, product, world, page):
    lab, on_call = deploy(product), an_address()
    tenant = lab.api.provision()
    name, database = tenant["subdomain"], tenant["database"]
    world.sql(f"DROP DATABASE {database}")

    lab = deploy(product.write("sql/V2__b.sql", "CREATE TABLE b ()"), alert_email=on_call)
    preview, rolled_out = lab.api.pipeline()

    assert (preview["for_a_person"], rolled_out, world.has_database(database)) == (1, None, False)
    [alert] = until(lambda: world.mail_to(on_call))
    assert (alert["subject"], f"{database} is gone" in text_of(alert)) == (f"[Tenantry] {name} has lost data", True)
    assert "Restore it from a backup" in lab.api.start(tenant, "repair", expect=409)["detail"]
    lab.client("operator").start(tenant, "repair", expect=403, recreate=True)
    assert len(lab.sql("SELECT FROM outbox WHERE payload->>'title' LIKE '%lost data'")) == 1

    # The restore has begun: there is a database, and nothing is in it yet.
    world.sql(f"CREATE DATABASE {database} OWNER {database}")
    assert ("data_lost" in kinds(lab, tenant), lab.api.pipeline()[1]) == (True, None)
    assert world.sql("SELECT FROM pg_tables WHERE schemaname = 'public'", database=database) == []

    world.sql(f"DROP DATABASE {database}")
    world.send("DELETE", name)
    page.context.add_cookies([lab.session_cookie("admin")])
    lab.api.drift(tenant)
    assert (lab.api.pipeline()[1], world.has_realm(name)) == (None, False)
    page.goto(lab.url)
    page.get_by_role("link", name="See what is lost").click()
    page.get_by_text("There is no backup").click()
    page.get_by_label(f"Type “{name}” to confirm").fill(name)
    page.get_by_label("Also restore the owner’s access").check()
    page.get_by_role("button", name="Recreate without its data").click()
    expect(page.locator("#history li", has_text="Repair a tenant")).to_contain_text("Completed")
    assert (lab.api.drift(tenant), world.sql("SELECT FROM b", database=database)) == ([], [])

    lab.api.does("suspend", tenant)
    world.sql(f"DROP DATABASE {database}")
    assert kinds(lab, tenant) == {"data_lost"}
    assert "is gone" in lab.api.reaches(lab.api.start(tenant, "resume"), "failed")["error"]
    assert not world.has_database(database)


def test_a_restore_that_begins_after_the_preview_is_not_migrated(deploy, product, world):
    lab = deploy(product.write("sql/V2__b.sql", "CREATE TABLE b ()"))
    tenant = lab.api.provision()
    url = lab.api.connection(tenant)["database_url"]
    lab = deploy(product.write("sql/V3__c.sql", "CREATE TABLE c ()"))
    gate = lab.inject("repair-tenant/DatabaseMigration", Gate(), first=True)
    preview = lab.api.get("/api/roll-outs/preview?wait=50").json()["preview"]
    lab.api.post("/api/roll-outs", json={"preview": preview}).raise_for_status()
    until(gate.reached.is_set)

    sql(url, "DROP TABLE b")
    sql(url, "DELETE FROM tenantry.migrations WHERE version = '2'")
    gate.opened.set()

    run = lab.api.reaches(lab.api.tenant(tenant), "failed")
    assert sql(url, "SELECT to_regclass('b') AS b, to_regclass('c') AS c") == [{"b": None, "c": None}]
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    [difference] = lab.api.drift(tenant)
    assert "an older backup may have been restored" in difference["caution"]
    lab.api.repair(tenant)
    assert sql(url, "SELECT FROM b, c") == []

    # Another tool would not know what has been applied, but nothing is lost.
    [difference] = deploy(product.replace("blueprint.toml", 'sql = "sql"', 'command = ["true"]')).api.drift(tenant)
    assert (difference["kind"], "another tool" in difference["caution"]) == ("behind", True)


def test_a_password_or_a_block_that_was_set_by_hand_outlasts_a_roll_out_and_a_suspension(deploy, product, world):
    lab = deploy(product)
    tenant = lab.api.provision()
    role, leaked = tenant["database"], lab.api.connection(tenant)["database_url"]
    new = with_database(leaked, role, password="new")
    world.sql(f"ALTER ROLE {role} PASSWORD 'new'")
    lab = deploy(product.replace("blueprint.toml", '"old"', '"old", "new"').write("sql/V2__b.sql", "CREATE TABLE b ()"))

    preview, rolled_out = lab.api.pipeline()
    lab.api.does("suspend", tenant)
    lab.inject("resume-tenant/EnableRealm", Fails(times=1))
    failed = lab.api.reaches(lab.api.start(tenant, "resume"), "failed")
    lab.api.reaches(lab.api.act(failed, "compensate"), "compensated")
    resumed = lab.api.reaches(lab.api.start(tenant, "resume"), "completed")

    assert (rolled_out, world.get(tenant["subdomain"], "roles/new")["name"]) == ("completed", "new")
    assert "a different password" in preview["left_to_a_person"][0]["sentence"]
    assert "a different password" in resumed["notes"][0]
    assert sql(new, "SELECT FROM a") == []
    with pytest.raises(asyncpg.InvalidPasswordError):
        sql(leaked, "SELECT")
    for block in (
        f"ROLE {role} NOLOGIN",
        f"DATABASE {role} ALLOW_CONNECTIONS false",
        f"DATABASE {role} RENAME TO {role}_before",
    ):
        world.sql(f"ALTER {block}")
        assert lab.api.drift(tenant) and lab.api.pipeline()[1] is None, block
        lab.api.repair(tenant)
        assert (sql(leaked, "SELECT FROM b"), lab.api.drift(tenant)) == ([], [])


def test_a_new_secret_key_still_reaches_active_and_suspended_tenants(deploy, product):
    lab = deploy(product)
    tenants = [lab.api.provision(), lab.api.does("suspend", lab.api.provision())]
    lab = deploy(product, secret_key="another key, of at least 32 characters")
    assert kinds(lab, tenants[0]) >= {"behind"}

    assert lab.api.pipeline()[1] == "completed"
    lab.api.does("resume", tenants[1])

    assert [sql(lab.api.connection(each)["database_url"], "SELECT FROM a") for each in tenants] == [[], []]


def test_a_roll_out_adds_new_seed_rows_and_leaves_a_deleted_one_deleted(deploy, product):
    product.replace("blueprint.toml", "[erp]", '[erp]\nseed = "seed"')
    lab = deploy(product.write("seed/a.toml", 'table = "a"\nkey = "code"\nrows = [{ code = "FREE" }]'))
    tenant = lab.api.provision()
    url = lab.api.connection(tenant)["database_url"]
    sql(url, "DELETE FROM a")
    lab = deploy(product.replace("seed/a.toml", "}]", '}, { code = "HALF" }]'))

    preview, rolled_out = lab.api.pipeline()

    assert (rolled_out, sql(url, "SELECT code FROM a")) == ("completed", [{"code": "HALF"}])
    assert "deleted on purpose" in preview["left_to_a_person"][0]["sentence"]
    lab.api.repair(tenant)
    assert (len(sql(url, "SELECT FROM a")), lab.api.drift(tenant)) == (2, [])


def test_the_documented_restore_of_one_database(deploy, product, world, tmp_path):
    tenant = deploy(product).api.provision()
    name, backup = tenant["database"], tmp_path / "backup.dump"
    world.sql("INSERT INTO a VALUES ('kept')", database=name)
    dump(with_database(world.postgres_url, name), "--format=custom", "--file", backup)
    lab = deploy(product.write("sql/V2__b.sql", "CREATE TABLE b ()"))
    lab.api.pipeline()

    world.sql(f"ALTER ROLE {name} NOLOGIN")
    world.sql(f"DROP DATABASE {name} WITH (FORCE)")
    subprocess.run([binaries() / "pg_restore", "--create", "--dbname", world.postgres_url, backup], check=True)
    assert lab.api.drift(tenant) and lab.api.pipeline()[1] is None
    lab.api.repair(tenant)

    url = lab.api.connection(tenant)["database_url"]
    assert (sql(url, "SELECT code FROM a LEFT JOIN b ON true"), lab.api.drift(tenant)) == ([{"code": "kept"}], [])
