"""The events are signed by Stripe's own library. Stripe itself is not run."""

import pytest
from playwright.sync_api import expect

from tests.support.faults import Fails
from tests.support.stripe_events import COMPLETED, LATER, SECRET
from tests.support.stripe_events import send_checkout as send


@pytest.fixture
def lab(make_lab):
    lab = make_lab(stripe_webhook_secret=SECRET)
    lab.inject("CreateRealm", Fails(), first=True)  # reaching it is proof enough
    return lab.start_worker()


def test_only_a_paid_session_of_the_right_amount_pays_and_only_once(lab):
    tenant = lab.api.order(payment="online")
    lab.api.reaches(tenant, "waiting")
    assert [send(lab, tenant, secret="whsec_other"), send(lab, tenant, age=600)] == [401, 401]
    assert {
        send(lab, tenant, payment_status="unpaid"),
        send(lab, tenant, "checkout.session.async_payment_failed"),
        send(lab, tenant, "invoice.paid"),
        send(lab, tenant, payment_status="no_payment_required", amount_total=None, currency=None),
        *(send(lab, tenant, client_reference_id=other) for other in (None, "cart-7", tenant["tenant_id"])),
    } == {"ignored"}
    assert [send(lab, tenant, id="cs_cheap", amount_total=100) for _ in range(2)] == ["refund_due"] * 2
    assert lab.api.run(tenant)["status"] == "waiting"

    assert [send(lab, tenant, event) for event in (LATER, COMPLETED, LATER)] == ["accepted", "duplicate", "duplicate"]

    assert "The disk is full" in lab.api.reaches(tenant, "failed")["error"]
    kept = lab.sql("SELECT status, amount::int FROM payments WHERE status <> 'refused' ORDER BY id")
    assert kept == [{"status": "refund_due", "amount": 1}, {"status": "accepted", "amount": 575}]
    marked = lab.api.post(f"/api/invoices/{lab.api.tenant(tenant)['invoice']}/mark-refunded")
    assert marked.json()["status"] == "paid"


@pytest.mark.parametrize(("currency", "minor"), [("JPY", 575), ("ISK", 57500), ("KWD", 575000)])
def test_stripes_minor_units(make_lab, blueprint_with, currency, minor):
    lab = make_lab(stripe_webhook_secret=SECRET, blueprint=blueprint_with(('"SAR"', f'"{currency}"')))

    assert send(lab, lab.api.order(payment="online"), amount_total=minor, currency=currency.lower()) == "accepted"


def test_an_offline_invoice_is_marked_as_paid_and_its_refund_as_made(lab, console):
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")
    path = f"/invoices/{lab.api.tenant(tenant)['invoice']}"
    console.goto(lab.url + path)
    console.get_by_label("Reference").fill("Transfer 42")
    console.get_by_role("button", name="Mark as paid").click()
    expect(console.locator(".heading .badge")).to_have_text("Paid")
    assert [lab.api.post(f"/api{path}/{how}").status_code for how in ("mark-paid", "mark-refunded")] == [409, 409]

    lab.api.reaches(lab.api.act(tenant, "compensate"), "compensated")
    console.reload()
    console.get_by_role("button", name="Mark as refunded").click()

    expect(console.locator(".heading .badge")).to_have_text("Refunded")
    assert lab.sql("SELECT action, reason FROM audit WHERE action IN ('payment', 'refund') ORDER BY id") == [
        {"action": "payment", "reason": "Transfer 42"},
        {"action": "refund", "reason": ""},
    ]
