"""A tenant's whole life and the order form, in Chromium, against `tenantry up`."""

import re

import asyncpg
import pytest
from playwright.sync_api import expect

from tests.support.background import sql
from tests.support.client import unique
from tests.support.sign_in import PASSWORD, sign_in
from tests.support.world import OWNERS


@pytest.mark.quick
def test_a_tenants_whole_life_from_the_form_to_its_deletion(stack, world, page):
    name, before = unique(), world.everything_shared()
    email = f"o'brien@{name}.com"
    page.goto(stack.login_link())

    order(page, name, email)
    tenant = stack.client.tenant({"subdomain": name})
    url = stack.client.connection(tenant)["database_url"]
    assert world.get(name)["enabled"] and world.user(OWNERS, email)
    assert sql(url, "SELECT email, identity_id FROM users") == [
        {"email": email, "identity_id": world.user(name, email)["id"]}
    ]
    sign_in_from_the_mails(page, stack, tenant)

    page.goto(f"{stack.about['console_url']}/tenants/{name}")
    find_and_repair_drift(page, world, tenant, url)
    rename_the_company(page, world, tenant, url)
    suspend_and_resume(page, world, tenant, url)
    offboard_and_delete(page, world, tenant, url)

    assert world.everything_shared() == before


def order(page, name, email):
    page.get_by_role("link", name="New tenant").first.click()
    page.get_by_label("Subdomain").fill(f" {name.upper()} ")
    expect(page.get_by_text(f"{name}.example.com is available.")).to_be_visible()
    page.get_by_label("Company name", exact=True).fill("Acme A/S")
    page.get_by_label("Owner’s name").fill("Bob & Sally")
    page.get_by_label("Owner’s e-mail").fill(f"Bob <{email}>")
    page.get_by_role("button", name="Create tenant").click()

    expect(page.get_by_role("heading", name=name)).to_be_visible()
    page.evaluate("window.notReloaded = true")
    assert page.locator("progress").evaluate("bar => bar.value") < 100
    expect(page.locator("#heading .badge")).to_have_text("Active")
    expect(page.locator("#addresses")).to_contain_text(f"{name}-mobile-client")
    assert page.evaluate("window.notReloaded")
    page.get_by_role("link", name="Provision a tenant").click()
    expect(page.locator("#meter")).to_have_text("100%")
    expect(page.locator(".nested .step.succeeded")).to_have_count(8)


def sign_in_from_the_mails(page, stack, tenant):
    name, email = tenant["subdomain"], tenant["owner_email"]

    def open_mail(subject):
        page.goto(f"{stack.about['console_url']}/mailbox")
        page.get_by_role("row").filter(has_text=email).get_by_role("link", name=subject).click()
        page.locator(".letter a").first.click()

    open_mail("Update Your Account")
    page.get_by_role("link", name="Click here to proceed").click()
    page.locator("#password-new").fill(PASSWORD)
    page.locator("#password-confirm").fill(PASSWORD)
    page.get_by_role("button", name="Submit").click()
    expect(page.get_by_text("Your account has been updated")).to_be_visible()

    open_mail("Welcome")
    expect(page).to_have_url(re.compile("/realms/business-owners/"))
    page.locator("#username").fill(email)
    page.locator("#password").fill(PASSWORD)
    page.get_by_role("button", name="Sign In").click()

    expect(page.get_by_role("heading", name=f"Signed in to {name} as Bob & Sally")).to_be_visible()
    for claim in (tenant["tenant_id"], "/admin", "/Acme A-S/Main branch", "tenant-admin"):
        expect(page.locator("#claims")).to_contain_text(claim)


def find_and_repair_drift(page, world, tenant, url):
    def values():
        return world.get(tenant["subdomain"])["failureFactor"], sql(url, "SELECT FROM currencies WHERE code = 'EUR'")

    world.send("PUT", tenant["subdomain"], body={"failureFactor": 99})
    sql(url, "DELETE FROM currencies WHERE code = 'EUR'")
    page.get_by_role("link", name="Check for drift").click()
    expect(page.get_by_role("row", name="failureFactor")).to_contain_text("should be 10, and is 99.")
    expect(page.get_by_role("row", name="code EUR")).to_contain_text("missing")
    assert values() == (99, [])

    page.get_by_role("button", name="Repair").click()
    expect_completed(page, "Repair a tenant")
    assert values() == (10, [{}])


