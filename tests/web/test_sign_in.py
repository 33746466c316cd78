import re

import httpx
import pytest
from playwright.sync_api import expect

from app.access import links
from app.access.roles import Role
from tests.support.background import do, sql
from tests.support.client import an_order, unique
from tests.support.sign_in import PASSWORD
from tests.support.stack import tenantry
from tests.support.waiting import until

OPERATORS = "tenantry-operators"


@pytest.fixture
def person(world):
    """Makes an account in the operators' realm."""

    def make(*roles):
        name = unique("op")
        account = {"username": name, "email": f"{name}@example.com", "enabled": True}
        world.send("POST", OPERATORS, "users", account | {"credentials": [{"type": "password", "value": PASSWORD}]})
        mappings = f"users/{world.user(OPERATORS, account['email'])['id']}/role-mappings/realm"
        world.send("POST", OPERATORS, mappings, [world.get(OPERATORS, f"roles/{role}") for role in roles])
        return name, mappings

    return make


def through_keycloak(page, url, username, password=PASSWORD):
    page.goto(url)
    page.get_by_role("link", name="Sign in with Keycloak").click()
    assert "code_challenge_method=S256" in page.url
    page.locator("#username").fill(username)
    page.locator("#password").fill(password)
    page.get_by_role("button", name="Sign In").click()


def test_signing_in_through_keycloak_leads_back_and_signing_out_ends_it(stack, page):
    url = f"{stack.about['console_url']}/invoices?status=void"
    through_keycloak(page, url, **stack.about["operator"])
    expect(page).to_have_url(url)
    cookies = {cookie["name"]: cookie["value"] for cookie in page.context.cookies()}

    page.get_by_role("button", name="Sign out").click()

    expect(page.get_by_text("You are signed out.")).to_be_visible()
    assert httpx.get(url, cookies=cookies).status_code == 303
    page.get_by_role("link", name="Sign in with Keycloak").click()
    expect(page.locator("#password")).to_be_visible()


def test_the_operators_realm_records_sign_ins_and_can_require_a_second_factor(stack, world, page, person):
    """The flow is changed as the docs describe."""
    name, flow = person("viewer")[0], unique("flow")
    world.send("POST", OPERATORS, "authentication/flows/browser/copy", {"newName": flow})
    steps = world.get(OPERATORS, path := f"authentication/flows/{flow}/executions")
    otp = next(each for each in steps if each.get("providerId") == "auth-otp-form")
    subflow = [each for each in steps[: steps.index(otp)] if each.get("authenticationFlow")][-1]
    for step in steps[steps.index(subflow) : steps.index(otp) + 1]:
        if step in (subflow, otp):
            world.send("PUT", OPERATORS, path, step | {"requirement": "REQUIRED"})
        else:
            world.send("DELETE", OPERATORS, f"authentication/executions/{step['id']}")
    world.send("PUT", OPERATORS, body={"browserFlow": flow})
    try:
        assert tenantry("setup-keycloak", env=stack.env).returncode == 0
        through_keycloak(page, stack.about["console_url"], name)
        expect(page.locator("#totp")).to_be_visible()
    finally:
        world.send("PUT", OPERATORS, body={"browserFlow": "browser"})

    through_keycloak(page, stack.about["console_url"], name, "a wrong password")
    until(lambda: name in str(world.get(OPERATORS, "events", type="LOGIN_ERROR")))
    assert world.get(OPERATORS, "admin-events", resourcePath="authentication/flows/browser/copy")


def test_an_account_without_a_role_is_told_so(stack, page, person):
    through_keycloak(page, stack.about["console_url"], person()[0])

    expect(page.get_by_role("alert")).to_contain_text("has no role in Tenantry")


def test_a_role_that_is_taken_away_stops_working_at_the_next_check(stack, world, page, person):
    name, mappings = person("viewer", "onboarding")
    through_keycloak(page, f"{stack.about['console_url']}/tenants/new", name)
    expect(page.get_by_label("Subdomain")).to_be_visible()

    world.send("DELETE", OPERATORS, mappings, [world.get(OPERATORS, "roles/onboarding")])
    sql(stack.env["TENANTRY_DATABASE_URL"], "UPDATE sessions SET checked_at = checked_at - interval '61 s'")

    assert page.reload().status == 403
    expect(page.get_by_text("This needs the role onboarding or admin.")).to_be_visible()


def test_sessions_and_links_work_while_keycloak_is_down(stack, page, person, make_lab, proxy):
    through_keycloak(page, stack.about["console_url"], person("viewer")[0])
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()
    [cookie] = [each["value"] for each in page.context.cookies() if each["name"].startswith("tenantry_session")]
    keycloak = proxy(stack.env["TENANTRY_KEYCLOAK_URL"])
    keycloak.go_down()
    cut_off = make_lab(database_url=stack.env["TENANTRY_DATABASE_URL"], keycloak_url=keycloak.url)
    cut_off.sql("UPDATE sessions SET checked_at = checked_at - interval '1 hour'")

    assert do(cut_off.tenantry.sessions.find(cookie)).roles == {Role.VIEWER}
    page.goto(do(links.issue(cut_off.tenantry.db, cut_off.url)))
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def test_a_link_works_once_and_not_for_long(lab):
    first, second = (do(links.issue(lab.tenantry.db, lab.url)) for _ in range(2))

    admitted = httpx.get(first)

    assert (admitted.status_code, httpx.get(first).status_code) == (303, 401)
    assert re.search(r"HttpOnly.*SameSite=lax", admitted.headers["set-cookie"])
    lab.sql("UPDATE login_links SET expires_at = now()")
    assert httpx.get(second).status_code == 401


def test_a_callback_that_this_browser_did_not_start_is_refused(lab):
    reply = httpx.get(f"{lab.url}/login/callback?code=x&state=y")

    assert (reply.status_code, "set-cookie" in reply.headers) == (401, False)


def test_a_form_needs_its_sessions_csrf_token_and_the_api_takes_no_cookie(lab):
    cookie, other = lab.session_cookie(Role.ADMIN), lab.session_cookie(Role.ADMIN)
    browser = httpx.Client(base_url=lab.url, cookies={cookie["name"]: cookie["value"]})
    form = httpx.get(f"{lab.url}/tenants/new", cookies={other["name"]: other["value"]})
    foreign = re.search(r'name="csrf" value="(\w+)"', form.text)[1]

    assert browser.post("/tenants/new", data=an_order()).status_code == 403
    assert browser.post("/tenants/new", data=an_order(csrf=foreign)).status_code == 403
    assert browser.post("/api/tenants", json=an_order()).status_code == 401
    assert lab.sql("SELECT FROM tenants") == []
    assert "default-src 'none'" in form.headers["content-security-policy"]
    assert "unsafe" not in form.headers["content-security-policy"]
