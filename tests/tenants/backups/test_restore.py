"""Restores, judged by Keycloak's own export, by `pg_dump`, and by signing in."""

import os

import pytest

from tests.support.adopting import Existing
from tests.support.background import sql
from tests.support.backups import (
    BOTH,
    add_clerk,
    back_up,
    backups_of,
    dry_run,
    dump_of,
    events_of,
    kc_export,
    leftovers_in,
    notes_in,
    restore,
    sign_in_with_otp,
    write_note,
)
from tests.support.client import an_address
from tests.support.products import Product
from tests.support.programs import system_postgres
from tests.support.servers import open_folder
from tests.support.sign_in import PASSWORD, owner_signs_in, sign_in
from tests.support.waiting import until
from tests.support.world import OWNERS


def furnish(world, realm):
    """Gives a realm what a customer's own administrators might."""
    world.send("PUT", realm, body={"organizationsEnabled": True})
    clerk = add_clerk(world, realm, with_otp=True, groups=["/sales"], attributes={"device_id": ["d" * 250]})
    clerk_id = world.user(realm, clerk)["id"]
    client = {"clientId": "own", "secret": "own secret", "serviceAccountsEnabled": True}
    own = world.add(realm, "clients", client | {"authorizationServicesEnabled": True})
    world.send("POST", realm, f"clients/{own}/roles", {"name": "reader"})
    world.send("POST", realm, f"users/{clerk_id}/role-mappings/clients/{own}", world.get(realm, f"clients/{own}/roles"))
    world.send("POST", realm, f"clients/{own}/authz/resource-server/policy/user", {"name": "her", "users": [clerk_id]})
    config = {"clientId": "x", "clientSecret": "provider secret"}
    world.add(realm, "identity-provider/instances", {"alias": "corporate", "providerId": "oidc", "config": config})
    organization = world.add(realm, "organizations", {"name": "North", "domains": [{"name": "north.test"}]})
    for member in (clerk_id, world.add_user(realm, an_address())):
        world.send("POST", realm, f"organizations/{organization}/members", member)
    team = world.add(realm, f"organizations/{organization}/groups", {"name": "team"})
    world.send("PUT", realm, f"organizations/{organization}/groups/{team}/members/{clerk_id}")
    return clerk


def test_a_restored_tenant_equals_the_original_and_its_people_sign_in_as_before(lab, world, page):
    api, tenant = lab.api, lab.api.provision()
    realm, database = tenant["subdomain"], tenant["database"]
    clerk = furnish(world, realm)
    write_note(api, tenant, "yesterday")
    world.sql(f"ALTER DATABASE {database} SET search_path = public, extra")
    before = kc_export(world, realm), dump_of(world, database)
    clerk_id, backup = world.user(realm, clerk)["id"], back_up(api, tenant, reason="Before the audit")

    newcomer = add_clerk(world, realm)
    world.set_password(realm, clerk, "another password")
    write_note(api, tenant, "today")
    said = " ".join(dry_run(api, tenant, "restore", backup=backup["id"], parts=BOTH)["changes"])
    assert f"created since will be lost: {newcomer}" in said
    assert f"old password or second factor: {clerk}" in said
    restore(api, tenant, backup, parts=BOTH)

    assert (backup["reason"], backup["has_credentials"]) == ("Before the audit", True)
    assert dump_of(world, database) == before[1]
    assert kc_export(world, realm) == before[0]
    assert sql(api.connection(tenant)["database_url"], "SHOW search_path") == [{"search_path": "public, extra"}]
    world.send("PUT", realm, body={"organizationsEnabled": False})  # which would ask for the name on a page of its own
    assert sign_in_with_otp(page, world, tenant, clerk)["sub"] == clerk_id
    assert owner_signs_in(world, tenant)["tenant_id"] == tenant["tenant_id"]
    assert (api.drift(tenant), leftovers_in(world)) == ([], [])
    assert [each["type"] for each in events_of(lab, tenant)][-3:] == [
        f"tenant.{event}" for event in ("suspended", "resumed", "restored")
    ]


