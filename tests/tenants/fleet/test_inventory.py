"""Checks and repairs compare three sides: the blueprint, what was applied, and what is there."""

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Sink
from aiosmtpd.smtp import AuthResult

from app.keycloak.realms.defaults import DEFAULTS
from app.local import ports
from tests.support.client import an_address, unique
from tests.support.faults import Fails
from tests.support.sign_in import owner_signs_in
from tests.support.stack import tenantry
from tests.support.world import OWNERS

SALES = 'sales = ["sales"]'
WITHOUT_SALES = ((SALES, ""), ('"accountant", "sales"]', '"accountant"]'))


def kinds(differences):
    return sorted(each["kind"] for each in differences)


def fleet_says(lab, state):
    assert lab.sql("SELECT DISTINCT state FROM drift_checks") == [{"state": state}]


def test_what_the_blueprint_takes_away_is_taken_back(lab, world, restart):
    tenant = lab.api.provision()
    name = tenant["subdomain"]
    clerk = world.add_user(name, an_address(), "/sales")
    world.send("PUT", name, body={"rememberMe": False, "passwordPolicy": "length(20)"})
    gone = ("failureFactor = 10", "rememberMe = true", "passwordPolicy", "emailTheme", "strictTransportSecurity")
    lab = restart(lab, (SALES, "sales = []"), *((line, f"# {line}") for line in gone))

    listed = lab.api.drift(tenant)
    assert kinds(listed) == ["to_remove"] * 4
    assert "Role sales for group /sales is no longer in the blueprint." in [each["sentence"] for each in listed]
    lab.roll_out()

    realm = world.get(name)
    assert (world.roles_of(name, clerk), lab.api.drift(tenant)) == (set(), [])
    assert (realm["failureFactor"], realm.get("emailTheme") or None, realm["passwordPolicy"]) == (
        30,
        None,
        "length(20)",
    )
    assert realm["browserSecurityHeaders"]["strictTransportSecurity"] == "max-age=31536000; includeSubDomains"


def test_the_defaults_are_those_of_a_new_realm(world):
    world.send("POST", "", body={"realm": (name := unique())})
    new = world.get(name)
    new |= new["browserSecurityHeaders"]

    assert {key: new[key] for key in DEFAULTS} == DEFAULTS
    left_out = {key for key, value in new.items() if value and not isinstance(value, dict)} - DEFAULTS.keys()
    assert left_out == {"id", "realm", "requiredCredentials", "otpSupportedApplications"}


def test_a_removal_that_costs_someone_anything_is_left_to_a_person(lab, world, restart):
    tenant = lab.api.provision()
    name = tenant["subdomain"]
    lab = restart(lab, *WITHOUT_SALES, ('accountants = ["accountant"]', ""))
    assert not any(each["caution"] for each in lab.api.drift(tenant))
    clerk = world.add_user(name, an_address(), "/sales")  # after the check
    world.send("POST", name, f"users/{clerk}/role-mappings/realm", [world.get(name, "roles/sales")])

    lab.roll_out()

    assert (world.group(name, "accountants"), world.groups_of(name, {"id": clerk})) == (None, ["/sales"])
    assert world.roles_of(name, clerk) == {"sales"}
    assert len(lab.api.run(lab.api.tenant(tenant))["notes"]) == 3
    fleet_says(lab, "for_a_person")
    preview = lab.browser("operator").get(f"/tenants/{name}/drift").text
    assert "It has members, which would be lost with it." in preview
    assert "It has been given to users and members of groups, which would lose it." in preview
    lab.api.repair(tenant)
    assert (world.group(name, "sales"), world.roles_of(name, clerk), lab.api.drift(tenant)) == (None, set(), [])


def test_what_owners_no_longer_get_is_taken_back_by_a_person(make_lab, blueprint_with, world, restart):
    lab = make_lab(blueprint=blueprint_with(("[realm]", '[realm]\nowner_roles = ["accountant"]'))).start_worker()
    tenant = lab.api.provision()
    name = tenant["subdomain"]
    owner, deputy = world.user(name, tenant["owner_email"])["id"], world.add_user(name, an_address(), "/admin")
    world.send("POST", name, f"users/{owner}/role-mappings/realm", [world.get(name, "roles/sales")])  # by the tenant
    lab = restart(lab, ("[realm]", '[realm]\nowner_groups = ["sales"]'), ("failureFactor = 10", "failureFactor = 7"))

    assert kinds(lab.api.drift(tenant)) == ["access", "behind", "to_remove", "to_remove"]
    lab.roll_out()
    assert world.roles_of(name, owner) == {"accountant", "sales", "tenant-admin"}
    lab.api.repair(tenant, restore_access=True)

    assert (world.roles_of(name, owner), world.roles_of(name, deputy)) == ({"sales"}, {"tenant-admin"})
    assert "/sales" in world.groups_of(name, {"id": owner})
    assert lab.api.drift(tenant) == []


