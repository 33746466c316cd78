"""What a person has typed or ticked is neither lost nor misapplied."""

from playwright.sync_api import expect

from app.access.roles import Role
from tests.support.client import unique
from tests.support.faults import Fails, toy_saga, toy_step
from tests.web.test_live import waiting_run


def test_an_order_comes_back_as_typed_after_its_session_has_ended(lab, either):
    name = unique()
    either.goto(f"{lab.url}/tenants/new")
    either.get_by_label("Company name", exact=True).fill("محامص نجد & Co")
    lab.sql("UPDATE sessions SET expires_at = now()")
    either.get_by_label("Subdomain").fill(name)
    if either.has_scripts:
        expect(either.get_by_text("Your session has ended.")).to_be_visible()

    either.get_by_role("button", name="Create tenant").click()
    expect(either.get_by_role("link", name="Sign in with Keycloak")).to_have_attribute(
        "href", "/login/keycloak?next=%2Ftenants%2Fnew"
    )
    either.context.add_cookies([lab.session_cookie(Role.ADMIN)])
    either.goto(f"{lab.url}/tenants/new")

    expect(either.get_by_role("alert")).to_contain_text("nothing was done")
    expect(either.get_by_label("Company name", exact=True)).to_have_value("محامص نجد & Co")
    expect(either.get_by_label("Subdomain")).to_have_value(name)
    assert lab.sql("SELECT FROM tenants") == []
    either.goto(f"{lab.url}/tenants/new")
    expect(either.get_by_label("Subdomain")).to_have_value("")


def test_a_form_from_another_site_is_not_kept(lab):
    reply = lab.browser().post(
        "/tenants/new", data={"subdomain": "x"}, headers={"referer": "http://other.test/tenants/new", "cookie": ""}
    )

    assert reply.status_code == 303 and "draft" not in reply.headers.get("set-cookie", "")


def test_a_note_does_not_replace_one_that_its_writer_has_not_seen(lab, console):
    lab.api.reaches(lab.start(toy_saga(toy_step("A", Fails()))), "failed")
    [cause] = lab.sql("SELECT id FROM causes")
    console.goto(f"{lab.url}/failures/{cause['id']}")
    other = lab.browser(Role.OPERATOR)
    other.post(f"/failures/{cause['id']}/note", data={"csrf": other.csrf, "note": "Ticket 12"})

    console.get_by_role("textbox", name="Note").fill("Do not retry")
    console.get_by_role("button", name="Save note").click()

    expect(console.locator("#theirs")).to_contain_text("Ticket 12")
    assert lab.sql("SELECT note FROM causes")[0]["note"] == "Ticket 12"
    expect(console.get_by_label("Your note")).to_have_value("Do not retry")
    console.get_by_label("Your note").fill("Do not retry. Ticket 12")
    console.get_by_label("Your note").press("Tab")
    console.get_by_role("button", name="Replace it with mine").click()
    expect(console.get_by_role("textbox", name="Note")).to_have_value("Do not retry. Ticket 12")


def test_ticks_are_cleared_when_the_filter_changes(lab, console):
    waiting_run(lab)
    lab.api.reaches(lab.start(toy_saga(toy_step("A", Fails()), name="other")), "failed")
    console.goto(f"{lab.url}/runs?status=waiting")
    console.locator("#tick-all").check()
    console.locator("#bulk-all").check()

    console.get_by_label("Status").select_option("")

    expect(console.locator("tbody tr")).to_have_count(2)
    expect(console.locator("#live input:checked")).to_have_count(0)
