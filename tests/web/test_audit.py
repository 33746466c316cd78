"""The audit log's page, export and API."""

import csv
import io

import pytest
from playwright.sync_api import expect

from tests.support.faults import Fails
from tests.web.test_live import waiting_run


@pytest.fixture
def history(lab):
    """Two tenants and a signal. All that concerns the first tenant happened on the last day of November."""
    lab.inject("CreateRealm", Fails(), first=True)
    old, new = (lab.api.order(payment="online") for _ in range(2))
    for tenant in (old, new):
        lab.api.reaches(tenant, "waiting")
    lab.client("operator").act(old, "signals/payment", reason="=By transfer")
    lab.api.act(waiting_run(lab), "signals/go")
    lab.sql("UPDATE audit SET at = '2025-11-30 23:30Z' WHERE subject = $1", old["subdomain"])
    return old, new


def test_an_auditor_filters_by_date_person_and_tenant_in_the_words_of_the_buttons_and_exports(lab, history, console):
    old, new = history
    labels = console.locator("tbody b")
    console.goto(f"{lab.url}/audit")
    expect(console.locator("tbody")).to_contain_text("Send signal go")

    console.get_by_label("Tenant").fill(new["subdomain"])
    expect(labels).to_have_text(["Create tenant"])
    console.get_by_label("Tenant").fill("")
    console.get_by_label("From").fill("2025-11-01")
    console.get_by_label("To", exact=True).fill("2025-11-30")
    expect(labels).to_have_text(["Mark as paid", "Create tenant"])
    console.get_by_label("Person").fill("Operator")
    expect(labels).to_have_text(["Mark as paid"])

    exported = console.request.get(lab.url + console.get_by_role("link", name="Export").get_attribute("href"))
    [row] = csv.DictReader(io.StringIO(exported.body().decode("utf-8-sig")))
    assert [row[name] for name in ("at", "label", "tenant", "reason")] == [
        "2025-11-30 23:30:00",
        "Mark as paid",
        old["subdomain"],
        "'=By transfer",
    ]
    lab.sql("UPDATE audit SET action = 'retry-erp' WHERE action = 'signal'")
    for typed, found in (("paid", "Mark as paid"), ("re-trigger", "Re-trigger the ERP")):
        console.goto(f"{lab.url}/audit?q={typed}")
        expect(labels).to_contain_text([found])


def test_the_api_has_the_same_filters_pages_and_names_what_it_cannot_read(lab, history):
    old, _ = history

    def labels(query):
        return [each["label"] for each in lab.api.get(f"/api/audit?{query}").raise_for_status().json()["items"]]

    assert labels(f"tenant={old['subdomain']}") == labels("until=2025-11-30") == ["Mark as paid", "Create tenant"]
    assert labels(f"tenant={old['tenant_id']}&actor=operator+(token)") == ["Mark as paid"]
    assert labels("since=2025-12-01T02:00:00+03:00&until=2025-11-30T23:30:00Z") == ["Mark as paid", "Create tenant"]
    assert labels("action=payment") == ["Mark as paid"]
    assert labels("until=2025-11-29") == labels("tenant=nobody") == []
    for query, name in (
        ("since=30/11/2025", "since"),
        ("since=2025-12-02&until=2025-12-01", "until"),
        ("who=a", "who"),
    ):
        refused = lab.api.get(f"/api/audit?{query}")
        assert (refused.status_code, list(refused.json()["errors"])) == (422, [name])

    copies = "INSERT INTO audit (actor, action, subject, reason, detail, words) SELECT 'x', 'note', n, '', '{}', ''"
    lab.sql(f"{copies} FROM generate_series(1, 60) n")
    first = lab.api.get("/api/audit?actor=x")
    second = lab.api.get(first.links["next"]["url"])
    assert [each["subject"] for page in (first, second) for each in page.json()["items"]] == [
        str(n) for n in range(60, 0, -1)
    ]
