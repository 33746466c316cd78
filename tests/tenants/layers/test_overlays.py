"""Plans that differ: overlays and features."""

import json
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.support.adopting import grant_rights
from tests.support.client import unique
from tests.support.faults import Fails
from tests.support.products import Product
from tests.support.receiver import receiver
from tests.support.stack import clean_env
from tests.support.waiting import until

OVERLAY = """
[realm.variables]
TENANT = "{subdomain}"

[features]
audit = false
seats = 10

[[overlays]]
name = "enterprise"
when = { package = "enterprise" }
realm = "enterprise.json"
migrations = { sql = "enterprise" }
features = { audit = true, seats = 500 }

[mail]"""
# It changes what the default blueprint's own keys give, refers to that, and adds to it.
ENTERPRISE = {
    "failureFactor": 5,
    "ssoSessionIdleTimeout": 7200,
    "clients": [
        {"clientId": "reporting", "serviceAccountsEnabled": True, "defaultClientScopes": ["basic", "tenant"]},
        {"clientId": "${TENANT}-angular-client", "redirectUris": ["https://bi.test/cb"], "consentRequired": True},
    ],
    "roles": {"realm": [{"name": "auditor"}]},
    "groups": [{"name": "admin", "realmRoles": ["auditor"]}, {"name": "audit", "realmRoles": ["accountant"]}],
}
SECRET = "whsec_c2VjcmV0LW9mLXRoZS10ZXN0LXNlY3JldC0xMjM0"


@pytest.fixture
def with_overlay(make_lab, blueprint_with, tmp_path):
    (tmp_path / "enterprise").mkdir()
    (tmp_path / "enterprise" / "V1__audit.sql").write_text("CREATE TABLE audit_trail (line text);")
    (tmp_path / "enterprise.json").write_text(json.dumps(ENTERPRISE))
    return lambda **settings: make_lab(blueprint=blueprint_with(("[mail]", OVERLAY)), **settings).start_worker()


def realm_of(world, tenant):
    """What the overlay is about."""
    name = tenant["subdomain"]
    clients, realm = {each["clientId"]: each for each in world.get(name, "clients")}, world.get(name)
    web, audit = clients[f"{name}-angular-client"], world.group(name, "audit")
    return {
        "settings": (realm["failureFactor"], realm["ssoSessionIdleTimeout"], realm["rememberMe"]),
        "reporting": "reporting" in clients and sorted(clients["reporting"]["defaultClientScopes"]),
        "web": (len(web["redirectUris"]), web["consentRequired"]),
        "roles": (sorted(world.group(name, "admin")["realmRoles"]), audit and audit["realmRoles"]),
    }


BASIC = {"settings": (10, 1800, True), "reporting": False, "web": (1, False), "roles": (["tenant-admin"], None)}
UPGRADED = {
    "settings": (5, 7200, True),
    "reporting": ["basic", "service_account", "tenant"],
    "web": (2, True),
    "roles": (["auditor", "tenant-admin"], ["accountant"]),
}


def test_a_tenant_is_upgraded_and_downgraded_in_the_browser(with_overlay, page, world):
    def change_to(package, *said):
        page.goto(f"{lab.url}/tenants/{tenant['subdomain']}/change")
        page.get_by_label("Package").select_option(package)
        page.get_by_role("button", name="Preview").click()
        for each in said:
            expect(page.locator("#preview")).to_contain_text(each)
        page.get_by_role("button", name="Make the change").click()
        page.wait_for_url(f"**/tenants/{tenant['subdomain']}*")
        until(lambda: api.tenant(tenant)["package"] == package)
        api.reaches(api.tenant(tenant), "completed")

    with receiver() as application:
        lab = with_overlay(webhook_url=application.url, webhook_secret=SECRET)
        api, tenant = lab.api, lab.api.provision(package="basic")
        page.context.add_cookies([lab.session_cookie("admin")])
        assert (realm_of(world, tenant), api.connection(tenant)["features"]) == (BASIC, {"audit": False, "seats": 10})

        change_to(
            "enterprise", "It gets the overlay enterprise", "seats changes from 10 to 500", "Client reporting is new"
        )

        found = api.connection(tenant)
        assert (realm_of(world, tenant), api.drift(tenant)) == (UPGRADED, [])
        assert (found["features"], found["fields"]) == ({"audit": True, "seats": 500}, {"package": "enterprise"})
        assert list(found["client_secrets"]) == ["reporting"]
        expect(page.locator("#features")).to_contain_text("enterprise")
        world.sql("INSERT INTO audit_trail VALUES ('kept')", database=tenant["database"])
        until(lambda: [call for call in application.calls if call[3].get("type") == "tenant.changed"])

    change_to("basic", "The tables that its migrations made stay, with their data", "Role auditor stays until a person")

    assert realm_of(world, tenant) == BASIC | {"roles": (["auditor", "tenant-admin"], None)}  # the owner holds it
    assert api.connection(tenant)["features"] == {"audit": False, "seats": 10}
    api.repair(tenant)
    assert (realm_of(world, tenant), api.drift(tenant)) == (BASIC, [])
    api.does("change", tenant, package="enterprise")
    assert [row["line"] for row in world.sql("SELECT line FROM audit_trail", database=tenant["database"])] == ["kept"]
    assert realm_of(world, tenant) == UPGRADED


