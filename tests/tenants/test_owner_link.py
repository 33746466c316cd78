"""An owner gets a link that works, at the right address, and it leads into the app."""

import httpx
from playwright.sync_api import expect

from app.local import ports
from app.local.mailbox import NO_SUCH_DOMAIN
from tests.support.client import an_address, unique
from tests.support.faults import Fails
from tests.support.password_links import links_to, set_password_and_sign_in, sign_in_at_the_form, start_stand_in
from tests.support.products import Product
from tests.support.sign_in import owner_signs_in
from tests.support.waiting import until
from tests.support.world import OWNERS
from tests.tenants.migration.test_migration import DECISIONS, legacy, rows


def bouncing():
    return f"{unique()}@{NO_SUCH_DOMAIN}"


def addresses(lab, world, tenant):
    """Every address that the tenant's realm, its database and its invoices have."""
    found = world.get(tenant["subdomain"], "users") + world.sql("SELECT email FROM users", database=tenant["database"])
    billed = "SELECT email FROM owners JOIN invoices ON owner_id = owners.id WHERE tenant_id = $1"
    return {each["email"] for each in found + lab.sql(billed, tenant["tenant_id"])}


def test_a_bounced_address_is_corrected_in_its_run(lab, world, console):
    lab.retry_quickly()
    first, second, third, right = bouncing(), bouncing(), bouncing(), an_address()
    order = lab.api.order(owner_email=first, payment="online")
    assert "Correct input" in lab.api.reaches(order, "failed")["remedy"]  # at the invoice's mail
    lab.api.reaches(lab.api.act(order, "correct", input={"owner_email": (wrong := an_address())}), "waiting")
    assert len(world.mail_to(wrong)) == 1
    lab.api.act(order, "pause")
    run = lab.api.reaches(lab.api.act(order, "correct", input={"owner_email": an_address()}), "waiting")
    assert "did not mail it again" in run["notes"][0]
    lab.api.reaches(lab.api.act(order, "compensate"), "compensated")

    order = lab.api.order(owner_email=second)
    lab.api.reaches(order, "failed")
    account = world.user(order["subdomain"], second)["id"]
    lab.api.reaches(lab.api.act(order, "correct", input={"owner_email": third}), "failed")
    console.goto(f"{lab.url}/tenants/{order['subdomain']}")
    expect(console.locator("#says")).to_contain_text("If the owner’s address is mistyped, choose “Correct input”.")
    console.get_by_role("link", name="Correct input").click()
    console.get_by_label("Owner’s e-mail").fill(right)
    console.get_by_role("button", name="Correct and retry").click()

    expect(console.locator("#heading .badge")).to_have_text("Active")
    expect(console.locator("#unsent")).to_have_count(0)
    tenant = lab.api.tenant(order)
    assert addresses(lab, world, tenant) == {right} and len(world.mail_to(right)) == 2
    assert (world.user(OWNERS, second), world.user(OWNERS, third), lab.api.drift(tenant)) == (None, None, [])
    claims = owner_signs_in(world, tenant)
    assert (claims["sub"], claims["preferred_username"], "/admin" in claims["groups"]) == (account, right, True)


def test_from_a_skipped_mail_step_into_the_app(make_lab, world, page, request):
    port = ports.pick()
    lab = make_lab(app_url=f"http://127.0.0.1:{port}/{{subdomain}}").start_worker()
    page.context.add_cookies([lab.session_cookie("admin")])
    lab.inject("SendNotification", Fails(), first=True)
    order, right, guest = lab.api.order(), an_address(), an_address()
    start_stand_in(request, lab, port)
    lab.api.reaches(lab.api.act(lab.api.reaches(order, "failed"), "skip"), "completed")
    name, wrong = order["subdomain"], order["owner_email"]

    page.goto(f"{lab.url}/tenants/{name}")
    expect(page.locator("#unsent")).to_contain_text("The owner got no link")
    page.get_by_role("link", name="Send the link").click()
    page.get_by_role("button", name="Send the link").click()
    until(lambda: len(world.mail_to(wrong)) == 2)
    expect(page.locator("#history li").first).to_contain_text("Completed")
    expect(page.locator("#unsent")).to_have_count(0)

    page.get_by_role("link", name="Correct the address").click()
    page.get_by_label("Owner’s e-mail").fill(right)
    page.get_by_role("button", name="Preview").click()
    page.get_by_role("button", name="Correct and send the link").click()
    until(lambda: len(world.mail_to(right)) == 2)
    tenant = lab.api.tenant(order)
    lab.api.reaches(tenant, "completed")
    assert addresses(lab, world, tenant) == {right} and world.user(OWNERS, wrong) is None
    assert (httpx.get(links_to(world, wrong)[0]).status_code, lab.api.drift(tenant)) == (400, [])

    set_password_and_sign_in(page, world, right)
    expect(page.get_by_role("heading", name=f"Signed in to {name} as Nora Haddad")).to_be_visible()
    refused = lab.api.start(tenant, "correct-owner-address", expect=409, owner_email=an_address())
    assert "can no longer be corrected" in refused["detail"]

    asked = lab.client("operator").ask_for(tenant, guest, guest=True)
    lab.api.request_becomes(lab.api.answer(asked, "approve"), "GRANTED")
    page.context.clear_cookies()
    set_password_and_sign_in(page, world, guest)
    expect(page.get_by_role("heading", name=f"Signed in to {name} as Guest")).to_be_visible()

    page.context.clear_cookies()
    page.context.add_cookies([lab.session_cookie("admin")])
    page.goto(f"{lab.url}/tenants/{name}")
    page.goto(page.locator("#addresses a").first.inner_text())
    sign_in_at_the_form(page, guest)
    expect(page.get_by_role("heading", name=f"Signed in to {name} as Guest")).to_be_visible()

    wish = legacy(lab, 6)
    run = lab.api.post("/api/tenants/migrate", json=wish | {"decisions": DECISIONS}).raise_for_status().json()
    lab.api.reaches(run, "completed")
    lab.api.does("invite", wish)
    set_password_and_sign_in(page, world, rows(world, wish)["users"][0]["email"])
    expect(page.get_by_role("heading", name=f"Signed in to {wish['subdomain']}")).to_be_visible()


def test_without_a_shared_realm_the_link_to_the_wrong_address_stops_working(deploy, tmp_path, world):
    lab, right = deploy(Product(tmp_path / "atlas")), an_address()
    tenant = lab.api.provision(industry="food")
    name, wrong = tenant["subdomain"], tenant["owner_email"]
    account = world.user(name, wrong)["id"]
    roles = world.roles_of(name, account)

    lab.api.does("correct-owner-address", tenant, owner_email=right)

    assert [httpx.get(links_to(world, each)[0]).status_code for each in (wrong, right)] == [400, 200]
    assert (world.user(name, right)["id"], world.roles_of(name, account)) == (account, roles)
    assert (world.user(name, wrong), lab.api.drift(tenant)) == (None, [])
