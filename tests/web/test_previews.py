"""A form that has a preview starts only what that preview showed."""

import re

from playwright.sync_api import expect

from tests.support.client import an_address, unique
from tests.support.waiting import until
from tests.tenants.importing.test_import import HEADER, PLAIN, as_csv
from tests.tenants.migration.test_migration import legacy


def hidden_fields(page):
    return dict(re.findall(r'type="hidden" name="([^"]+)" value="([^"]*)"', page.text))


def test_decisions_and_start_belong_to_the_database_that_was_previewed(lab, world, either):
    first, second, address = legacy(lab, 2), legacy(lab, 2), an_address()
    world.sql("UPDATE users SET is_admin = true, email = 'boss@example.com' WHERE id = 2", database=second["database"])
    either.goto(f"{lab.url}/tenants/migrate")
    either.get_by_label("Subdomain").fill(first["subdomain"])
    either.get_by_label("Database", exact=True).fill(first["database"])
    either.get_by_role("button", name="Dry run").click()
    either.get_by_label("(user 2)").fill(address)
    either.get_by_label("Database", exact=True).fill(second["database"])

    with either.expect_navigation():
        either.get_by_role("button", name="Start the migration").click()

    assert lab.sql("SELECT FROM runs") == []
    expect(either.locator("#outdated")).to_contain_text("1 decision was cleared")
    expect(either.locator("#plan h2")).to_contain_text(second["database"])
    either.get_by_role("button", name="Start the migration").click()
    expect(either).to_have_url(f"{lab.url}/tenants/{first['subdomain']}")
    lab.api.reaches(lab.api.tenant(first), "completed")
    assert world.user(first["subdomain"], address) is None
    assert "/admin" in world.groups_of(first["subdomain"], world.user(first["subdomain"], "boss@example.com"))


def test_a_migration_is_previewed_again_when_a_field_or_a_user_has_changed(make_lab, world):
    lab = make_lab()
    wish, admin, decided = legacy(lab, 2), lab.browser("admin"), {"email:2": an_address()}
    shown = wish | hidden_fields(admin.post("/tenants/migrate", data=wish | {"csrf": admin.csrf})) | decided

    for change in ({"subdomain": unique()}, {"company_name_en": "Another"}):
        again = admin.post("/tenants/migrate", data=shown | change | {"start": "1"})
        assert again.status_code == 409 and decided["email:2"] in again.text
    other = {"database": legacy(lab, 2)["database"]}  # its user 2 has the same name, and no address either
    assert decided["email:2"] not in admin.post("/tenants/migrate", data=shown | other).text
    world.sql("UPDATE users SET is_admin = true WHERE id = 2", database=wish["database"])
    again = admin.post("/tenants/migrate", data=shown | {"start": "1"})

    assert again.status_code == 409 and decided["email:2"] not in again.text
    assert lab.sql("SELECT FROM runs") == []


def test_an_adoption_takes_only_the_realms_that_its_dry_run_offered(make_lab, world):
    lab, ready, later = make_lab(), unique(), unique()
    for name in (ready, later):
        world.send("POST", "", body={"realm": name, "enabled": True})
    world.give_tenantry_rights_in(ready)
    admin = lab.browser("admin")

    def confirmation(**fields):
        return fields | hidden_fields(admin.post("/tenants/adopt", data=fields | {"csrf": admin.csrf})) | {"start": "1"}

    one, both = confirmation(subdomain=ready, company_name_en="A"), confirmation(list=f"{ready}, A\n{later}, B")
    world.give_tenantry_rights_in(later)

    assert admin.post("/tenants/adopt", data=one | {"subdomain": later}).status_code == 409
    again = admin.post("/tenants/adopt", data=both)
    assert again.status_code == 409 and "Adopt 2 tenants" in again.text
    assert lab.sql("SELECT FROM tenants") == lab.sql("SELECT FROM batches") == []
    assert admin.post("/tenants/adopt", data=one).headers["location"] == f"/tenants/{ready}"


def test_an_import_does_not_order_a_row_that_its_preview_left_out(lab):
    taken, free, admin = lab.api.order(payment="online"), unique(), lab.browser("admin")
    lab.api.reaches(taken, "waiting")
    data = as_csv([[*HEADER, "payment"], *([name, *PLAIN[1:], "online"] for name in (taken["subdomain"], free))])
    preview = admin.post("/tenants/import", data={"csrf": admin.csrf}, files={"file": data}, follow_redirects=True)
    assert "Import 1 tenant" in preview.text
    lab.api.reaches(lab.api.act(taken, "compensate"), "compensated")

    again = admin.post(preview.url, data=hidden_fields(preview), follow_redirects=True)

    assert lab.sql("SELECT FROM batches") == []
    assert "Nothing was imported" in again.text and "Import 2 tenants" in again.text
    admin.post(preview.url, data=hidden_fields(again))
    until(lambda: len(lab.sql("SELECT FROM tenants WHERE released_at IS NULL")) == 2)