def rename_the_company(page, world, tenant, url):
    page.get_by_role("link", name="Change", exact=True).click()
    page.get_by_label("Company name", exact=True).fill("Beta Trading")
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Make the change").click()

    expect_completed(page, "Change a tenant")
    assert world.get(tenant["subdomain"])["displayName"] == "Beta Trading"
    assert "/Beta Trading/Main branch" in sign_in(world, tenant, tenant["owner_email"])["groups"]
    assert sql(url, "SELECT name_en FROM companies") == [{"name_en": "Beta Trading"}]


def suspend_and_resume(page, world, tenant, url):
    name = tenant["subdomain"]
    page.get_by_role("link", name="Suspend", exact=True).click()
    page.get_by_role("textbox", name="Reason").fill("Unpaid since May")
    page.get_by_role("button", name=f"Suspend {name}").click()
    expect_completed(page, "Suspend a tenant")
    assert_shut(world, tenant, url)

    page.get_by_role("link", name="End suspension").click()
    page.get_by_role("button", name=f"End suspension of {name}").click()
    expect_completed(page, "End suspension")
    assert sign_in(world, tenant, tenant["owner_email"])["tenant_id"] == tenant["tenant_id"]
    assert sql(url, "SELECT FROM companies") == [{}]


def offboard_and_delete(page, world, tenant, url):
    def confirm(action):
        page.get_by_role("link", name=action, exact=True).click()
        page.get_by_label("to confirm").fill(tenant["subdomain"])
        page.get_by_role("button", name=action).click()

    confirm("Offboard")
    expect(page.get_by_role("link", name="Delete now", exact=True)).to_be_visible()
    assert_shut(world, tenant, url)
    assert world.has_database(tenant["database"])

    confirm("Delete now")
    expect(page.locator("#heading .badge")).to_have_text("Deleted")
    assert (world.has_realm(tenant["subdomain"]), world.has_database(tenant["database"])) == (False, False)


def expect_completed(page, title):
    expect(page.get_by_role("listitem").filter(has=page.get_by_role("link", name=title))).to_contain_text("Completed")


def assert_shut(world, tenant, url):
    assert world.get(tenant["subdomain"])["enabled"] is False
    with pytest.raises(asyncpg.InvalidAuthorizationSpecificationError):
        sql(url, "SELECT")


def test_the_form_shows_errors_in_place_and_keeps_what_was_typed(lab, console):
    taken = lab.api.order(payment="online")["subdomain"]
    console.goto(f"{lab.url}/tenants/new")

    console.get_by_label("Subdomain").fill(taken)
    expect(console.locator("#subdomain-note")).to_contain_text("is taken")
    console.get_by_label("Phone").fill("050 123 4567")
    console.get_by_label("Company name", exact=True).fill('"Quoted" <Co>')
    expect(console.locator("#phone-note")).to_have_text("Read as +966501234567")
    console.get_by_role("button", name="Create tenant").click()

    expect(console.locator("#owner_email-note")).to_have_text("Is required.")
    expect(console.get_by_label("Owner’s name")).to_be_focused()
    expect(console.get_by_label("Company name", exact=True)).to_have_value('"Quoted" <Co>')


def test_the_form_shows_the_price_that_is_then_invoiced_and_its_rows_are_evenly_spaced(lab, either):
    either.goto(f"{lab.url}/tenants/new")
    expect(either.locator("#price tr").last).to_contain_text("575.00 SAR")
    tops = [
        either.locator(f"#{name}").bounding_box()["y"] for name in ("subdomain", "company_name_en", "branch_name_en")
    ]
    assert tops[1] - tops[0] == pytest.approx(tops[2] - tops[1], abs=1)

    either.get_by_label("Package").select_option("basic")

    expect(either.locator("#price tr" if either.has_scripts else "#package :checked").last).to_contain_text("1,955.00")
    tenant = lab.api.order(package="basic", payment="online")
    lab.api.reaches(tenant, "waiting")
    assert "1,955.00" in lab.browser("viewer").get(f"/invoices/{lab.api.tenant(tenant)['invoice']}").text


def test_a_steps_page_shows_what_it_was_given_and_made(stack, acme, world, page):
    page.goto(stack.login_link())
    page.goto(f"{stack.about['console_url']}/runs/{acme['run_id']}")

    page.locator("summary", has_text="Users").click()
    page.get_by_role("link", name="CreateKeycloakUser").click()

    expect(page.locator("#given")).to_contain_text(acme["owner_email"])
    expect(page.locator("#made")).to_contain_text(world.user(acme["subdomain"], acme["owner_email"])["id"])
    expect(page.locator("#attempts li")).to_have_count(1)
