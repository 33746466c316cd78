"""The second product, in `examples/atlas`."""

import csv
import io
import re
import signal

import pytest
from playwright.sync_api import expect

from app.access.roles import Role
from app.local import ports
from app.saga.errors import Permanent
from tests.support.client import an_order, unique
from tests.support.faults import Fails
from tests.support.password_links import set_password_and_sign_in, start_stand_in
from tests.support.products import Product, named
from tests.support.stack import tenantry
from tests.support.world import OWNERS, canonical, differing, text_of


@pytest.fixture
def atlas(tmp_path):
    return Product(tmp_path / "atlas")


def steps_of(run):
    return [step["name"] for step in run["steps"]]


def test_from_the_form_to_the_owners_sign_in(deploy, atlas, world, page, request):
    port, name = ports.pick(), unique()
    lab, email = deploy(atlas, app_url=f"http://127.0.0.1:{port}/{{subdomain}}"), f"bob@{name}.com"
    page.context.add_cookies([lab.session_cookie(Role.ADMIN)])
    page.goto(f"{lab.url}/tenants/new")
    assert not re.search("Invoice|Billing|Branch|Arabic|Package", page.locator("body").inner_text())
    page.get_by_label("Subdomain").fill(name)
    page.get_by_label("Company name").fill('Müller "${TENANT}" <b>')
    page.get_by_label("Owner’s name").fill("Bob Marsh")
    page.get_by_label("Owner’s e-mail").fill(email)
    page.get_by_label("Language of mail").select_option("German")
    page.get_by_role("button", name="Create tenant").click()
    expect(page.locator("#industry-note")).to_have_text("Is required.")
    page.get_by_label("Industry").select_option("food")
    page.get_by_role("button", name="Create tenant").click()

    expect(page.locator("#heading .badge")).to_have_text("Active")
    expect(page.locator("#order")).to_contain_text("food")
    expect(page.locator("#holds")).to_contain_text("atlas-web")
    assert not re.search("Package|Mobile|admin-cli", page.locator("main").inner_text())
    _, welcome = world.mail_to(email)
    assert welcome["subject"] == 'Willkommen bei Atlas, Müller "${TENANT}" <b>'
    assert world.get(name)["displayName"] == 'Müller "${TENANT}" <b> on Atlas'
    assert f"http://127.0.0.1:{port}/{name}\n" in text_of(welcome).replace("\r", "")
    start_stand_in(request, lab, port)
    set_password_and_sign_in(page, world, email)

    expect(page.get_by_role("heading", name=f"Signed in to {name} as Bob Marsh")).to_be_visible()
    for claim in ("food", "admin", "dispatcher", "routes:write"):
        expect(page.locator("#claims")).to_contain_text(claim)
    tenant = lab.api.tenant({"subdomain": name})
    assert steps_of(lab.api.run(tenant)) == [
        *("CreateRealm", "ConfigureEmailSettings", "CreateKeycloakUser", "TriggerErpProvisioning"),
        *("WaitingForErpProvisioning", "SendNotification", "Completed"),
    ]
    assert steps_of(lab.api.run(tenant["erp_run_id"])) == ["DatabaseMigration", "Completed"]
    assert (lab.api.run(tenant)["notes"], lab.api.drift(tenant), world.user(OWNERS, email)) == ([], [], None)
    assert not re.search("(?i)zatca|invoice|legacy", lab.browser("viewer").get("/sagas").text)


