"""What the console says when a migration does not reach every tenant, and whether its remedies work."""

import json
import re

from playwright.sync_api import expect

from app.local.postgres import binaries
from tests.support.products import Product
from tests.support.stack import tenantry

WAITS = "The migration waits until the suspension ends."
SQL = '[database]\ncore = { sql = "sql" }\n[realm]\nroles = ["old"]'


def provision(lab, *orders):
    tenants = [lab.api.order(**order) for order in orders]
    for tenant in tenants:
        lab.api.reaches(tenant, "completed")
    return tenants


def visit(page, lab, path):
    page.context.add_cookies([lab.session_cookie("operator")])
    page.goto(lab.url + path)


def roll_out(lab, *canaries):
    choices = {"canaries": [tenant["subdomain"] for tenant in canaries], "at_once": 1}
    started = lab.api.post("/api/roll-outs", json={"preview": lab.api.preview()["preview"]} | choices)
    ended = lab.api.get(f"/api/roll-outs/{started.raise_for_status().json()['id']}?wait=100").json()
    lab.await_checks()
    return ended


def test_a_migration_that_fails_in_one_tenant_is_replaced_and_its_run_retried(deploy, tmp_path, world, page):
    product = Product(tmp_path, SQL).write("sql/V1__first.sql", "CREATE TABLE first ();")
    canary, broken = provision(deploy(product), {"subdomain": "core"}, {})
    name = broken["subdomain"]
    world.sql("CREATE TABLE public.notes ()", database=broken["database"])
    lab = deploy(product.write("sql/V2__notes.sql", "CREATE TABLE notes ();"))
    visit(page, lab, "/fleet/roll-out")
    expect(page.locator("#changes li")).to_have_text(["The core schema lacks 1 migration: V2__notes.sql.2 tenants"])

    stopped = roll_out(lab, canary, broken)

    assert (stopped["status"], stopped["results"]) == ("stopped", {"completed": 1, "failed": 1})
    visit(page, lab, f"/batches/{stopped['id']}")
    expect(page.locator("#heading .badge")).to_have_text("Stopped by a failure")
    expect(page.locator("#items td:first-child")).to_have_text(["core", name])

    # The canary has applied the file, so it is replaced and not edited, as the run's page advises.
    (tmp_path / "sql/V2__notes.sql").unlink()
    product.write("sql/V3__notes.sql", "CREATE TABLE IF NOT EXISTS notes (); CREATE TABLE tags ();")
    lab = deploy(product.replace("blueprint.toml", '"sql" }', '"sql", ignore_missing = ["V2__notes.sql"] }'))

    preview, run_id = lab.api.preview(), lab.api.tenant(broken)["run_id"]
    assert (preview["tenants"], preview["for_a_person"]) == (1, 1)  # The pipeline passes only if the second is 0.
    assert [(each["subdomain"], each["run_id"]) for each in preview["failed"]] == [(name, run_id)]
    plan = tenantry("plan", product.path, env=lab.env)
    assert (plan.returncode != 0, f"Could not be checked:\n  1 tenant ({name})" in plan.stdout) == (True, True)
    visit(page, lab, "/fleet/roll-out")
    expect(page.locator("#failed")).to_contain_text(name)
    visit(page, lab, "/fleet")
    page.get_by_role("link", name="Failed 1").click()
    page.get_by_role("link", name="See the run").click()
    expect(page.locator("#heading")).to_contain_text("Roll out the blueprint")
    expect(page.locator("#says h2")).to_have_text("Failed at step 1, Update the database")
    expect(page.locator("#says")).to_contain_text("list it under `ignore_missing`")

    page.get_by_role("button", name="Retry").click()

    expect(page.locator("#heading .badge")).to_have_text("Completed")
    preview, status = lab.api.pipeline()
    assert (status, preview["for_a_person"]) == ("completed", 0)
    assert [world.sql("SELECT FROM notes, tags", database=each["database"]) for each in (canary, broken)] == [[], []]
    assert [each["subdomain"] for each in lab.api.preview()["diverged"]] == ["core"]
    listed = lab.api.get("/api/roll-outs").json()["items"]
    assert ([each["outcome"] for each in listed], listed[1]) == (["completed", "stopped"], stopped)
    assert {each["label"] for each in lab.api.get("/api/audit?action=repair-tenant").json()["items"]} == {
        "Roll out the blueprint"
    }
    assert lab.api.get("/api/roll-outs?status=stopped").status_code == 422


