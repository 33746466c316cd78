"""Live pages in Chromium."""

import re
from datetime import timedelta

from playwright.sync_api import expect

from app.saga.definition import Wait
from app.saga.errors import Permanent
from tests.support.faults import Fails, Gate, toy_saga, toy_step
from tests.support.waiting import until

GO = Wait("go", "the go-ahead", lambda state: timedelta(days=1))
MARKUP = "<img src=x onerror=alert(1)><b id=injected>\"'{{7*7}}"


def waiting_run(lab, *more):
    return lab.api.reaches(lab.start(toy_saga(toy_step("A", wait=GO), *more)), "waiting")["id"]


def test_eight_tabs_all_follow_their_runs(lab, console):
    runs = [waiting_run(lab) for _ in range(8)]
    tabs = [console.context.new_page() for _ in runs]
    for tab, run in zip(tabs, runs, strict=True):
        tab.goto(f"{lab.url}/runs/{run}")

    for run in runs:
        lab.api.act(run, "signals/go")

    for tab in tabs:
        expect(tab.locator("#meter")).to_have_text("100%")


def test_panels_selections_focus_and_typed_text_survive_updates(lab, console):
    gate = Gate()
    run = waiting_run(lab, toy_step("Second", gate), toy_step("Third", Fails()))
    console.goto(f"{lab.url}/runs/{run}")
    console.get_by_text("Waterfall of attempts").click()
    console.get_by_label("Reason").press_sequentially("half a thou")

    lab.api.act(run, "signals/go")
    expect(console.locator("#says")).to_contain_text("Running step 2")

    expect(console.get_by_label("Reason")).to_be_focused()
    console.locator("#about code").last.select_text()
    gate.opened.set()
    expect(console.locator("#says")).to_contain_text("Failed at step 3")
    expect(console.get_by_label("Reason")).to_have_value("half a thou")
    expect(console.locator("#waterfall")).not_to_have_attribute("open", "")
    assert console.evaluate("String(getSelection())") == run


def test_a_tick_stays_with_its_row_when_rows_are_added(lab, console):
    run = waiting_run(lab)
    console.goto(f"{lab.url}/runs")
    console.locator(f"#tick-{run}").check()

    waiting_run(lab)

    expect(console.locator("tbody tr")).to_have_count(2)
    assert console.locator("tbody :checked").evaluate_all("boxes => boxes.map(box => box.value)") == [run]


def test_a_page_shows_a_lost_connection_and_catches_up_after_a_restart(lab, console):
    gate = Gate()
    run = lab.start(toy_saga(toy_step("A", gate)))
    with console.expect_response(lambda response: "event-stream" in response.headers.get("content-type", "")):
        console.goto(f"{lab.url}/runs/{run}")

    lab.stop_console()
    expect(console.locator("#connection")).to_be_visible()
    gate.opened.set()
    until(lambda: lab.sql("SELECT FROM runs WHERE status = 'completed'"))
    lab.start_console()

    expect(console.locator("#meter")).to_have_text("100%")
    expect(console.locator("#connection")).to_be_hidden()


def test_an_expired_session_leads_to_sign_in(lab, console):
    console.goto(f"{lab.url}/runs")

    lab.sql("UPDATE sessions SET expires_at = now()")

    expect(console).to_have_url(re.compile(r"/login\?next=%2Fruns"))


def test_markup_in_any_field_shows_as_text(lab, console):
    lab.inject("CreateRealm", Fails(Permanent(MARKUP, MARKUP, MARKUP)), first=True)
    names = ("company_name_en", "company_name_ar", "branch_name_en", "branch_name_ar", "owner_name")
    tenant = lab.api.order(payment="online", **dict.fromkeys(names, MARKUP))
    console.goto(f"{lab.url}/tenants/{tenant['subdomain']}")
    lab.api.act(tenant, "signals/payment", reason=MARKUP)
    expect(console.locator("#says")).to_contain_text(MARKUP)
    run, [cause] = f"/runs/{tenant['run_id']}", lab.sql("SELECT id FROM causes")
    lab.sql("UPDATE causes SET note = $1", MARKUP)
    assert console.locator("#injected, img[src=x]").count() == 0

    for path in (
        *("/", "/tenants", "/failures", "/invoices", "/audit", run, f"{run}/steps/CreateRealm"),
        *(f"/failures/{cause['id']}", f"{run}/actions/correct", f"/invoices/{lab.api.tenant(tenant)['invoice']}"),
    ):
        console.goto(lab.url + path)
        assert "&lt;img src=x" in console.content(), path
        assert console.locator("#injected, img[src=x]").count() == 0, path
