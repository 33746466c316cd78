from playwright.sync_api import expect

from app.blueprint.loading import load_blueprint
from tests.support.background import sql
from tests.support.client import an_address
from tests.support.faults import Fails
from tests.support.sign_in import owner_signs_in
from tests.support.stack import tenantry
from tests.support.waiting import until
from tests.support.world import OWNERS

NEW_REVISION = """
import sqlalchemy as sa
from alembic import op
revision, down_revision = "core_0002", "core_0001"
def upgrade(): op.create_table("projects", sa.Column("id", sa.Integer, primary_key=True))
"""


def test_additions_are_no_drift_and_a_repair_corrects_only_what_is_listed(lab, world, console):
    tenant = lab.api.provision()
    name, database = tenant["subdomain"], tenant["database"]
    assert lab.api.drift(tenant) == []
    for path, body in (
        ("users", {"username": "clerk"}),
        ("groups", {"name": "ours"}),
        ("roles", {"name": "ours"}),
        ("clients", {"clientId": "ours"}),
    ):
        world.send("POST", name, path, body)
    world.send("PUT", name, body={"displayName": "Renamed", "accessTokenLifespan": 77})
    world.sql(
        "INSERT INTO units (code, name_en, created_by, updated_by) VALUES ('DZ', 'Dozen', '', '')", database=database
    )
    assert lab.api.drift(tenant) == []
    clean = world.shape_of(tenant)

    world.send("PUT", name, body={"failureFactor": 99})
    world.send("DELETE", name, f"clients/{world.get(name, 'clients', clientId=f'{name}-mobile-client')[0]['id']}")
    world.sql("DELETE FROM currencies WHERE code = 'EUR'", database=database)
    drifted = world.shape_of(tenant)
    console.goto(f"{lab.url}/tenants/{name}")
    console.get_by_role("link", name="Check for drift").click()
    expect(console.get_by_role("row", name="failureFactor")).to_contain_text("should be 10, and is 99.")
    expect(console.get_by_role("row", name="code EUR")).to_contain_text("missing")
    assert world.shape_of(tenant) == drifted
    console.get_by_role("button", name="Repair").click()

    expect(console.locator("#history li", has_text="Repair a tenant")).to_contain_text("Completed")
    assert (lab.api.drift(tenant), world.shape_of(tenant)) == ([], clean)
    assert lab.api.step(lab.api.tenant(tenant), "CreateAngularClient")["status"] == "skipped"
    assert len(world.mail_to(tenant["owner_email"])) == 2


def test_a_tenant_that_lost_its_realm_account_and_password_works_again_after_a_repair(lab, world):
    tenant = lab.api.provision()
    world.send("DELETE", tenant["subdomain"])
    world.send("DELETE", OWNERS, f"users/{world.user(OWNERS, tenant['owner_email'])['id']}")
    world.sql(f"ALTER ROLE {tenant['database']} PASSWORD 'changed'")

    lab.api.repair(tenant, restore_access=True, recreate=True)

    assert lab.api.drift(tenant) == []
    named = world.sql(
        "SELECT identity_id AS id FROM users UNION SELECT created_by FROM units", database=tenant["database"]
    )
    assert named == [{"id": owner_signs_in(world, tenant)["sub"]}]
    assert [mail["subject"] for mail in world.mail_to(tenant["owner_email"])].count("Update Your Account") == 2
    for realm in (tenant["subdomain"], OWNERS):
        world.change_address(realm, tenant["owner_email"], an_address(), verified=True)
    assert lab.api.drift(tenant) == []


def test_after_a_change_of_the_secret_key_a_repair_renews_a_tenants_secrets(make_lab, world):
    def secrets_under(lab):
        erp_url = tenantry("erp-url", tenant["subdomain"], env=lab.env).stdout.strip()
        assert len(sql(erp_url, "SELECT FROM companies")) == 1
        return erp_url, world.get(OWNERS, "clients", clientId=f"{tenant['subdomain']}-broker")[0]["secret"]

    old = make_lab().start_worker()
    tenant = old.api.provision()
    before = secrets_under(old)
    old.stop_workers()
    lab = make_lab(secret_key="another key, of at least 32 characters").start_worker()

    lab.api.repair(tenant)

    assert set(secrets_under(lab)).isdisjoint(before)
    assert owner_signs_in(world, tenant)["tenant_id"] == tenant["tenant_id"]
    assert lab.api.drift(tenant) == []


def test_undoing_a_repair_deletes_nothing_and_only_one_run_changes_a_tenant(lab, world):
    tenant = lab.api.provision()
    clean = world.shape_of(tenant)
    world.send("PUT", tenant["subdomain"], body={"enabled": False})
    world.sql(f"ALTER ROLE {tenant['database']} NOLOGIN")
    lab.inject("repair-tenant/DatabaseMigration", Fails())
    run = lab.api.reaches(lab.api.start(tenant, "repair"), "failed")
    for action in ("repair", "offboard"):
        assert "Only one run" in lab.api.post(f"/api/tenants/{tenant['subdomain']}/{action}").json()["detail"]

    lab.api.act(run, "compensate")
    lab.api.reaches(run, "compensated")

    assert world.shape_of(tenant) == clean
    assert lab.api.tenant(tenant)["stage"] == "active"


def test_a_new_blueprint_is_rolled_out_a_few_first_and_stops_on_failure(
    make_lab, blueprint_with, world, page, tmp_path
):
    old = make_lab().start_worker()
    tenants = [old.api.order() for _ in range(3)]
    for tenant in tenants:
        old.api.reaches(tenant, "completed")
    old.stop_workers()
    core = tmp_path / "core"
    core.mkdir()
    (core / "0001.py").write_bytes((load_blueprint().erp.core / "0001_core.py").read_bytes())
    (core / "0002.py").write_text(NEW_REVISION)
    lab = make_lab(blueprint=blueprint_with(("failureFactor = 10", "failureFactor = 4"), ("builtin:erp_core", "core")))
    fault = lab.inject("repair-tenant/ConfigureLoginSettings", Fails(times=1), first=True)
    lab.start_worker()
    page.context.add_cookies([lab.session_cookie("operator")])

    page.goto(f"{lab.url}/fleet")
    expect(page.locator("#states")).to_contain_text("Behind 3")
    expect(page.locator("tbody tr").first).to_contain_text("Login settings · The core schema")
    page.get_by_role("link", name="Roll out to 3").click()
    page.get_by_role("button", name="Start the roll-out").click()

    expect(page.locator("#stopped")).to_contain_text("failed")
    expect(page.locator("#results")).to_have_text("All 3 Not started 1 Completed 1 Failed 1", use_inner_text=True)
    assert sorted(world.get(tenant["subdomain"])["failureFactor"] for tenant in tenants) == [4, 10, 10]
    assert fault.done == 2
    [failed] = lab.sql("SELECT id FROM runs WHERE status = 'failed'")
    lab.api.reaches(lab.api.act(str(failed["id"]), "retry"), "completed")
    page.goto(f"{lab.url}/fleet")
    page.get_by_role("link", name="Roll out to 1").click()
    page.get_by_role("button", name="Start the roll-out").click()
    until(lambda: lab.sql("SELECT DISTINCT state FROM drift_checks") == [{"state": "current"}])
    assert [world.sql("SELECT FROM projects", database=tenant["database"]) for tenant in tenants] == [[]] * 3
