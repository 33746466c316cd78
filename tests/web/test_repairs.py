"""An operator's work, in Chromium."""

from datetime import timedelta

from playwright.sync_api import expect

from app.saga.definition import Retry
from app.saga.errors import Transient
from tests.support.client import unique
from tests.support.faults import Fails, toy_saga, toy_step


def test_an_erp_failure_its_cause_the_retrigger_and_success(lab, world, console):
    name = unique()
    database = f"erp_{name.replace('-', '_')}"
    world.sql(f"CREATE DATABASE {database}")
    console.goto(f"{lab.url}/tenants/{lab.api.order(subdomain=name)['subdomain']}")
    expect(console.locator("#says")).to_contain_text(f"A database named {database} already exists")
    expect(console.locator(".nested .step.failed")).to_contain_text("Create the database")
    console.reload()
    expect(console.locator(".nested .step.failed")).to_be_in_viewport()
    expect(console.locator("#timeline details[open] > summary .title")).to_have_text(["ERP"])
    console.evaluate("window.notReloaded = true")

    world.sql(f"DROP DATABASE {database}")
    console.get_by_label("Reason").fill("Dropped the stray database")
    console.get_by_role("button", name="Re-trigger the ERP").dblclick()

    expect(console.locator("#heading .badge")).to_have_text("Active")
    assert console.evaluate("window.notReloaded")
    assert lab.sql("SELECT actor, reason FROM audit WHERE action = 'retry-erp'") == [
        {"actor": "nora", "reason": "Dropped the stray database"}
    ]


def test_a_compensation_from_preview_to_end(lab, world, console, acme):
    lab.inject("Completed", Fails())
    tenant = lab.api.order(owner_email=acme["owner_email"])
    console.goto(f"{lab.url}/runs/{lab.api.reaches(tenant, 'failed')['id']}")

    console.get_by_role("link", name="Compensate").click()
    expect(console.locator("#removed")).to_contain_text(f"Database {tenant['database']}")
    expect(console.locator("#kept")).to_contain_text("Another tenant shares it.")
    expect(console.locator("#irreversible")).to_contain_text("Welcome to Example ERP")
    console.get_by_label("to confirm").fill("something else")
    console.get_by_role("button", name="Compensate").click()
    expect(console.locator("#confirm-note")).to_contain_text(f"Type “{tenant['subdomain']}”")
    assert lab.api.run(tenant)["status"] == "failed"
    console.get_by_label("to confirm").fill(tenant["subdomain"])
    console.get_by_role("button", name="Compensate").click()

    expect(console.get_by_role("heading", name="Undone")).to_be_visible()
    assert (world.has_realm(tenant["subdomain"]), world.has_database(tenant["database"])) == (False, False)


def test_marking_as_paid(lab, console):
    tenant = lab.api.order(payment="online")
    console.goto(f"{lab.url}/tenants/{tenant['subdomain']}")

    console.get_by_role("link", name="Mark as paid").click()
    expect(console.get_by_role("dialog").get_by_text("575.00 SAR")).to_be_visible()
    console.get_by_role("button", name="Mark as paid").click()

    expect(console.locator("#heading .badge")).to_have_text("Active")
    console.get_by_role("link", name="INV-").click()
    expect(console.locator(".heading .badge")).to_have_text("Paid")
    expect(console.get_by_text("Reported by nora")).to_be_visible()


def test_a_backoff_shows_its_attempt_its_cause_and_the_time_to_the_next(lab, console):
    slow = Retry(first_delay=timedelta(hours=2), longest_delay=timedelta(hours=2))
    run = lab.start(toy_saga(toy_step("A", Fails(Transient("The line is busy."), times=1), retry=slow)))
    console.goto(f"{lab.url}/runs/{run}")

    expect(console.locator(".step-note")).to_contain_text("Attempt 1 of 6 failed: The line is busy. Next in 1 h")
    console.get_by_role("button", name="Retry now").click()

    expect(console.locator("#meter")).to_have_text("100%")
