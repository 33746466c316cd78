"""Ordering from the company's website."""

import re
from concurrent.futures import ThreadPoolExecutor

import httpx
from playwright.sync_api import expect

from app.local import ports
from tests.support.client import an_order, unique
from tests.support.faults import Fails
from tests.support.password_links import links_to, sign_in_at_the_form, start_stand_in
from tests.support.payments import pay
from tests.support.sign_in import PASSWORD
from tests.support.waiting import until
from tests.support.world import text_of
from tests.tenants.subscription.helpers import catch_up, confirmation_links, status_of

OWN_LINK = ('title = "Basic"', 'title = "Basic"\npayment_url = "https://pay.example.com/basic?id={checkout_id}"')


def confirm(world, order):
    link = until(lambda: confirmation_links(world, order["owner_email"]))[-1]
    assert httpx.post(link, timeout=60).status_code == 303


def test_a_buyer_goes_from_the_order_through_the_status_page_into_the_app(
    request, make_lab, blueprint_with, world, page
):
    port = ports.pick()
    lab = make_lab(blueprint=blueprint_with(OWN_LINK), app_url=f"http://127.0.0.1:{port}/{{subdomain}}").start_worker()
    start_stand_in(request, lab, port)
    page.set_viewport_size({"width": 360, "height": 640})
    requested = []
    page.on("request", lambda each: each.url.startswith(lab.url) and requested.append(each.url))
    order = lab.client("signup").order(package="basic", payment="online", company_name_en="<b>Acme</b> & Co")
    name, email = order["subdomain"], order["owner_email"]

    page.goto(order["status_url"])
    expect(page.get_by_role("heading")).to_have_text("Check your e-mail")
    other_tab = page.context.new_page()
    other_tab.goto(until(lambda: confirmation_links(world, email))[0])
    assert (lab.sql("SELECT FROM tenants UNION ALL SELECT FROM runs"), world.has_realm(name)) == ([], False)
    page.evaluate("window.notReloaded = true")
    other_tab.get_by_role("button", name="Confirm my order").click()
    expect(other_tab).to_have_url(order["status_url"])
    other_tab.close()

    link = page.get_by_role("link", name="Pay 1,955.00 SAR")
    expect(link).to_be_visible()
    tenant = lab.api.tenant(order)
    assert link.get_attribute("href") == f"https://pay.example.com/basic?id={tenant['checkout_id']}"
    until(lambda: link.get_attribute("href") in "".join(map(text_of, world.mail_to(email))))
    assert not world.has_realm(name)
    assert pay(lab, tenant).json() == {"result": "accepted"}

    expect(page.get_by_role("heading")).to_have_text("Your account is ready")
    expect(page.get_by_text("<b>Acme</b> & Co")).to_be_visible()
    expect(link).to_have_count(0)
    assert page.evaluate("window.notReloaded && document.documentElement.scrollWidth <= innerWidth")
    assert [each for each in requested if not each.startswith(f"{lab.url}/order/")] == []
    assert "tenantry" not in page.content().lower()

    page.goto(links_to(world, email)[-1])
    page.get_by_role("link", name="Click here to proceed").click()
    page.locator("#password-new").fill(PASSWORD)
    page.locator("#password-confirm").fill(PASSWORD)
    page.get_by_role("button", name="Submit").click()
    expect(page.get_by_text("Your account has been updated")).to_be_visible()
    page.goto(order["status_url"])
    page.get_by_role("link", name="Open Example ERP").click()
    sign_in_at_the_form(page, email)
    expect(page.get_by_role("heading", name=f"Signed in to {name}")).to_be_visible()


def test_a_website_learns_nothing_about_other_orders_and_a_check_changes_nothing(make_lab):
    lab = make_lab()
    website, theirs, fresh = lab.client("signup"), an_order(), an_order(package="Basic")
    lab.api.post("/api/tenants", json=theirs).raise_for_status()

    replies = [
        website.post("/api/tenants", json=order, params=query)
        for order in (theirs, theirs | {"owner_name": "A Guess"})
        for query in ("", "dry_run=true")
    ]
    checked = [each.post("/api/tenants?dry_run=true", json=fresh) for each in (website, lab.api)]

    assert {(each.status_code, each.json()["detail"]) for each in replies} == {
        (409, f"“{theirs['subdomain']}” is taken. Choose another subdomain.")
    }
    assert {(each.status_code, each.json()["package"], each.json()["amount"]) for each in checked} == {
        (200, "basic", "1955.00")
    }
    wrong = website.post("/api/tenants?dry_run=true", json=fresh | {"subdomain": "www", "trial_ends_at": "soon"})
    assert wrong.json()["errors"].keys() == {"subdomain", "trial_ends_at"}
    assert lab.api.post("/api/tenants?dry_run=true", json=theirs | {"phone": "0501234567"}).status_code == 409
    assert (lab.sql("SELECT FROM signups UNION ALL SELECT FROM outbox"), len(lab.sql("SELECT FROM tenants"))) == ([], 1)