def test_the_owner_stays_in_a_group_that_the_blueprint_renames(lab, world, restart):
    tenant = lab.api.provision()
    renamed = (SALES, f'{SALES}\n[realm.renamed]\ngroups = {{ admin = "chiefs" }}')
    lab = restart(lab, ("[realm]", '[realm]\nowner_groups = ["chiefs"]'), ("\nadmin = [", "\nchiefs = ["), renamed)

    assert kinds(lab.api.drift(tenant)) == ["behind"]
    lab.api.repair(tenant)

    assert "/chiefs" in world.groups_of(tenant["subdomain"], world.user(tenant["subdomain"], tenant["owner_email"]))
    assert lab.api.drift(tenant) == []


def test_a_new_group_never_takes_over_one_of_the_tenants(lab, world, restart):
    tenant = lab.api.provision(company_name_en="Audit")
    name = tenant["subdomain"]
    staff = world.add_user(name, an_address(), "/Audit")
    lab = restart(lab, (SALES, f'{SALES}\nAudit = ["accountant"]'))

    assert kinds(lab.api.drift(tenant)) == ["clash"]
    assert "Group /Audit" in lab.api.start(tenant, "repair", 409)["detail"]
    fleet_says(lab, "for_a_person")

    lab = restart(lab, (SALES, f'{SALES}\nfield = ["accountant"]'))
    assert kinds(lab.api.drift(tenant)) == ["behind", "behind"]
    theirs = world.add(name, "groups", {"name": "field"})  # between the check and the roll-out
    world.send("PUT", name, f"users/{staff}/groups/{theirs}")
    lab.roll_out()

    assert "one of its own with that name" in lab.api.reaches(lab.api.tenant(tenant), "failed")["error"]
    assert (world.roles_of(name, staff), world.groups_of(name, {"id": staff})) == (set(), ["/Audit", "/field"])


def test_a_clash_is_seen_among_many_groups_of_the_tenants(lab, world, restart):
    tenant = lab.api.provision()
    for name in (*(f"Area {number}" for number in range(25)), "yard"):
        world.add(tenant["subdomain"], "groups", {"name": name})
    assert lab.api.drift(tenant) == []

    lab = restart(lab, (SALES, f"{SALES}\nyard = []"))

    assert kinds(lab.api.drift(tenant)) == ["clash"]


def test_a_group_that_a_broken_off_repair_made_is_no_clash(lab, world, restart):
    tenant = lab.api.provision()
    lab = restart(lab, (SALES, f'{SALES}\nfield = ["accountant"]'))
    lab.inject("repair-tenant/CreateGroupsAndAdmin", Fails())
    run = lab.api.reaches(lab.api.start(tenant, "repair"), "failed")
    lab.api.act(run, "abandon")

    assert lab.api.drift(tenant) == []
    lab = restart(lab)
    lab.api.repair(tenant)
    assert world.group(tenant["subdomain"], "field") is None


def test_a_rename_in_the_blueprint_is_followed(lab, world, restart):
    tenant = lab.api.provision()
    name = tenant["subdomain"]
    clerk = world.add_user(name, an_address(), "/sales", "/Acme Trading/Main branch")
    renames = [
        ('"Main branch"', '"Head office"'),
        ('scope = "tenant"', 'scope = "company"'),
        ('"accountant", "sales"]', '"accountant", "seller"]'),
        (SALES, 'sellers = ["seller"]'),
    ]
    said = '[realm.renamed]\ngroups = { sales = "sellers" }\nroles = { sales = "seller" }\n[realm.login]'
    lab = restart(lab, *renames, ("[realm.login]", said))

    assert set(kinds(lab.api.drift(tenant))) == {"behind"}
    lab = restart(lab)  # thought better of, before it was applied
    assert lab.api.drift(tenant) == []
    lab = restart(lab, *renames, ("[realm.login]", said))
    lab.api.repair(tenant)

    assert world.groups_of(name, {"id": clerk}) == ["/Acme Trading/Head office", "/sellers"]
    assert world.group(name, "Acme Trading")["subGroupCount"] == 1
    assert world.roles_of(name, clerk) == {"seller"}
    assert {"company", "tenant"} & {scope["name"] for scope in world.get(name, "client-scopes")} == {"company"}
    assert owner_signs_in(world, tenant)["tenant_id"] == tenant["tenant_id"]
    assert restart(lab, *renames).api.drift(tenant) == []


