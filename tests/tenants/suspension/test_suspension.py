import json
import subprocess
import sys
from pathlib import Path

import asyncpg
import httpx
import pytest
import redis
from playwright.sync_api import expect

from app.database.connect import connect
from app.local import ports
from tests.support.background import do, sql
from tests.support.faults import Fails, Gate
from tests.support.products import Product
from tests.support.receiver import receiver
from tests.support.sign_in import owner_signs_in
from tests.support.stack import clean_env
from tests.support.waiting import until
from tests.support.world import OWNERS


def is_shut(world, tenant):
    login = world.sql("SELECT rolcanlogin FROM pg_roles WHERE rolname = $1", tenant["database"])
    return not world.get(tenant["subdomain"])["enabled"] and login == [{"rolcanlogin": False}]


def test_suspend_and_resume_in_the_browser(lab, world, either):
    tenant, page = lab.api.provision(), either
    name, url = tenant["subdomain"], lab.api.connection(tenant)["database_url"]
    owner, held, before = owner_signs_in(world, tenant)["sub"], do(connect(url)), world.shape_of(tenant)
    page.goto(f"{lab.url}/tenants/{name}")
    page.get_by_role("link", name="Suspend", exact=True).click()
    page.get_by_role("button", name=f"Suspend {name}").click()
    expect(page.locator("#reason-note")).to_have_text("Is required.")
    page.get_by_role("textbox", name="Reason").fill("Unpaid <since> May")
    page.get_by_role("button", name=f"Suspend {name}").click()

    until(lambda: lab.api.tenant(tenant)["stage"] == "suspended")
    page.catch_up()
    expect(page.locator("#suspension")).to_contain_text("by nora: Unpaid <since> May")
    assert is_shut(world, tenant) and world.get(name, f"users/{owner}/sessions") == []
    until(held.is_closed)
    assert [each["subdomain"] for each in lab.api.get("/api/tenants?stage=suspended").json()["items"]] == [name]

    page.get_by_role("link", name="End suspension").click()
    page.get_by_role("button", name=f"End suspension of {name}").click()
    until(lambda: lab.api.tenant(tenant)["stage"] == "active")
    assert owner_signs_in(world, tenant)["sub"] == owner and sql(url, "SELECT FROM users")
    after = world.shape_of(tenant)
    assert after | {"realm": after["realm"] | {"notBefore": 0}} == before