def test_a_token_and_an_address_each_have_a_limit(make_lab, world):
    lab = make_lab(signup_rate_limit=12).start_worker()
    website, name = lab.client("signup"), unique()
    first = an_order(owner_email=f"{name}@example.com", company_name_en="Visit spam.example now")

    with ThreadPoolExecutor(4) as pool:
        repeats = list(pool.map(lambda _: website.post("/api/tenants", json=first), range(4)))
    assert sorted(each.status_code for each in repeats) == [200, 200, 200, 201]
    [url] = {each.json()["status_url"] for each in repeats}
    assert httpx.post(f"{url}/send-again").headers["location"].endswith("sent_again")
    spellings = (f"{name}+1@example.com", f"{name[0]}.{name[1:]}@EXAMPLE.com")
    third, fourth = (website.post("/api/tenants", json=an_order(owner_email=each)) for each in spellings)
    assert (third.status_code, fourth.status_code, list(fourth.json()["errors"])) == (201, 429, ["owner_email"])
    assert httpx.post(f"{url}/send-again").headers["location"].endswith("sent_too_often")
    catch_up(lab)
    mails = [mail for mail in world.mails() if name in mail["X-RcptTo"].replace(".", "")]
    assert len(mails) == 3
    assert not any("spam" in part.get_content() for mail in mails for part in mail.iter_parts())

    lab.sql("UPDATE rate_limits SET resets_at = now() + interval '1 hour'")  # so that no window ends meanwhile
    replies = [website.post("/api/tenants?dry_run=true", json={}) for _ in range(7)]
    assert [each.status_code for each in replies] == [*[422] * 6, 429]
    assert int(replies[-1].headers["retry-after"]) > 0
    assert lab.client("signup").post("/api/tenants?dry_run=true", json=an_order()).status_code == 200
    lab.sql("UPDATE rate_limits SET resets_at = now()")
    website.order(owner_email=first["owner_email"])


def test_the_first_to_confirm_gets_the_subdomain_and_only_the_mailed_link_confirms(make_lab, world):
    lab = make_lab()
    lab.inject("CreateRealm", Fails(), first=True)
    website = lab.start_worker().client("signup")
    mistyped = website.order()
    right, late = website.order(subdomain=mistyped["subdomain"], language="ar"), website.order()
    url = right["status_url"]
    assert httpx.post(url.replace("/status/", "/confirm/")).status_code == 404
    for wrong in (
        url[:-1],
        url[:-4] + "AAAA",
        url + "é",
        f"{lab.url}/order/status/{right['tenant_id']}",
        f"{lab.url}/order",
    ):
        reply = httpx.get(wrong)
        assert (reply.status_code, "We cannot find this order" in reply.text) == (404, True), wrong
    until(lambda: confirmation_links(world, late["owner_email"]))
    lab.sql("UPDATE signups SET created_at = now() - interval '25 hours' WHERE subdomain = $1", late["subdomain"])

    for order in (right, right, mistyped, late):
        confirm(world, order)

    tenant = lab.api.tenant(right)
    cause = lab.api.reaches(tenant, "failed")["error"]
    assert lab.sql("SELECT owner_email FROM tenants") == [{"owner_email": right["owner_email"]}]
    assert [status_of(each)["status"] for each in (right, mistyped, late)] == ["delayed", "unavailable", "expired"]
    page = httpx.get(url).text
    assert '<html lang="ar" dir="rtl">' in page and tenant["status_url"] == url
    assert "disk" in cause and "disk" not in page + str(status_of(right))
    assert httpx.get(url, headers={"accept": "application/json"}).json() == status_of(right)
    listed = lab.browser("viewer").get("/signups").text
    assert [each["owner_email"] in listed for each in (right, mistyped, late)] == [False, True, True]

    lab.sql("DELETE FROM signups")  # as after a week
    lab.api.reaches(lab.api.act(tenant, "compensate"), "compensated")
    assert status_of(right)["status"] == "cancelled"


def test_a_company_adds_a_language_and_its_own_public_address(make_lab, blueprint_with, tmp_path):
    (tmp_path / "status.de.toml").write_text('unconfirmed_title = "Post von {product}"')
    blueprint = blueprint_with(("[mail]", '[mail]\ntemplates = "."\nlanguages = ["en", "de"]'))
    lab = make_lab(blueprint=blueprint, buyer_url="https://signup.example.com/")

    url = lab.client("signup").order(language="de")["status_url"]

    assert re.fullmatch(r"https://signup\.example\.com/order/status/[\w-]{48}", url)
    shown = status_of({"status_url": url.replace("https://signup.example.com", lab.url)})
    assert (shown["language"], shown["title"]) == ("de", "Post von Example ERP")