def test_what_was_renamed_by_hand_is_found_and_put_back(lab, world):
    tenant = lab.api.provision()
    name, database, moved = tenant["subdomain"], tenant["database"], unique()
    clean = world.shape_of(tenant)
    [flow] = [each for each in world.get(name, "authentication/flows") if each["alias"] == "mobile-browser"]
    [client] = world.get(name, "clients", clientId=f"{name}-angular-client")
    world.change(name, f"authentication/flows/{flow['id']}", alias="phones")
    world.change(name, f"clients/{client['id']}", clientId="web")
    world.change(name, f"roles-by-id/{world.get(name, 'roles/tenant-admin')['id']}", name="boss")
    for path in ("admin", "Acme Trading"):
        world.change(name, f"groups/{world.group(name, path)['id']}", name=f"{path} 2")
    world.send("PUT", name, body={"realm": moved})
    world.sql(f"COMMENT ON ROLE {database} IS NULL")

    said = [each["sentence"] for each in lab.api.drift(tenant)]
    assert f"Realm {name} has been renamed to “{moved}”." in said
    assert not any("missing" in sentence or "_" in sentence.replace(database, "") for sentence in said), said
    world.sql(f"ALTER DATABASE {database} RENAME TO {database}_2")
    lab.api.repair(tenant)

    assert (lab.api.drift(tenant), world.has_realm(moved)) == ([], False)
    assert world.shape_of(tenant) == clean


@pytest.fixture
def smtp_with_login():
    def check(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login.password == server.password, handled=False)

    server = Controller(Sink(), "127.0.0.1", ports.pick(), authenticator=check, auth_require_tls=False)
    server.start()
    yield server
    server.stop()


def test_a_new_mail_password_reaches_every_realm(make_lab, stack, world, restart, smtp_with_login):
    def settings_with(password):
        smtp_with_login.password = password.encode()
        return {"smtp_url": f"smtp://tenantry:{password}@127.0.0.1:{smtp_with_login.port}"}

    def can_mail(realm):
        path = f"realms/{realm}/users/{world.user(realm, tenant['owner_email'])['id']}/execute-actions-email"
        return world.keycloak.put(path, json=["UPDATE_PROFILE"]).is_success

    def run(command):
        return tenantry(command, env=stack.env | {"TENANTRY_SMTP_URL": lab.settings.smtp_url})

    try:
        lab = make_lab(**settings_with("the-first-password")).start_worker()
        run("setup-keycloak")
        tenant = lab.api.provision()
        lab = restart(lab, **settings_with("the-second-password"))
        assert (can_mail(OWNERS), can_mail(tenant["subdomain"])) == (False, False)

        assert "has a different password from TENANTRY_SMTP_URL" in run("doctor").stdout
        run("setup-keycloak")
        fleet_says(lab, "behind")
        lab.roll_out()

        assert (can_mail(OWNERS), can_mail(tenant["subdomain"])) == (True, True)
        assert "-password" not in str(lab.sql("SELECT applied FROM inventory WHERE key LIKE '%mail'"))
    finally:
        tenantry("setup-keycloak", env=stack.env)


def test_an_owner_who_has_left_stays_out_and_her_successors_rows_stay_his(lab, world, restart):
    tenant = lab.api.provision()
    name, database, email = tenant["subdomain"], tenant["database"], tenant["owner_email"]
    world.send("DELETE", name, f"users/{world.user(name, email)['id']}")
    successor = world.add_user(name, an_address(), "/admin")
    world.sql("UPDATE users SET identity_id = $1", successor, database=database)
    entry = "INSERT INTO units (code, name_en, created_by, updated_by) VALUES ('DZ', 'Dozen', $1, $1)"
    world.sql(entry, successor, database=database)
    rows = world.database(database)
    lab = restart(lab, ("failureFactor = 10", "failureFactor = 4"))

    assert f"The tenant has no owner: the account of {email} is gone" in lab.api.drift(tenant)[1]["sentence"]
    lab.roll_out()
    lab.client("operator").repair(tenant)
    lab.client("operator").start(tenant, "repair", 403, restore_access=True)
    lab.api.start(tenant, "repair", 422, restore_access="no")

    assert (world.get(name)["failureFactor"], world.user(name, email)) == (4, None)
    assert kinds(lab.api.drift(tenant)) == ["access"]
    lab.api.repair(tenant, restore_access=True)
    assert "tenant-admin" in owner_signs_in(world, tenant)["realm_access"]["roles"]
    assert (world.database(database), lab.api.drift(tenant)) == (rows, [])


def test_restoring_the_owner_never_links_her_to_a_successor_at_her_address(lab, world):
    tenant = lab.api.provision()
    name, email = tenant["subdomain"], tenant["owner_email"]
    world.send("DELETE", name, f"users/{world.user(name, email)['id']}")
    successor = world.add_user(name, email, emailVerified=True)
    world.set_password(name, email, "the successor’s own")

    run = lab.api.reaches(lab.api.start(tenant, "repair", restore_access=True), "failed")

    assert "is not the owner’s" in run["error"]
    assert (world.get(name, f"users/{successor}/federated-identity"), world.roles_of(name, successor)) == ([], set())
