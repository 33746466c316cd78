"""The realm and the database are made by Keycloak's administrator and PostgreSQL's superuser."""

import asyncpg
import httpx
import pytest
from playwright.sync_api import expect

from tests.support.adopting import Existing, grant_rights
from tests.support.background import sql
from tests.support.client import an_address, unique
from tests.support.faults import Fails
from tests.support.products import Product, named
from tests.support.waiting import until


@pytest.fixture
def atlas(tmp_path):
    return Product(tmp_path / "atlas")


def test_from_the_dry_run_to_offboarding(deploy, atlas, world, page):
    lab, old = deploy(atlas), Existing(world)
    page.context.add_cookies([lab.session_cookie("admin")])
    page.goto(f"{lab.url}/tenants")
    page.get_by_role("link", name="Adopt").click()
    for field, value in (old.wish | {"owner_email": old.owner, "industry": "food"}).items():
        page.locator(f"#{field}").fill(value)
    page.get_by_role("button", name="Dry run").click()
    expect(page.locator("#tried")).to_contain_text(f"--cclientid {old.name}-realm --rolename")
    expect(page.locator("#tried")).to_contain_text("WITH ADMIN OPTION")
    before = old.grant(lab).as_it_is()
    page.get_by_role("button", name="Dry run").click()
    expect(page.locator("#tried")).to_contain_text("Client atlas-web is new in the realm file.")
    expect(page.locator("#tried")).to_contain_text("lacks 2 migrations: V1.1__index_open_deliveries.sql")
    assert old.as_it_is() == before
    page.get_by_role("button", name="Adopt 1 tenant").click()

    expect(page.locator("#heading .badge")).to_have_text("Active")
    tenant, realm = lab.api.tenant(old.wish), old.as_it_is()["realm"]
    assert realm["attributes"].pop("tenantry.owner") == tenant["tenant_id"]
    assert realm == before["realm"] and world.mail_to(old.owner) == []
    assert "clientSecret" not in str(lab.api.drift(tenant))
    lab.roll_out()
    assert {each["kind"] for each in lab.api.drift(tenant)} <= {"access", "not_rolled_out"}
    lab.api.repair(tenant, restore_access=True)
    assert lab.api.drift(tenant) == [] and named(world.realm(old.name)["clients"], "own")
    connection = lab.api.connection(tenant)
    assert connection["client_secrets"] == {"atlas-api": "their secret"}
    assert sql(old.url, "SELECT FROM workload") == sql(connection["database_url"], "SELECT FROM workload") == []

    lab.api.does("suspend", tenant)
    with pytest.raises(asyncpg.TooManyConnectionsError):
        sql(old.url, "SELECT")
    lab.api.does("resume", tenant)
    assert sql(old.url, "SELECT name FROM depots") == [{"name": "Main depot"}]
    lab.api.delete(tenant)
    assert not (world.has_realm(old.name) or world.has_database(old.database))
    assert world.sql("SELECT rolname, rolpassword FROM pg_authid ORDER BY 1") == before["roles"]


@pytest.mark.only("faults")
def test_an_undo_only_forgets_and_a_crash_at_each_step_changes_nothing(make_lab, atlas, world):
    lab = make_lab(blueprint=atlas.path)
    old = Existing(world).grant(lab)
    before = old.as_it_is()
    run = lab.api.post("/api/tenants/adopt", json=old.wish).raise_for_status().json()
    fault = lab.inject("adopt-tenant/Completed", Fails())
    lab.crash_at_each("adopt-tenant", *(step["name"] for step in lab.api.run(run)["steps"]))
    lab.api.reaches(run, "failed")
    assert sql(old.url, "SELECT version FROM tenantry.migrations") == [{"version": "1"}]
    lab.api.start(old.wish, "offboard", expect=409)

    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    assert old.as_it_is() == before
    run = lab.api.reaches(lab.api.post("/api/tenants/adopt", json=old.wish | {"database": ""}).json(), "failed")
    lab.api.act(run, "abandon")
    lab.api.start(old.wish, "offboard", expect=409)
    assert fault.done and world.has_realm(old.name)