def test_a_failed_upgrade_is_undone_and_a_changed_overlay_reaches_only_its_tenants(
    with_overlay, make_lab, world, tmp_path
):
    lab = with_overlay()
    large, small = lab.api.provision(package="enterprise"), lab.api.provision(package="basic")
    assert (realm_of(world, large), lab.api.drift(large)) == (UPGRADED, [])
    lab.inject("change-tenant/UpdateRealm", Fails(times=1))
    failed = lab.api.reaches(lab.api.start(small, "change", package="enterprise"), "failed")
    assert realm_of(world, small) == UPGRADED
    lab.api.reaches(lab.api.act(failed, "compensate"), "compensated")
    assert realm_of(world, small) == BASIC | {"roles": (["auditor", "tenant-admin"], None)}  # the owner holds it
    lab.api.repair(small)
    (tmp_path / "enterprise" / "V2__more.sql").write_text("CREATE TABLE exports ();")
    (tmp_path / "next.toml").write_text((tmp_path / "blueprint.toml").read_text().replace("seats = 500", "seats = 900"))

    command = [sys.executable, "-m", "app", "plan", "--json", str(tmp_path / "next.toml")]
    planned = json.loads(subprocess.check_output(command, env=clean_env() | lab.env))
    lab.close()
    with receiver() as application:
        lab = make_lab(blueprint=tmp_path / "next.toml", webhook_url=application.url, webhook_secret=SECRET)
        assert lab.start_worker().api.connection(large)["features"]["seats"] == 500  # not before its migration
        lab.roll_out()

    assert (planned["tenants"], planned["changed"], planned["overlays"]) == (2, 1, {"enterprise": 1})
    assert {each["resource"]: each["subdomains"] for each in planned["changes"]} == {
        "database/schema:enterprise": [large["subdomain"]],
        "features": [large["subdomain"]],
    }
    [event], found = (
        [call[3] for call in application.calls if call[3]["type"] == "tenant.changed"],
        lab.api.connection(large),
    )
    assert (found["features"]["seats"], found["revision"]) == (900, event["data"]["revision"])
    has_exports = "SELECT FROM pg_tables WHERE tablename = 'exports'"
    assert [len(world.sql(has_exports, database=each["database"])) for each in (large, small)] == [1, 0]


def test_a_fields_default_chooses_an_overlay_for_new_and_adopted_tenants(deploy, tmp_path, world):
    product = Product(
        tmp_path,
        """
        [realm]
        template = "realm.json"
        [database]
        [features]
        seats = 1
        [[fields]]
        name = "plan"
        label = "Plan"
        choices = ["free", "team"]
        required = true
        default = "team"
        [[overlays]]
        name = "team"
        when = { plan = "team", cell = "main" }
        realm = "team.json"
        migrations = { command = ["psql", "-v", "plan=${TENANT_PLAN}", "-f", "team.sql"], version = 1 }
        features = { seats = 20 }
        """,
    )
    product.write("realm.json", {"accessTokenLifespan": 100, "clients": [{"clientId": "web", "redirectUris": ["/a"]}]})
    product.write("team.sql", "CREATE TABLE given AS SELECT :'plan'::text AS plan;")
    product.write("team.json", {"accessTokenLifespan": 200, "clients": [{"clientId": "web", "redirectUris": ["/b"]}]})
    lab = deploy(product, app_url="https://{subdomain}.example.com")
    adopted = {"subdomain": unique(), "company_name_en": "Old"}
    world.send("POST", "", body={"realm": adopted["subdomain"], "enabled": True})
    grant_rights(lab, world, adopted)
    lab.api.reaches(lab.api.post("/api/tenants/adopt", json=adopted).json(), "completed")
    assert world.get(adopted["subdomain"], "clients", clientId="web") == []
    lab.api.repair(adopted)
    team = lab.api.provision()

    assert world.sql("SELECT plan FROM given", database=team["database"]) == [{"plan": "team"}]
    for tenant, lifespan, addresses, seats in (
        (team, 200, ["/a", "/b"], 20),
        (lab.api.provision(plan="free"), 100, ["/a"], 1),
        (adopted, 200, ["/a", "/b"], 20),
    ):
        name = tenant["subdomain"]
        found = lab.api.get(
            "/api/connection", params={"host": f"{name.upper()}.example.com:443", "secrets": False}
        ).json()
        assert world.get(name)["accessTokenLifespan"] == lifespan
        assert sorted(world.get(name, "clients", clientId="web")[0]["redirectUris"]) == addresses
        assert (found["features"], found["hosts"]) == ({"seats": seats}, [f"{name}.example.com"])
        assert found["fields"] == {"plan": "free" if seats == 1 else "team"}
        assert ("client_secrets" in found, lab.api.drift(tenant)) == (False, [])
