import json

import pytest
from playwright.sync_api import expect

from tests.support.client import an_address, unique
from tests.support.faults import Fails
from tests.support.payments import pay
from tests.support.products import Product, named
from tests.support.sign_in import PASSWORD, owner_signs_in, sign_in
from tests.support.waiting import until
from tests.support.world import OWNERS, canonical, text_of

USERS = "SELECT email, is_admin FROM users ORDER BY is_admin"


def test_another_name_package_and_owner_in_the_browser(lab, world, either):
    tenant, page, new = lab.api.provision(package="basic"), either, an_address()
    name, old = tenant["subdomain"], tenant["owner_email"]
    second = lab.api.provision(owner_email=old)
    former = owner_signs_in(world, tenant)["sub"]
    world.send("POST", name, f"users/{former}/role-mappings/realm", [world.get(name, "roles/tenant-admin")])
    page.goto(f"{lab.url}/tenants/{name}")
    page.get_by_role("link", name="Change", exact=True).click()
    page.get_by_label("Company name", exact=True).fill("Beta / Co")
    page.get_by_label("Owner’s name").fill("Omar Bakr")
    page.get_by_label("Owner’s e-mail").fill(new)
    page.get_by_label("Package").select_option("standard")
    page.get_by_role("button", name="Preview").click()
    expect(page.locator("#preview")).to_contain_text(f"{old} loses admin rights")
    expect(page.locator("#preview")).to_contain_text("An invoice for 4,140.00")
    assert world.user(OWNERS, new) is None
    page.get_by_role("button", name="Make the change").click()

    until(lambda: (now := lab.api.tenant(tenant))["owner_email"] == new and now["status"] == "completed")
    tenant = lab.api.tenant(tenant)
    assert world.get(name, f"users/{former}/sessions") == [] and world.roles_of(name, former) == set()
    assert sorted(owner_signs_in(world, tenant)["groups"]) == ["/Beta - Co", "/Beta - Co/Main branch", "/admin"]
    assert "tenant-admin" in owner_signs_in(world, second)["realm_access"]["roles"]
    assert [mail["subject"][:7] for mail in world.mail_to(new)] == ["Update ", "Welcome"]
    assert world.sql(USERS, database=tenant["database"]) == [
        {"email": old, "is_admin": False},
        {"email": new, "is_admin": True},
    ]
    company = world.sql("SELECT name_en, created_by FROM companies", database=tenant["database"])
    assert (company, world.get(name)["displayName"]) == ([{"name_en": "Beta / Co", "created_by": former}], "Beta / Co")
    running = lab.sql("SELECT package, cancelled_at IS NULL AS runs FROM subscriptions ORDER BY id")
    assert running == [{"package": "basic", "runs": False}, {"package": "standard", "runs": True}]
    assert lab.api.drift(tenant) == []

    page.goto(f"{lab.url}/tenants/{name}")
    page.locator("#invoices li", has_text="4,140.00").get_by_role("link").click()
    page.get_by_role("button", name="Mark as paid").click()
    expect(page.locator(".heading .badge")).to_have_text("Paid")
    assert "Issued" in lab.browser("viewer").get(f"/invoices/{tenant['invoice']}").text
    lab.api.delete(tenant)
    assert world.user(OWNERS, new) is None and world.user(OWNERS, old)


@pytest.mark.only("faults")
def test_a_crash_at_each_step_ends_in_the_same_tenant(lab, world):
    tenants = [lab.api.order(payment="online") for _ in range(2)]
    for tenant in tenants:
        pay(lab, tenant)
        lab.api.reaches(tenant, "completed")
    change = {"company_name_en": "Beta", "owner_name": "Omar Bakr", "package": "basic"}
    clean = lab.api.does("change", tenants[0], **change, owner_email=an_address())
    lab.stop_workers()
    run = lab.api.start(tenants[1], "change", **change, owner_email=an_address())

    steps = [step["name"] for step in lab.api.run(run)["steps"] if step["name"] != "MigrateDatabase"]  # no overlay
    lab.crash_at_each("change-tenant", *steps).api.reaches(run, "completed")

    crashed = lab.api.tenant(tenants[1])

    def shape(now, was):
        return canonical(
            json.loads(json.dumps(world.shape_of(now)).replace(was["owner_email"], "FORMER")), {"notBefore"}
        )

    assert shape(crashed, tenants[1]) == shape(clean, tenants[0])
    [invoice] = lab.sql("SELECT number, checkout_id FROM invoices WHERE run_id = $1", run["run_id"])
    mails = world.mail_to(crashed["owner_email"])
    assert len(mails) == 3 and str(invoice["checkout_id"]) in text_of(mails[2]) and "set up" not in text_of(mails[2])
    paid = pay(lab, crashed, message_id="msg_2", checkout_id=str(invoice["checkout_id"]), amount="1380.00")
    assert paid.json() == {"result": "accepted"}