def test_it_stays_shut_through_everything_and_is_up_to_date_before_it_opens(deploy, tmp_path, world):
    atlas = Product(tmp_path / "atlas")
    lab = deploy(atlas)
    tenant = lab.api.provision(industry="food")
    name, url = tenant["subdomain"], lab.api.connection(tenant)["database_url"]
    world.send("PUT", name, body={"accessTokenLifespan": 1})
    lab.inject("repair-tenant/ApplyRealmFile", Fails())
    repair = lab.api.reaches(lab.api.start(tenant, "repair"), "failed")
    assert lab.api.start(tenant, "change", expect=409, industry="retail")["run_id"] == repair["id"]
    assert f'href="/runs/{repair["id"]}"' in lab.browser("admin").get(f"/tenants/{name}/change").text

    lab.api.does("suspend", tenant)

    assert lab.api.run(repair)["status"] == "abandoned"
    with atlas.realm() as realm:
        realm["roles"]["realm"].append({"name": "auditor"})
    lab = deploy(atlas.write("migrations/V2__notes.sql", "ALTER TABLE deliveries ADD note text"))
    lab.api.drift(tenant)
    lab.roll_out()
    assert is_shut(world, tenant) and world.get(name, "roles/auditor")
    lab.api.reaches(
        lab.api.act(lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting"), "compensate"), "compensated"
    )
    assert is_shut(world, tenant) and lab.api.tenant(tenant)["stage"] == "suspended"
    world.send("PUT", name, body={"enabled": True})
    world.sql(f"ALTER ROLE {tenant['database']} LOGIN")
    assert ["suspended" in each["sentence"] for each in lab.api.drift(tenant)] == [True, True]
    lab.api.repair(tenant)
    assert is_shut(world, tenant)

    lab.inject("resume-tenant/EnableRealm", Fails())
    lab.api.reaches(
        lab.api.act(lab.api.reaches(lab.api.start(tenant, "resume"), "failed"), "compensate"), "compensated"
    )
    assert is_shut(world, tenant)
    lab = deploy(atlas.write("migrations/V3__more.sql", "ALTER TABLE deliveries ADD more text"))
    gate = lab.inject("resume-tenant/DatabaseMigration", Gate())
    run = lab.api.start(tenant, "resume")
    gate.reached.wait(120)
    with pytest.raises(asyncpg.InvalidPasswordError):
        sql(url, "SELECT")
    assert not world.get(name)["enabled"]
    gate.opened.set()
    lab.api.reaches(run, "completed")
    assert (sql(url, "SELECT note, more FROM deliveries"), lab.api.drift(tenant)) == ([], [])


@pytest.mark.only("faults")
def test_a_crash_at_each_step_and_an_undone_suspension(lab, world, acme):
    tenant = lab.api.provision()
    lab.stop_workers()
    run = lab.api.start(tenant, "suspend")
    lab.crash_at_each("suspend-tenant", "NoteWhatIsEnabled", "DisableRealm", "EndSessions", "Completed")
    lab.api.reaches(run, "completed")
    assert is_shut(world, tenant)
    lab.stop_workers()
    run = lab.api.start(tenant, "resume")
    steps = ("OpenDatabaseToTenantry", "CheckForDrift", "EnableDatabaseLogin", "EnableRealm", "Completed")
    lab.crash_at_each("resume-tenant", *steps).api.reaches(run, "completed")

    lab.inject("suspend-tenant/EndSessions", Fails())
    run = lab.api.reaches(lab.api.start(tenant, "suspend"), "failed")
    assert is_shut(world, tenant)
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    found = world.shape_of(tenant)
    assert found | {"realm": found["realm"] | {"notBefore": 0}} == world.shape_of(acme)
    assert sql(lab.api.connection(tenant)["database_url"], "SELECT FROM users")


def test_in_bulk_and_the_events(make_lab, tmp_path, world, page):
    with receiver() as hook:
        product = Product(tmp_path, "")
        lab = make_lab(blueprint=product.path, webhook_url=hook.url, webhook_secret="whsec_" + "c" * 32).start_worker()
        one, other = lab.api.provision(), lab.api.does("suspend", lab.api.provision())
        page.context.add_cookies([lab.session_cookie("operator")])
        for button, confirm, stage in (
            ("Suspend", "Suspend 1 tenant", "suspended"),
            ("End suspension", "End suspension of 2", "active"),
        ):
            page.goto(f"{lab.url}/tenants")
            page.get_by_label("All that match").check()
            page.get_by_role("button", name=button, exact=True).click()
            page.get_by_role("textbox", name="Reason").fill("An audit")
            page.get_by_role("button", name=confirm).click()
            until(lambda stage=stage: {lab.api.tenant(each)["stage"] for each in (one, other)} == {stage})
        lab.api.does("change", one, company_name_en="Another")
        lab.api.delete(one)
        lab.settle()

    sent = [call[3] for call in hook.calls if call[3]["data"].get("tenant_id") == one["tenant_id"]]
    sent.sort(key=lambda event: event["data"]["revision"])
    assert [(event["type"], event["data"]["stage"]) for event in sent] == [
        *(("tenant.activated", "active"), ("tenant.suspended", "suspended"), ("tenant.resumed", "active")),
        *(("tenant.changed", "active"), ("tenant.offboarding", "offboarding"), ("tenant.deleted", "deleted")),
    ]
    assert set(sent[0]["data"]) == {"tenant_id", "subdomain", "stage", "issuer", "cell", "revision"}
    entries = redis.Redis.from_url(lab.settings.redis_url).xrange("tenantry.tenants")
    events = [json.loads(fields[b"data"]) for _, fields in entries]
    assert {event["specversion"] for event in events} == {"1.0"}
    assert all(each["data"] in [event["data"] for event in events] for each in sent)
    assert world.user(OWNERS, one["owner_email"]) is None


def test_the_example_service_finds_new_tenants_and_refuses_suspended_ones(deploy, tmp_path, world, request):
    lab, port = deploy(Product(tmp_path / "atlas")), ports.pick()
    catalog, script = lab.client("service"), Path(__file__).parents[3] / "examples" / "tenant_service.py"
    env = {"TENANTRY_URL": lab.url, "TENANTRY_TOKEN": catalog.headers["authorization"][7:], "AUDIENCE": "account"}
    service = subprocess.Popen([sys.executable, script, str(port)], env=clean_env() | env)
    request.addfinalizer(lambda: (service.kill(), service.wait()))
    until(lambda: do(ports.accepts(port)))
    tenant = lab.api.provision(industry="food")
    world.add(tenant["subdomain"], "clients", {"clientId": "theirs", "publicClient": False})

    reply = catalog.get(f"/api/tenants/{tenant['subdomain']}/connection")
    [(client, secret)] = reply.json()["client_secrets"].items()
    grant = {"grant_type": "client_credentials", "client_id": client, "client_secret": secret}
    token = httpx.post(f"{reply.json()['issuer']}/protocol/openid-connect/token", data=grant).json()["access_token"]

    def ask(token):
        return httpx.get(f"http://127.0.0.1:{port}/tables", headers={"authorization": f"Bearer {token}"}, timeout=60)

    assert ask(token).json()["tables"] == ["deliveries", "depots"]
    assert [ask(bad).status_code for bad in (token[:-8] + "A" * 8, "nothing")] == [401, 401]
    lab.api.does("suspend", tenant)
    assert ask(token).status_code == 403
    assert reply.headers["cache-control"] == "no-store"
    assert lab.sql("SELECT actor FROM audit WHERE action = 'read-connection'") == [{"actor": "service (token)"}]


def test_a_failed_change_and_a_failed_migration_are_not_dead_ends(deploy, tmp_path, world, page):
    atlas = Product(tmp_path / "atlas")
    lab = deploy(atlas)
    tenant = lab.api.provision(industry="food")
    name, url = tenant["subdomain"], lab.api.connection(tenant)["database_url"]
    lab.inject("change-tenant/UpdateRealm", Fails(), first=True)
    change = lab.api.reaches(lab.api.start(tenant, "change", industry="retail"), "failed")
    assert "the run “Change a tenant” has failed" in lab.api.start(tenant, "offboard", expect=409)["detail"]
    page.context.add_cookies([lab.session_cookie("operator")])
    page.goto(f"{lab.url}/tenants/{name}")
    page.get_by_role("link", name="Suspend", exact=True).click()
    expect(page.locator("#dialog")).to_contain_text("the run “Change a tenant” is abandoned")
    page.locator("#dialog").get_by_role("textbox", name="Reason").fill("A leak")
    page.get_by_role("button", name=f"Suspend {name}").click()
    expect(page.locator("#heading .badge")).to_have_text("Suspended")
    expect(page.locator("#says")).to_contain_text("The change may be half made.")
    assert is_shut(world, tenant) and lab.api.run(change)["status"] == "abandoned"

    lab = deploy(atlas.write("migrations/V2__no_depots.sql", "ALTER TABLE depots ADD CHECK (name <> 'Main depot')"))
    page.context.add_cookies([lab.session_cookie("operator")])
    page.goto(f"{lab.url}/tenants/{name}")
    page.get_by_role("link", name="End suspension").click()
    page.get_by_role("button", name=f"End suspension of {name}").click()
    expect(page.locator("#says")).to_contain_text("To open the tenant as it is, choose “Skip step”.")
    page.get_by_role("link", name="Skip step").click()
    page.get_by_role("button", name="Skip step").click()

    expect(page.locator("#heading .badge")).to_have_text("Active")
    for part in ("says", "attention"):
        expect(page.locator(f"#{part}")).to_contain_text("V2__no_depots.sql")
    expect(page.locator("#last-check")).to_contain_text("Behind")
    expect(page.locator("main")).not_to_contain_text("Resume")
    assert world.get(name)["enabled"]
    sql(url, "UPDATE depots SET name = 'Depot'")
    lab.api.repair(tenant)
    assert lab.api.drift(tenant) == []