def test_by_default_only_the_database_goes_back_and_that_can_itself_be_undone(lab, world):
    api, tenant = lab.api, lab.api.provision()
    write_note(api, tenant, "first")
    backup = back_up(api, tenant)
    write_note(api, tenant, "second")
    clerk = add_clerk(world, tenant["subdomain"])

    restore(api, tenant, backup)
    assert notes_in(world, tenant) == ["first"]
    assert world.user(tenant["subdomain"], clerk)
    safety = backups_of(api, tenant)[0]
    assert safety["kind"] == "before_restore"

    restore(api, tenant, safety)
    write_note(api, tenant, "third")
    assert notes_in(world, tenant) == ["first", "second", "third"]
    assert (api.tenant(tenant)["stage"], api.drift(tenant), leftovers_in(world)) == ("active", [], [])

    assert "undoes that restore" in dry_run(api, tenant, "restore", backup=safety["id"])["changes"][1]
    until(lambda: lab.sql("UPDATE backup_schedules SET since = since - interval '2 hours' RETURNING since"))
    until(lambda: backups_of(api, tenant)[0]["kind"] == "scheduled")  # so that the latest is of the restored state


def test_an_old_backup_gets_the_present_migrations_and_realm_and_keeps_the_present_secret(deploy, world, tmp_path):
    product = Product(tmp_path / "atlas")
    api = deploy(product).api
    tenant = api.provision(industry="food")
    backup = back_up(api, tenant)
    product.write("migrations/V90__notes.sql", "CREATE TABLE notes (text text); INSERT INTO notes VALUES ('new');")
    with product.realm() as realm:
        realm["roles"]["realm"].append({"name": "auditor"})
    api = deploy(product).api
    [client] = world.get(tenant["subdomain"], "clients", clientId="atlas-api")
    replaced = world.send("POST", tenant["subdomain"], f"clients/{client['id']}/client-secret").json()["value"]

    assert "new migrations" in dry_run(api, tenant, "restore", backup=backup["id"])["plan"][0]["sentence"]
    restore(api, tenant, backup, parts=BOTH)

    assert notes_in(world, tenant) == ["new"]
    assert world.get(tenant["subdomain"], "roles/auditor")
    assert api.connection(tenant)["client_secrets"]["atlas-api"] == replaced
    assert api.drift(tenant) == []


def test_a_damaged_backup_is_refused_before_anything_is_touched(lab, world, store):
    api, tenant = lab.api, lab.api.provision()
    cut, flipped = back_up(api, tenant), back_up(api, tenant)
    os.truncate(store / tenant["tenant_id"] / cut["id"] / "database.dump", 100)
    with (store / tenant["tenant_id"] / flipped["id"] / "database.dump").open("r+b") as file:
        file.seek(500)
        file.write(b"\0" * 8)
    revision = api.connection(tenant)["revision"]

    assert "damaged" in restore(api, tenant, cut, 409)["detail"]
    run = api.reaches(api.start(tenant, "restore", backup=flipped["id"]), "failed")

    assert "has been changed" in str(run["error"])
    assert [each["is_damaged"] for each in backups_of(api, tenant)] == [True, True]
    assert (api.connection(tenant)["revision"], leftovers_in(world)) == (revision, [])
    api.reaches(api.act(run, "compensate"), "compensated")
    for parts in ([], ["users"], "", {"realm": True}):
        assert "parts" in restore(api, tenant, cut, 422, parts=parts)["errors"]


def test_a_deleted_tenant_comes_back_and_a_new_customer_of_its_name_is_never_given_its_backups(lab, world):
    api, tenant = lab.api, lab.api.provision(package="basic")
    write_note(api, tenant, "theirs")
    clerk = add_clerk(world, tenant["subdomain"])
    assert "it is backed up" in " ".join(dry_run(api, tenant, "offboard")["changes"])
    api.delete(tenant)
    [backup] = backups_of(api, tenant)

    restore(api, tenant, backup)
    assert (backup["kind"], notes_in(world, tenant), api.drift(tenant)) == ("before_deletion", ["theirs"], [])
    assert sign_in(world, tenant, clerk, hint="")["tenant_id"] == tenant["tenant_id"]
    assert len([mail for mail in world.mail_to(tenant["owner_email"]) if "action-token" in str(mail.get_body())]) == 2
    assert owner_signs_in(world, tenant)["tenant_id"] == tenant["tenant_id"]
    assert world.group(OWNERS, tenant["subdomain"])

    api.delete(tenant)
    successor = api.provision(subdomain=tenant["subdomain"])
    assert backups_of(api, successor) == []
    assert "no backup" in restore(api, successor, backup, 422)["detail"]
    api.start(successor, "copy", 422, subdomain="peek", backup=backup["id"])
    assert api.get(f"/api/tenants/{tenant['subdomain']}/backups/{backup['id']}/export").status_code == 404


