import re
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.faults import Gate
from tests.support.payments import notify, pay
from tests.support.waiting import until
from tests.support.world import text_of


@pytest.fixture
def realm_gate(lab):
    """Stops a run that has been paid for just before its realm."""
    return lab.inject("CreateRealm", Gate(), first=True)


def waiting(lab):
    tenant = lab.api.order(payment="online", package="standard")
    lab.api.reaches(tenant, "waiting")
    return lab.api.tenant(tenant)


def test_the_run_waits_after_the_invoice_mail_and_a_webhook_resumes_it_once(lab, world, realm_gate):
    tenant = waiting(lab)
    [mail] = world.mail_to(tenant["owner_email"])
    assert all(
        part in text_of(mail) for part in (tenant["invoice"], "4,715.00 SAR", f"/checkout/{tenant['checkout_id']}")
    )
    assert not world.has_realm(tenant["subdomain"])

    results = [pay(lab, tenant, amount=amount).json()["result"] for amount in (4715, "4715.00")]

    assert results == ["accepted", "duplicate"]
    assert realm_gate.reached.wait(60)
    assert "paid already" in lab.api.act(tenant, "signals/payment", 409)["detail"]
    assert lab.sql("SELECT status FROM payments") == [{"status": "accepted"}]


def test_a_wrong_signature_or_amount_is_refused_and_shown(lab, console):
    tenant = waiting(lab)

    replies = [
        pay(lab, tenant, secret="whsec_" + "b" * 32),
        pay(lab, tenant, at=datetime.now(UTC) - timedelta(hours=1)),
        pay(lab, tenant, amount="47.15"),
        pay(lab, tenant, currency="USD"),
        pay(lab, tenant, amount="NaN"),
        pay(lab, tenant, checkout_id=tenant["tenant_id"]),
    ]

    assert [reply.status_code for reply in replies] == [401, 401, 422, 422, 422, 404]
    assert lab.api.run(tenant)["status"] == "waiting"
    console.goto(f"{lab.url}/runs/{tenant['run_id']}")
    shown = console.locator("#says").inner_text()
    assert "signature was wrong or too old. (2 times)" in shown
    assert "The payment was 47.15 SAR, but 4,715.00 SAR is due." in shown


def test_a_payment_that_comes_before_the_wait_counts(lab, realm_gate):
    early = lab.inject("CreateBusinessOwner", Gate())
    tenant = lab.api.order(payment="online")

    assert pay(lab, tenant).json() == {"result": "accepted"}
    early.opened.set()

    assert realm_gate.reached.wait(60)


def test_unpaid_in_time_the_run_is_undone_and_a_late_payment_is_flagged(make_lab, blueprint_with):
    lab = make_lab(blueprint=blueprint_with(("pay_within_days = 14", "pay_within_days = 0.000002"))).start_worker()
    tenant = lab.api.order(payment="online")
    assert lab.api.reaches(tenant, "compensated")["error"] == "The wait for payment timed out."

    assert pay(lab, tenant).json() == {"result": "refund_due"}

    assert lab.api.run(tenant)["status"] == "compensated"
    assert lab.sql("SELECT status, amount FROM payments") == [{"status": "refund_due", "amount": 575}]


def test_a_payment_during_a_pause_is_used_after_it(lab, realm_gate):
    tenant = waiting(lab)
    lab.api.act(tenant, "pause")

    pay(lab, tenant)

    assert lab.api.run(tenant)["status"] == "paused"
    lab.api.act(tenant, "resume")
    until(realm_gate.reached.is_set)


def test_only_a_payment_pays(lab, world, realm_gate):
    tenant = waiting(lab)

    replies = [
        *(pay(lab, tenant, event) for event in ("payment.failed", "payment.refunded", "checkout.created")),
        pay(lab, tenant, None, status="FAILED"),
        pay(lab, tenant, "payment.failed", amount=None),
        notify(lab, {"type": "customer.updated", "data": {"id": "cus_1"}}),
        notify(lab, {"type": "ping", "data": None}),
    ]

    assert {(reply.status_code, reply.json()["result"]) for reply in replies} == {(200, "ignored")}
    assert (lab.api.run(tenant)["status"], realm_gate.done) == ("waiting", 0)
    shown = lab.browser("viewer").get(f"/runs/{tenant['run_id']}").text
    assert "reported “payment.failed”, which pays nothing. (2 times)" in shown
    assert pay(lab, tenant, None).json() == {"result": "accepted"}
    assert realm_gate.reached.wait(60)


def test_a_second_payment_is_kept_and_shown_for_a_refund(lab, realm_gate):
    tenant = waiting(lab)

    results = [pay(lab, tenant, message_id=each).json()["result"] for each in ("a", "b", "b", "c", "a")]

    assert results == ["accepted", "refund_due", "duplicate", "refund_due", "duplicate"]
    viewer = lab.browser("viewer")
    assert tenant["invoice"] in viewer.get("/invoices?status=refund_due").text
    assert viewer.get(f"/invoices/{tenant['invoice']}").text.count("A second payment") == 2
    lab.api.act(tenant, "compensate")
    realm_gate.opened.set()
    lab.api.reaches(tenant, "compensated")
    assert lab.sql("SELECT status FROM payments") == [{"status": "refund_due"}] * 3


def test_an_order_that_is_paid_after_a_bulk_preview_is_left(lab, realm_gate):
    paid, unpaid, page = waiting(lab), waiting(lab), lab.browser("operator")
    preview = page.get("/bulk/compensate?all=1&status=waiting").text
    form = {"confirm": ["compensate 2"]}
    for name, value in re.findall(r'type="hidden" name="([^"]+)" value="([^"]*)"', preview):
        form.setdefault(name, []).append(value)
    pay(lab, paid)

    batch = page.post("/bulk/compensate", data=form).headers["location"]

    lab.api.reaches(unpaid, "compensated")
    until(lambda: "it has changed since the preview. The last action on it was “Mark as paid”" in page.get(batch).text)
    assert lab.sql("SELECT status FROM payments") == [{"status": "accepted"}]
    assert lab.api.run(paid)["status"] == "running"


def test_marking_a_refund_leaves_a_payment_that_came_after_the_page_was_loaded(lab, realm_gate, page):
    tenant = waiting(lab)
    path = f"/invoices/{tenant['invoice']}"

    def statuses():
        return {row["reference"]: row["status"] for row in lab.sql("SELECT reference, status FROM payments")}

    for name in ("first", "shown"):
        pay(lab, tenant, message_id=name)
    page.context.add_cookies([lab.session_cookie("operator")])
    page.goto(lab.url + path)
    pay(lab, tenant, message_id="late")
    with page.expect_navigation():
        page.get_by_role("button", name="Mark as refunded").click()

    assert statuses() == {"first": "accepted", "shown": "refunded", "late": "refund_due"}
    assert "Another payment is still due a refund." in page.locator("body").inner_text()

    for name in ("fourth", "fifth"):
        pay(lab, tenant, message_id=name)
    ids = {each["reference"]: each["id"] for each in lab.api.get(f"/api{path}").json()["payments"]}
    named = [ids["fourth"], ids["fourth"], ids["first"], 10**30]
    replies = [lab.api.post(f"/api{path}/payments/{each}/mark-refunded").status_code for each in named]
    assert replies == [200, 409, 409, 404]
    assert [name for name, status in sorted(statuses().items()) if status == "refund_due"] == ["fifth", "late"]
    assert lab.api.post(f"/api{path}/mark-refunded").json()["status"] == "paid"
    assert "refund_due" not in statuses().values()