def test_an_undo_takes_back_only_what_the_change_gave(lab, world):
    tenant, clerk = lab.api.provision(), an_address()
    name = tenant["subdomain"]
    clerk_id = world.add_user(name, clerk, "/sales", credentials=[{"type": "password", "value": PASSWORD}])
    before = world.everything_shared(), world.shape_of(tenant)
    run = lab.api.start(tenant, "change", owner_name="Clerk", owner_email=clerk)
    assert "nobody has verified it" in lab.api.reaches(run, "failed")["error"]
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert (world.everything_shared(), world.shape_of(tenant)) == before

    world.change(name, f"users/{clerk_id}", emailVerified=True)
    fault = lab.inject("change-tenant/GiveOwnersRights", Fails())
    for email in (clerk, an_address()):
        run = lab.api.start(tenant, "change", company_name_en="Beta", owner_name="Next", owner_email=email)
        lab.api.reaches(run, "failed")
        lab.client("operator").act(run, "compensate", expect=403)
        lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
        assert (world.everything_shared(), lab.api.drift(tenant)) == (before[0], [])
        assert (world.groups_of(name, {"id": clerk_id}), len(world.get(name, "users"))) == (["/sales"], 2)
        assert world.shape_of(tenant)["database"] == before[1]["database"]

    fault.mend()
    tenant = lab.api.does("change", tenant, owner_name="Clerk", owner_email=clerk)
    assert "tenant-admin" in sign_in(world, tenant, clerk, hint="")["realm_access"]["roles"]
    assert owner_signs_in(world, tenant)["sub"] == clerk_id


@pytest.mark.parametrize("since", ["the realm was renamed", "the role was renamed", "owners get other things"])
def test_the_former_owner_loses_what_they_were_given(make_lab, blueprint_with, restart, world, since):
    lab = make_lab(blueprint=blueprint_with(("[realm]", '[realm]\nowner_roles = ["accountant"]'))).start_worker()
    tenant = lab.api.provision()
    realm = tenant["subdomain"]
    former = world.user(realm, tenant["owner_email"])["id"]
    assert world.roles_of(realm, former) == {"accountant", "tenant-admin"}
    if since == "the realm was renamed":
        world.send("PUT", realm, body={"realm": (realm := unique())})
    elif since == "the role was renamed":
        world.change(realm, f"roles-by-id/{world.get(realm, 'roles/accountant')['id']}", name="controller")
    else:
        lab = restart(lab, ("[realm]", '[realm]\nowner_groups = ["sales"]'))

    tenant = lab.api.does("change", tenant, owner_name="Next", owner_email=an_address())

    assert world.roles_of(realm, former) == set()
    assert world.roles_of(realm, world.user(realm, tenant["owner_email"])["id"])


def test_an_owner_takes_a_new_address_and_the_old_one_passes_to_the_next(lab, world):
    tenant, moved = lab.api.provision(), an_address()
    address, former = tenant["owner_email"], owner_signs_in(world, tenant)["sub"]
    world.change_address(OWNERS, address, moved, True)
    heir = {"owner_name": "Next", "owner_email": address}
    assert "The same account stays" in lab.api.start(tenant, "change?dry_run=true", expect=200, **heir)["changes"][-1]

    tenant = lab.api.does("change", tenant, owner_name=tenant["owner_name"], owner_email=moved)
    claims = owner_signs_in(world, tenant)
    assert (claims["sub"], claims["email"], "/admin" in claims["groups"]) == (former, moved, True)

    tenant = lab.api.does("change", tenant, **heir)
    claims = owner_signs_in(world, tenant)
    assert claims["sub"] != former and "/admin" in claims["groups"]
    assert (world.roles_of(tenant["subdomain"], former), lab.api.drift(tenant)) == (set(), [])
    rows = world.sql(USERS, database=tenant["database"])
    assert rows == [{"email": moved, "is_admin": False}, {"email": address, "is_admin": True}]