def test_a_list_and_what_is_refused(lab, world, acme):
    old = Existing(world).grant(lab)
    plain = {"subdomain": old.name, "company_name_en": "Old"}
    listed = {
        "There is no realm": {"subdomain": unique(), "company_name_en": "None"},
        "according to its attribute tenantry.owner": {"subdomain": acme["subdomain"], "company_name_en": "Another's"},
        "made by Tenantry": plain | {"database": acme["database"]},
        "which is a privileged role": plain | {"database": "postgres"},
        "Say which revision": plain | {"database": old.database},
        "has no account at": plain | {"owner_email": an_address()},
    }
    tried = lab.api.post("/api/tenants/adopt?dry_run=true", json={"items": list(listed.values())}).json()["items"]
    for says, each in zip(listed, tried, strict=True):
        assert says in each["obstacles"][0]["cause"]
    assert "1.subdomain" in lab.api.post("/api/tenants/adopt", json={"items": [{"subdomain": "master"}]}).text

    admin = lab.browser("admin")
    admin.post(
        "/tenants/adopt", data={"csrf": admin.csrf, "start": "1", "list": f'{unique()}, A\n\n{old.name}, "B, C"\n'}
    )

    until(lambda: lab.sql("SELECT FROM batches WHERE finished_at IS NOT NULL"))
    assert [row["state"] for row in lab.sql("SELECT state FROM batch_items ORDER BY position")] == ["refused", "done"]
    tenant = lab.api.tenant(plain)
    assert (tenant["stage"], tenant["company_name_en"], tenant["database"]) == ("active", "B, C", None)
    lab.api.repair(tenant)
    assert lab.api.drift(tenant) == []
    tenant = lab.api.does("change", tenant, owner_email=old.owner, owner_name="Nora")
    assert world.roles_of(old.name, world.user(old.name, old.owner)["id"]) == {"tenant-admin"}


def test_a_realm_keeps_its_name_and_its_mail_settings_are_no_change_by_hand(deploy, atlas, world, page):
    lab, subdomain = deploy(atlas), unique("old-co")
    realm, address = subdomain.replace("old-co", "Old_Co"), an_address()
    smtp = {"host": "mail.old.example", "from": "it@old.example"}
    world.send("POST", "", body={"realm": realm, "enabled": True, "smtpServer": smtp})
    user = {"username": address, "email": address, "emailVerified": True, "enabled": True}
    world.send("POST", realm, "users", user)
    wish = {"subdomain": realm, "company_name_en": "Old"}
    grant_rights(lab, world, wish)
    plan = lab.api.post("/api/tenants/adopt?dry_run=true", json=wish).json()["plan"]
    assert {each["kind"] for each in plan if each["key"].startswith("smtpServer")} == {"behind"}
    assert f"default-roles-{realm}" not in str(plan)  # Keycloak has it in lower case

    page.context.add_cookies([lab.session_cookie("admin")])
    page.goto(f"{lab.url}/tenants/adopt")
    page.get_by_text("Or a list").click()
    page.locator("#list").fill(f"{realm}, Smith, Jones Ltd, , , , food")
    page.get_by_role("button", name="Dry run").click()
    expect(page.locator("#tried dd")).to_have_text([realm, subdomain, "Smith, Jones Ltd", "None"])
    with page.expect_navigation():
        page.get_by_role("button", name="Adopt 1 tenant").click()
    tenant = lab.api.tenant({"subdomain": subdomain})
    lab.api.reaches(tenant, "completed")

    assert (tenant["realm"], tenant["company_name_en"]) == (realm, "Smith, Jones Ltd")
    preview = lab.api.post(f"/api/tenants/{subdomain}/repair?dry_run=true", json={}).json()
    assert "smtpServer" in str(preview["plan"]) and preview["reverts"] == []
    lab.api.repair(tenant, restore_access=True)
    assert {each["kind"] for each in lab.api.drift(tenant)} <= {"not_rolled_out"}
    connection = lab.api.connection({"subdomain": realm})
    assert connection == lab.api.connection(tenant) and "atlas-api" in connection["client_secrets"]
    discovered = httpx.get(f"{connection['issuer']}/.well-known/openid-configuration").json()
    assert discovered["issuer"] == connection["issuer"] and connection["issuer"].endswith(f"/{realm}")
    lab.api.answer(lab.client("operator").ask_for(tenant, address, "admin"), "approve")
    until(lambda: "admin" in world.roles_of(realm, world.user(realm, address)["id"]))
    lab.settle()
    lab.api.does("suspend", tenant)
    assert world.get(realm)["enabled"] is False
    lab.api.delete(tenant)
    assert not world.has_realm(realm)