def test_a_changed_export_and_a_new_migration_reach_its_tenants_whose_additions_stay(deploy, atlas, world):
    lab = deploy(atlas)
    tenants = [lab.api.provision(industry="retail", owner_name=name) for name in ("Bob & Sally", "Cher")]
    one, other = (each["subdomain"] for each in tenants)
    secrets = {name: world.get(name, "clients", clientId="atlas-api")[0] for name in (one, other)}
    assert len({client[key] for client in secrets.values() for key in ("id", "secret")}) == 4
    world.add(one, "clients", {"clientId": "theirs"})
    world.add(one, "roles", {"name": "night-shift"})
    driver = world.add_user(one, "driver@example.com", "/Staff/Drivers")
    world.add(one, f"clients/{secrets[one]['id']}/protocol-mappers/models", {**A_MAPPER, "name": "theirs"})
    world.send("PUT", one, body={"loginTheme": "keycloak"})
    world.sql("INSERT INTO depots (name) VALUES ('North')", database=tenants[0]["database"])
    with atlas.realm() as realm:
        realm["accessTokenLifespan"] = 120
        realm["clients"].append({"clientId": "atlas-app", "publicClient": True, "redirectUris": ["${APP_URL}/app"]})
        named(realm["clients"], "atlas-web").pop("protocolMappers")
        named(realm["groups"][0]["subGroups"], "Drivers")["name"] = "Couriers"
        named(realm["roles"]["realm"], "dispatcher").pop("composites")
    atlas.write("migrations/V2__notes.sql", "ALTER TABLE deliveries ADD note text")

    def held():
        return canonical({"realm": world.realm(one), "inventory": lab.sql("SELECT i::text FROM inventory i")})

    before = held()
    plan = tenantry("plan", atlas.path, env=lab.env)
    assert (after := held()) == before, differing(after, before)
    changes, removals = plan.stdout.split("Removes:")
    assert "2 tenants: Client atlas-app is new in the realm file." in changes, plan.stderr
    assert "2 tenants: The core schema lacks 1 migration: V2__notes.sql." in changes
    assert "2 tenants: Mapper audience of client atlas-web is no longer in the realm file." in removals
    assert removals.endswith("A roll-out would change 2 of 2 tenants.\n")

    lab = deploy(atlas)
    assert len(lab.sql("SELECT FROM drift_checks WHERE state = 'behind'")) == 2
    lab.roll_out()

    for tenant, name in zip(tenants, (one, other), strict=True):
        assert lab.api.drift(tenant) == []
        realm = world.realm(name)
        assert realm["accessTokenLifespan"] == 120
        assert named(realm["clients"], "atlas-app")["redirectUris"] == [f"{tenant['app_url']}/app"]
        assert "protocolMappers" not in named(realm["clients"], "atlas-web")
        assert not named(realm["roles"]["realm"], "dispatcher")["composite"]
        assert world.get(name, "clients", clientId="atlas-api")[0]["secret"] == secrets[name]["secret"]
        assert world.sql("SELECT note FROM deliveries", database=tenant["database"]) == []
    realm = world.realm(one)
    assert named(realm["clients"], "theirs") and named(realm["roles"]["realm"], "night-shift")
    assert named(named(realm["clients"], "atlas-api")["protocolMappers"], "theirs")
    assert (realm["loginTheme"], world.groups_of(one, {"id": driver})) == ("keycloak", ["/Staff/Couriers"])
    assert len(world.sql("SELECT FROM depots", database=tenants[0]["database"])) == 2

    world.send("DELETE", one)
    lab.api.repair(tenants[0], restore_access=True, recreate=True)
    assert lab.api.drift(tenants[0]) == []
    assert "admin" in world.roles_of(one, world.user(one, tenants[0]["owner_email"])["id"])
    assert "DeleteFromSharedRealm" not in steps_of(lab.api.delete(tenants[1]))
    assert not (world.has_realm(other) or world.has_database(tenants[1]["database"]))


A_MAPPER = {"protocol": "openid-connect", "protocolMapper": "oidc-full-name-mapper"}
STEPS = ["CreateRealm", "CreateKeycloakUser", "provision-erp/DatabaseMigration", "SendNotification"]


@pytest.mark.only("faults")
def test_a_crash_at_each_step_and_then_an_undo(make_lab, atlas, world):
    before, lab = world.everything_shared(), make_lab(blueprint=atlas.path)
    tenant = lab.api.order(industry="food")
    for step in STEPS:
        assert lab.spawn_worker("kill", step).wait(120) == -signal.SIGKILL
        lab.end_leases()
    lab.inject("Completed", Fails())
    lab.start_worker().api.reaches(tenant, "failed")

    assert world.sql("SELECT name FROM depots", database=tenant["database"]) == [{"name": "Main depot"}]
    assert [len(world.get(tenant["subdomain"], "users")), len(world.mail_to(tenant["owner_email"]))] == [1, 2]
    assert lab.sql("SELECT FROM inventory WHERE key = 'realm/client:atlas-web' AND id IS NOT NULL")
    lab.api.reaches(lab.api.act(tenant, "compensate"), "compensated")
    assert world.everything_shared() == before


def test_its_fields_in_the_api_imports_search_exports_and_corrections(make_lab, atlas):
    lab = make_lab(blueprint=atlas.path)
    refused = lab.api.post("/api/tenants", json=an_order(industry="mining", vehicles="many", package="basic"))
    assert refused.json()["errors"] == {
        "package": "Is not a field of a tenant.",
        "industry": "Must be one of: retail, food.",
        "vehicles": "Is not in the right form. A number, such as 12.",
    }
    tenant = lab.api.order(industry=" Food ", vehicles=731)
    assert (tenant["industry"], lab.api.tenant(tenant)["vehicles"], tenant["amount"]) == ("food", "731", None)
    assert [each["subdomain"] for each in lab.api.get("/api/tenants?q=731").json()["items"]] == [tenant["subdomain"]]
    assert "industry" in lab.api.get("/api/openapi.json").text

    exported = lab.browser("viewer").get("/tenants.csv").content
    [row] = csv.DictReader(io.StringIO(exported.decode("utf-8-sig")))
    assert (row["industry"], row["vehicles"], "package" in row) == ("food", "731", False)
    assert lab.api.post("/api/tenants/import?dry_run=true", content=exported).json()["rows"][0]["status"] == "exists"
    lacking = lab.api.post("/api/tenants/import", content="subdomain,company,owner,e-mail\na,b,c,d@example.com")
    assert "no column for: Industry" in lacking.text

    lab.inject("CreateRealm", Fails(Permanent("No.", clean=True), times=1), first=True)
    lab.start_worker().api.reaches(tenant, "failed")
    assert 'name="vehicles"' in lab.browser("operator").get(f"/runs/{tenant['run_id']}/actions/correct").text
    lab.api.reaches(lab.api.act(tenant, "correct", input={"vehicles": "9"}), "completed")
    assert lab.api.tenant(tenant)["own_fields"] == {"industry": "food", "vehicles": "9"}