def test_a_former_owners_account_stays_theirs_when_their_address_passes_on(lab, world):
    tenant, moved = lab.api.provision(), an_address()
    name, address, former = tenant["subdomain"], tenant["owner_email"], owner_signs_in(world, tenant)["sub"]
    lab.api.does("change", tenant, owner_name="Next", owner_email=an_address())
    world.change_address(OWNERS, address, moved, True)

    run = lab.api.start(tenant, "change", owner_name="Heir", owner_email=address)
    assert "is in use, and is not the owner’s" in lab.api.reaches(run, "failed")["error"]
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    tenant = lab.api.does("change", tenant, owner_name="Back", owner_email=moved)

    assert owner_signs_in(world, tenant)["sub"] == former
    assert (world.roles_of(name, former), len(world.get(name, "users"))) == ({"tenant-admin"}, 2)


def test_the_realm_file_follows_a_field_and_bad_input_is_named(deploy, tmp_path, world):
    atlas = Product(tmp_path / "atlas")
    with atlas.realm() as realm:
        realm["roles"]["realm"].append({"name": "in-${INDUSTRY}"})
    lab = deploy(atlas)
    tenant, new = lab.api.provision(industry="food", vehicles="3"), an_address()
    name = tenant["subdomain"]
    refused = lab.api.start(tenant, "change", expect=422, subdomain="x", industry="", package="basic")
    assert set(refused["errors"]) == {"subdomain", "industry", "package"}
    assert "owner_name" in lab.api.start(tenant, "change", expect=422, owner_email=new)["errors"]
    assert "No value" in lab.api.start(tenant, "change", expect=409, industry="Food")["detail"]
    preview = lab.api.start(tenant, "change?dry_run=true", expect=200, industry="retail")["changes"]
    assert preview[0] == "Industry: from “food” to “retail”." and "Mapper industry of client scope atlas" in preview[1]

    tenant = lab.api.does("change", tenant, industry="retail", company_name_en="Beta", owner_email=new, owner_name="O")

    realm = world.realm(name)
    assert (
        named(named(realm["clientScopes"], "atlas")["protocolMappers"], "industry")["config"]["claim.value"] == "retail"
    )
    assert [role["name"] for role in realm["roles"]["realm"] if role["name"].startswith("in-")] == ["in-retail"]
    assert (realm["displayName"], tenant["vehicles"], lab.api.drift(tenant)) == ("Beta on Atlas", "3", [])
    assert {
        user["email"]: world.roles_of(name, user["id"]) for user in realm["users"] if user["email"] != new
    }.popitem()[1] == set()
    assert "admin" in world.roles_of(name, world.user(name, new)["id"])
    assert [each["subdomain"] for each in lab.api.get("/api/tenants?q=retail").json()["items"]] == [name]


def test_a_hand_over_asks_for_the_new_owners_details_and_a_correction_reaches_her(lab, world, console):
    tenant, new = lab.api.provision(phone="+966501234567"), an_address()
    name = tenant["subdomain"]
    console.goto(f"{lab.url}/tenants/{name}/change")
    console.get_by_label("Owner’s e-mail").fill(new)
    console.get_by_role("button", name="Preview").click()
    expect(console.locator("#owner_name-note")).to_contain_text("Enter their name")
    for field in ("#owner_name", "#phone"):
        expect(console.locator(field)).to_have_value("")
    console.locator("#owner_name").fill(tenant["owner_name"])  # The same name can be typed again.
    console.get_by_role("button", name="Preview").click()
    console.get_by_role("button", name="Make the change").click()
    until(lambda: (now := lab.api.tenant(tenant))["owner_email"] == new and now["status"] == "completed")

    def details():
        accounts = [world.user(realm, new) for realm in (name, OWNERS)]
        query = "SELECT name, phone FROM {} WHERE email = $1"
        found = world.sql(query.format("users"), new, database=tenant["database"]) + lab.sql(
            query.format("owners"), new
        )
        names = {f"{each['firstName']} {each['lastName']}" for each in accounts} | {row["name"] for row in found}
        return names, {row["phone"] for row in found}

    assert details() == ({"Nora Haddad"}, {None})
    correction = {"owner_name": "Lina Saleh", "phone": "+966507654321"}
    lab.inject("change-tenant/RenameInErp", Fails(times=1))
    run = lab.api.reaches(lab.api.start(tenant, "change", **correction), "failed")
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert details() == ({"Nora Haddad"}, {None})
    lab.api.does("change", tenant, **correction)
    assert (details(), lab.api.drift(tenant)) == (({"Lina Saleh"}, {"+966507654321"}), [])