def test_a_commands_migration_that_only_the_canary_had_is_shown_until_it_is_resolved(deploy, tmp_path, world, page):
    command = ["sh", "-c", f"cat db/*.sql | {binaries() / 'psql'} -v ON_ERROR_STOP=1"]
    product = Product(tmp_path, f'[database]\ncore = {{ command = {json.dumps(command)}, files = ["db"] }}')
    canary, broken = provision(deploy(product.write("db/1.sql", "CREATE TABLE IF NOT EXISTS first ();")), {}, {})
    world.sql("CREATE TABLE public.notes ()", database=broken["database"])
    roll_out(deploy(product.write("db/2.sql", "CREATE TABLE notes (text text);")), canary)
    (tmp_path / "db/2.sql").unlink()
    lab = deploy(product)
    lab.api.reaches(lab.api.act(lab.api.tenant(broken), "retry"), "completed")
    assert lab.api.pipeline()[1] == "completed"

    visit(page, lab, f"/tenants/{canary['subdomain']}/drift")
    expect(page.locator("h1")).to_have_text("It has had other migrations")
    expect(page.locator("#compared")).to_contain_text("compares only the history")
    page.get_by_role("link", name="See this on Fleet").click()
    expect(page.locator("#heading")).to_contain_text("compares only the history")
    expect(page.locator("#withdrawn li")).to_have_text([f"db/2.sql{canary['subdomain']}1 tenant"])
    expect(page.locator("#tab-diverged, #tab-current")).to_have_text(["Other migrations 1", "Current 1"])

    page.get_by_role("button", name="Mark as resolved").click()

    expect(page.locator("#tab-current")).to_have_text("Current 2")
    page.get_by_role("button", name="Check all").click()
    expect(page.get_by_text("You asked for a check of every tenant.")).to_be_visible()
    assert lab.api.preview()["diverged"] == []


def test_a_suspended_tenants_migration_is_said_to_wait(deploy, tmp_path, world, page):
    product = Product(tmp_path, SQL).write("sql/V1__first.sql", "CREATE TABLE first ();")
    lab = deploy(product)
    tenant = lab.api.does("suspend", lab.api.provision())
    here = f"/tenants/{tenant['subdomain']}"
    product.write("sql/V2__notes.sql", "CREATE TABLE notes ();")
    lab = deploy(product.replace("blueprint.toml", '"old"', '"old", "new"'))
    visit(page, lab, "/fleet/roll-out")
    expect(page.locator("#deferred")).to_contain_text(WAITS)

    ended = roll_out(lab)

    assert (ended["status"], ended["results"]) == ("completed", {"deferred": 1})
    assert WAITS in lab.api.preview()["deferred"][0]["sentence"]
    assert WAITS in lab.api.get(f"/api{here}/drift").json()["deferred"][0]
    for path, where in (
        (f"/batches/{ended['id']}", "#items"),
        ("/fleet", "#deferred"),
        ("/fleet?state=deferred", "#list"),
        (here, "#deferred"),
        (f"{here}/drift", ".deferred"),
    ):
        visit(page, lab, path)
        expect(page.locator(where)).to_contain_text(WAITS)
        expect(page.locator("main")).not_to_contain_text(re.compile("Current(?! 0)|database were compared"))

    lab.api.does("resume", tenant)

    assert world.sql("SELECT FROM notes", database=tenant["database"]) == []
    visit(page, lab, "/fleet")
    expect(page.locator("#tab-current")).to_have_text("Current 1")


def test_a_roll_out_does_not_empty_a_setting_for_want_of_a_required_field(deploy, tmp_path, world):
    realm = '[realm]\ntemplate = "realm.json"\n'
    product = Product(tmp_path, realm).write("realm.json", {"clients": [{"clientId": "web", "description": "eu"}]})
    tenant = deploy(product).api.provision()
    field = '[realm.variables]\nREGION = "{region}"\n[[fields]]\nname = "region"\nlabel = "Region"\nrequired = true'
    lab = deploy(product.replace("blueprint.toml", realm, realm + field).replace("realm.json", "eu", "${REGION}"))

    [difference] = lab.api.drift(tenant)

    assert (difference["risk"], "no value for Region" in difference["caution"]) == ("manual", True)
    assert "A person must decide on differences in 1 tenant" in lab.browser("viewer").get("/").text
    lab.api.does("change", tenant, region="us")
    [entry] = lab.api.get("/api/audit?action=change-tenant").json()["items"]
    assert entry["detail"] == {"before": {"region": None}, "after": {"region": "us"}}
    assert world.get(tenant["subdomain"], "clients", clientId="web")[0]["description"] == "us"
