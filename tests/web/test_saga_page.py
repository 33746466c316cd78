from playwright.sync_api import expect

from tests.orchestration.test_brokers import register
from tests.support.faults import Fails


def test_a_sagas_steps_show_their_runs_their_failures_and_their_times(lab, either):
    unpaid = [lab.api.reaches(lab.api.order(payment="online"), "waiting") for _ in range(3)]
    lab.inject("CreateInvoice", Fails())
    failed = lab.api.reaches(lab.api.order(), "failed")
    either.goto(f"{lab.url}/sagas/provision-tenant")
    waiting, invoicing = (either.get_by_role("row", name=title) for title in ("await payment", "Issue the invoice"))

    expect(either.locator(".phase h2")).to_contain_text(["Invoice", "Realm", "Clients", "ERP"])
    expect(invoicing.get_by_role("cell").last).to_contain_text("s")
    invoicing.get_by_role("link", name="25%").click()
    expect(either.locator("tbody a")).to_have_text([failed["subject"]])
    either.go_back()
    waiting.get_by_role("link", name="3 runs here now").click()
    expect(either.locator("tbody a")).to_have_text([run["subject"] for run in reversed(unpaid)])


def test_a_registered_saga_is_started_from_its_page_once_for_each_id(lab, either):
    name = register(lab, {"stepName": "go", "kind": "signal"})

    def start(payload):
        either.get_by_label("Saga id").fill("order-7")
        either.get_by_label("Payload").fill(payload)
        either.get_by_role("button", name="Start", exact=True).click()

    either.goto(f"{lab.url}/sagas/{name}")
    either.get_by_role("link", name="Start a run").click()
    start("{sku: 1}")
    expect(either.locator("#payload-note")).to_contain_text("JSON")
    start('{"sku": 1}')
    expect(either.get_by_role("heading", name="order-7")).to_be_visible()
    either.goto(f"{lab.url}/sagas/{name}/start")
    start('{"sku": 1}')

    expect(either.get_by_text("started already")).to_be_visible()
    [run] = lab.sql("SELECT state::text FROM runs")
    assert '"sku": 1' in run["state"]
    browser = lab.browser("admin")
    assert browser.post("/sagas/offboard-tenant/start", data={"csrf": browser.csrf}).status_code == 404