def test_a_tenant_that_has_lost_its_data_offers_its_latest_backup(lab, world, console):
    api, tenant = lab.api, lab.api.provision()
    write_note(api, tenant, "kept")
    back_up(api, tenant)
    world.sql(f"DROP DATABASE {tenant['database']} WITH (FORCE)")
    world.sql(f"DROP ROLE {tenant['database']}")
    world.send("DELETE", tenant["subdomain"])
    assert "is gone" in str(api.reaches(api.start(tenant, "backups"), "failed")["error"])

    console.goto(f"{lab.url}/tenants/{tenant['subdomain']}/drift")
    console.get_by_role("link", name="Restore that backup").click()
    assert console.get_by_label("What to restore").input_value() == "database,realm"
    console.get_by_label("to confirm").fill(tenant["subdomain"])
    console.get_by_role("button", name="Restore", exact=True).click()
    console.wait_for_url(f"**/tenants/{tenant['subdomain']}*")
    console.locator("#backups").wait_for()
    api.reaches(api.tenant(tenant), "completed")

    write_note(api, tenant, "later")
    assert (notes_in(world, tenant), api.drift(tenant)) == (["kept", "later"], [])
    assert owner_signs_in(world, tenant)


def test_without_keycloaks_database_a_backup_says_so_and_a_restore_mails_links(make_lab, lab_env, world):
    del lab_env["TENANTRY_KEYCLOAK_DATABASE_URL"]
    api = make_lab().start_worker().api
    tenant = api.provision()
    realm = tenant["subdomain"]
    clerk = add_clerk(world, realm, with_otp=True, groups=["/sales"])
    before, backup = world.user(realm, clerk), back_up(api, tenant)

    assert backup["has_credentials"] is False
    assert "no passwords" in " ".join(dry_run(api, tenant, "restore", backup=backup["id"], parts=BOTH)["changes"])
    restore(api, tenant, backup, parts=["realm"])

    after = world.user(realm, clerk)
    assert (after["id"], after["requiredActions"]) == (before["id"], ["CONFIGURE_TOTP"])
    assert (world.groups_of(realm, after), len(world.mail_to(clerk))) == (["/sales"], 1)
    assert isinstance(sign_in(world, tenant, clerk, password=PASSWORD, hint=""), str)
    assert owner_signs_in(world, tenant)
    assert api.drift(tenant) == []


def test_a_suspended_adopted_tenant_is_backed_up_and_restored_without_ever_opening(deploy, world, tmp_path):
    lab = deploy(Product(tmp_path / "atlas"))
    api, old = lab.api, Existing(world)
    old.wish["industry"] = "food"
    api.reaches(api.post("/api/tenants/adopt", json=old.grant(lab).wish).raise_for_status().json(), "completed")
    tenant = api.tenant(old.wish)
    sql(old.url, "CREATE TABLE notes AS SELECT 'old' AS text")
    api.does("suspend", tenant, reason="Unpaid")
    backup = back_up(api, tenant)
    world.sql("INSERT INTO notes VALUES ('new')", database=old.database)

    restore(api, tenant, backup, parts=BOTH)
    assert (api.tenant(tenant)["stage"], world.get(old.name)["enabled"]) == ("suspended", False)
    with pytest.raises(Exception, match="too many connections"):
        sql(old.url, "SELECT 1")

    api.does("resume", tenant)
    assert (
        sql(old.url, "TABLE notes") == sql(api.connection(tenant)["database_url"], "TABLE notes") == [{"text": "old"}]
    )
    assert world.get(old.name, "clients", clientId="atlas-api")[0]["secret"] == "their secret"
    api.delete(tenant)
    assert (world.has_database(old.database), leftovers_in(world)) == (False, [])

    restore(api, tenant, backups_of(api, tenant)[0])
    assert sql(api.connection(tenant)["database_url"], "TABLE notes") == [{"text": "old"}]


@pytest.mark.only("system-postgres")
def test_an_extension_that_only_an_administrator_can_create_is_restored(deploy, tmp_path):
    product = Product(tmp_path, '[database]\ncore = { sql = "a.sql" }\nextensions = ["earthdistance"]')
    product.write("a.sql", "CREATE TABLE places (at earth); INSERT INTO places VALUES (ll_to_earth(51, 7))")
    with open_folder() as folder, system_postgres(folder) as superuser:
        api = deploy(product, erp_database_url=superuser).api
        tenant = api.provision()
        url, backup = api.connection(tenant)["database_url"], back_up(api, tenant)
        sql(url, "DROP TABLE places")

        restore(api, tenant, backup)

        assert sql(url, "SELECT round(latitude(at)) AS latitude FROM places") == [{"latitude": 51}]
        assert api.drift(tenant) == []
