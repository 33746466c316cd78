"""An operator corrects an invoice or a payment."""

from playwright.sync_api import expect

from tests.support.faults import Gate
from tests.support.payments import pay
from tests.support.world import text_of


def press(page, name):
    with page.expect_navigation():
        page.get_by_role("button", name=name).last.click()


def statuses_in(page, lab, tab, number):
    page.goto(f"{lab.url}/invoices")
    page.get_by_role("navigation", name="Status").get_by_role("link", name=tab, exact=True).click()
    return page.get_by_role("row", name=number).locator(".badge")


def test_the_invoices_of_a_mistaken_change_are_voided_or_credited(lab, console):
    tenant = lab.api.order(payment="online", package="basic")
    lab.api.reaches(tenant, "waiting")
    first = lab.api.tenant(tenant)["invoice"]
    refusal = lab.api.post(f"/api/invoices/{first}/void", json={"reason": "Too early"})
    assert refusal.status_code == 409 and "compensate that run" in refusal.text
    console.goto(f"{lab.url}/invoices/{first}")
    expect(console.get_by_role("button", name="Void invoice")).to_be_disabled()
    pay(lab, tenant)
    lab.api.reaches(tenant, "completed")
    for package in ("enterprise", "basic"):
        lab.api.does("change", tenant, package=package)
    _, mistaken, back = lab.sql("SELECT number, checkout_id::text FROM invoices ORDER BY number")
    heading = console.locator("main > .heading .badge")

    console.goto(f"{lab.url}/invoices/{mistaken['number']}")
    console.get_by_role("link", name="Void invoice").click()
    expect(console.get_by_role("dialog")).to_contain_text("no longer owes 11,040.00 SAR")
    press(console, "Void invoice")
    expect(console.locator("#reason-note")).to_have_text("Is required.")
    console.get_by_label("Reason").fill("Wrong package")
    press(console, "Void invoice")
    expect(heading).to_have_text("Void")
    late = pay(lab, tenant, message_id="late", checkout_id=mistaken["checkout_id"], amount="11040")
    assert late.json() == {"result": "refund_due"}
    expect(statuses_in(console, lab, "Void", mistaken["number"])).to_have_text(["Void", "Refund due"])

    def through_the_api(how):
        return lab.api.post(f"/api/invoices/{back['number']}/{how}", json={"reason": "No"}).status_code

    assert through_the_api("credit") == 409
    console.goto(f"{lab.url}/invoices/{back['number']}/void")
    pay(lab, tenant, message_id="back", checkout_id=back["checkout_id"], amount="1380")
    console.get_by_label("Reason").fill("Not paid yet, I think")
    press(console, "Void invoice")
    expect(console.locator("main")).to_contain_text("has been paid, so it cannot be voided")
    console.goto(f"{lab.url}/invoices/{back['number']}")
    console.get_by_role("link", name="Credit invoice").click()
    console.get_by_label("Reason").fill("Paid with the order")
    press(console, "Credit invoice")
    expect(heading).to_have_text("Refund due")
    assert [through_the_api(how) for how in ("credit", "void", "mark-paid", "mark-refunded")] == [409, 409, 409, 200]
    assert lab.api.get(f"/api/invoices/{back['number']}").json()["credit_note"].startswith("CN-")
    assert lab.api.get(f"/api/invoices/{first}").json()["status"] == "paid"
    entries = lab.sql("SELECT action, reason, tenant_id::text FROM audit WHERE action LIKE '%-invoice' ORDER BY id")
    assert [tuple(each.values()) for each in entries] == [
        ("void-invoice", "Wrong package", tenant["tenant_id"]),
        ("credit-invoice", "Paid with the order", tenant["tenant_id"]),
    ]

    console.get_by_role("link", name=tenant["subdomain"]).click()
    expect(console).to_have_url(f"{lab.url}/tenants/{tenant['subdomain']}")


def test_a_late_webhook_is_the_same_payment_and_a_real_second_one_is_refunded(lab, console):
    lab.inject("CreateRealm", Gate(), first=True)
    tenant = lab.api.order(payment="online")
    lab.api.reaches(tenant, "waiting")
    number = lab.api.tenant(tenant)["invoice"]
    lab.api.post(f"/api/invoices/{number}/mark-paid").raise_for_status()
    assert pay(lab, tenant, message_id="late").json() == {"result": "refund_due"}

    console.goto(f"{lab.url}/invoices/{number}")
    press(console, "That was the same payment")

    expect(console.locator(".heading .badge")).to_have_text("Paid")
    assert pay(lab, tenant, message_id="late").json() == {"result": "duplicate"}
    expect(statuses_in(console, lab, "Refunded", number)).to_have_count(0)
    assert [row["action"] for row in lab.sql("SELECT action FROM audit ORDER BY id")][-1] == "same-payment"

    pay(lab, tenant, message_id="second")
    for payment in lab.api.get(f"/api/invoices/{number}").json()["payments"]:
        assert lab.api.post(f"/api/invoices/{number}/payments/{payment['id']}/mark-same").status_code == 409
    console.goto(f"{lab.url}/invoices/{number}")
    expect(console.get_by_role("button", name="That was the same payment")).to_have_count(0)
    press(console, "Mark as refunded")

    expect(statuses_in(console, lab, "Refunded", number)).to_have_text(["Paid", "Refunded"])
    found = lab.sql("SELECT status FROM payments ORDER BY id")
    assert [row["status"] for row in found] == ["accepted", "duplicate", "refunded"]


def test_an_arabic_invoice_has_arabic_lines(lab, world):
    tenant = lab.api.order(payment="online", package="standard", language="ar")
    lab.api.reaches(tenant, "waiting")

    [mail] = world.mail_to(tenant["owner_email"])

    for body in (text_of(mail), mail.get_body(("html",)).get_content()):
        assert "رسوم التأسيس" in body and "باقة Standard" in body
        assert "Set-up fee" not in body and "package" not in body
