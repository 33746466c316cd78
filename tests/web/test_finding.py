"""A link or a filter leads to the rows that it promises."""

import mailbox

from playwright.sync_api import expect

from app.access.roles import Role
from app.saga.errors import Transient
from tests.support.faults import Fails, toy_saga, toy_step
from tests.support.products import Product


def test_a_steps_failure_rate_leads_to_the_runs_that_it_counts_even_if_they_have_recovered(lab, console):
    saga = toy_saga(toy_step("A", Fails(Transient("It is busy."), times=1)))
    recovered, _ = (lab.api.reaches(lab.start(saga), "completed") for _ in range(2))
    console.goto(f"{lab.url}/sagas/toy")

    console.get_by_role("link", name="34%").click()

    expect(console.locator("tbody a")).to_have_text([recovered["subject"]])


def test_a_search_stays_on_the_outbox_tab(lab, console):
    wanted = lab.api.provision()
    console.goto(f"{lab.url}/messages?tab=outbox")

    console.get_by_label("Search the outbox").fill(f"{wanted['subdomain']} tenant.activated")

    expect(console.locator("#results .attempts > li")).to_have_count(1)
    expect(console.locator(".tabs [aria-current]")).to_have_text("Outbox")
    expect(console.locator("#results .attempts > li")).to_contain_text("tenantry.tenants")


def test_the_mailbox_leads_to_its_oldest_mail(make_lab, page, tmp_path):
    folder = mailbox.Maildir(tmp_path / "mail")
    for number in range(120):
        folder.add(f"Subject: Number {number}\n\nText")
    lab, seen = make_lab(mail_dir=tmp_path / "mail"), []
    page.context.add_cookies([lab.session_cookie(Role.ADMIN)])

    page.goto(f"{lab.url}/mailbox")
    for _ in range(2):
        seen += page.locator("tbody a").all_inner_texts()
        page.goto(lab.url + page.get_by_role("link", name="Next page").get_attribute("href"))

    assert len({*seen, *page.locator("tbody a").all_inner_texts()}) == 120


def test_the_list_of_tenants_is_filtered_by_any_field_and_refuses_a_filter_that_it_lacks(make_lab, tmp_path):
    lab = make_lab(blueprint=Product(tmp_path, '[[fields]]\nname = "plan"\nlabel = "Plan"').path)
    trial, paying, _ = lab.api.order(plan="Trial"), lab.api.order(plan="team"), lab.api.order()

    def found(**filters):
        return [each["subdomain"] for each in lab.api.get("/api/tenants", params=filters).json()["items"]]

    assert found(plan="trial") == [trial["subdomain"]]
    assert found(owner_email=paying["owner_email"]) == [paying["subdomain"]]
    assert found(plan="trial", owner_email=paying["owner_email"]) == []
    for path in ("/api/tenants?tier=trial", "/api/runs?tier=trial"):
        refused = lab.api.get(path)
        assert refused.status_code == 422 and "Is not a filter of this list" in refused.json()["errors"]["tier"]
