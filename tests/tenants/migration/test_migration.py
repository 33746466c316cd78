import json
import re
import signal

import pytest
import redis
from playwright.sync_api import expect

from examples.legacy_database import build
from tests.support.background import do
from tests.support.client import unique
from tests.support.faults import Fails
from tests.support.sign_in import PASSWORD, sign_in
from tests.support.waiting import until

DECISIONS = {"2": {"email": None}, "4": {"email": "Second@Example.com"}, "5": {"name": "Short Name"}}
TABLES = ("companies", "branches", "users", 'sales."Orders"')


def legacy(lab, users):
    name = unique("old")
    do(build(lab.settings.database_url, name.replace("-", "_"), users))
    return {"subdomain": name, "database": name.replace("-", "_")}


def rows(world, wish):
    select = "SELECT to_jsonb(r) AS row FROM {} r ORDER BY id"
    return {t: [json.loads(r["row"]) for r in world.sql(select.format(t), database=wish["database"])] for t in TABLES}


def test_a_dry_run_lists_what_would_be_made_and_what_needs_deciding(lab, world, acme):
    wish = legacy(lab, 20)

    plan = lab.api.post("/api/tenants/migrate?dry_run=true", json=wish).json()

    assert (len(plan["groups"]), len(plan["accounts"])) == (17, 20)
    assert sorted((q["user_id"], q["field"]) for q in plan["questions"]) == [
        ("2", "email"),
        ("3", "email"),
        ("4", "email"),
        ("5", "name"),
    ]
    assert "decisions.2.email" in lab.api.post("/api/tenants/migrate", json=wish).json()["errors"]
    for database in ("nowhere", "postgres", acme["database"], 'x"; --'):
        assert "database" in lab.api.post("/api/tenants/migrate", json=wish | {"database": database}).json()["errors"]
    assert not world.has_realm(wish["subdomain"])
    assert lab.sql("SELECT FROM tenants") == []


@pytest.mark.only("faults")
def test_killed_midway_it_goes_on_and_its_undo_restores_every_row(make_lab, world):
    lab = make_lab()
    wish = legacy(lab, 150)
    realm, before, shared = wish["subdomain"], rows(world, wish), world.everything_shared()
    run = lab.api.post("/api/tenants/migrate", json=wish | {"decisions": DECISIONS}).raise_for_status().json()
    worker = lab.spawn_worker()
    until(lambda: lab.api.step(run, "CreateKeycloakUsers")["done"])
    worker.send_signal(signal.SIGKILL)
    worker.wait()
    assert 0 < world.get(realm, "users/count") < 150

    lab.inject("migrate-tenant/Completed", Fails())
    lab.end_leases()
    assert lab.start_worker().api.reaches(run, "failed")["error"] == "The disk is full."

    after, accounts = rows(world, wish), {user["id"]: user for user in world.get(realm, "users", max=1000)}
    assert sorted(user["identity_id"] for user in after["users"]) == sorted(accounts)
    companies = {1: "/Najd Trading A-S", 2: "/Najd Logistics", 3: "/Najd Retail"}
    for user in after["users"]:
        account, company = accounts[user["identity_id"]], companies[user["company_id"]]
        branch = f"{company}/Branch #{min(user['branch_id'], 11)}" + (" (2)" if user["branch_id"] == 12 else "")
        assert world.groups_of(realm, account) == sorted([company, branch, *(["/admin"] if user["is_admin"] else [])])
        assert account["enabled"] == user["is_active"]
    new_id = {old["identity_id"]: new["identity_id"] for old, new in zip(before["users"], after["users"], strict=True)}
    for table in TABLES:
        assert after[table] == [{key: new_id.get(value, value) for key, value in row.items()} for row in before[table]]
    assert world.mail_to(after["users"][0]["email"]) == []
    assert len(lab.sql("SELECT FROM inbox WHERE topic = 'BoUserIdentityUpdatedIntegrationEvent'")) == 150

    lab.api.act(run, "compensate")
    lab.api.reaches(run, "compensated")

    assert rows(world, wish) == before
    assert world.everything_shared() == shared


def test_an_outside_erp_hears_of_each_new_id(make_lab, world):
    lab = make_lab(erp_service="json").start_worker()
    wish = legacy(lab, 1)

    lab.api.reaches(lab.api.post("/api/tenants/migrate", json=wish).raise_for_status().json(), "completed")

    [(_, entry)] = redis.Redis.from_url(lab.settings.redis_url).xrange("BoUserIdentityUpdatedIntegrationEvent")
    assert json.loads(entry[b"data"])["newIdentityId"] == rows(world, wish)["users"][0]["identity_id"]


def test_from_the_form_to_invitations_and_a_users_sign_in(lab, world, console):
    wish = legacy(lab, 10)
    addresses = [user["email"] for user in rows(world, wish)["users"]]
    console.goto(f"{lab.url}/tenants/migrate")
    console.get_by_label("Subdomain").fill(wish["subdomain"])
    console.get_by_label("Database", exact=True).fill(wish["database"])
    console.get_by_role("button", name="Dry run").click()
    expect(console.locator("#plan")).to_contain_text("3 companies, 14 branches and 10 accounts, 1 of them disabled")
    for label, value in (("(user 2)", "none"), ("(user 4)", "four@example.com"), ("(user 5)", "Five")):
        console.get_by_label(label).fill(value)
    console.get_by_role("button", name="Start the migration").click()
    expect(console.locator("#heading .badge")).to_have_text("Active")
    assert world.mail_to(addresses[0]) == []
    assert lab.api.get(f"/api/tenants/{wish['subdomain']}/drift").json()["differences"] == []

    console.get_by_role("link", name="Invite users").click()
    console.get_by_role("button", name="Send the invitations").click()
    expect(console.locator("#history li").first).to_contain_text(re.compile("Invite.*Completed", re.S))
    lab.api.reaches(lab.api.post(f"/api/tenants/{wish['subdomain']}/invite").json(), "completed")

    assert [len(world.mail_to(addresses[index])) for index in (0, 5, 9)] == [1, 1, 0]  # the tenth is disabled
    world.set_password(wish["subdomain"], addresses[0], PASSWORD)
    assert "tenant-admin" in sign_in(world, wish, addresses[0], hint="")["realm_access"]["roles"]
