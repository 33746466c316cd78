import asyncpg
import pytest
from playwright.sync_api import expect

from app.database.connect import dsn
from tests.support.background import sql
from tests.support.faults import Gate


def offboard(lab, tenant):
    return lab.api.post(f"/api/tenants/{tenant['subdomain']}/offboard").raise_for_status().json()


def test_it_is_shut_out_at_once_restored_by_an_undo_and_then_really_deleted(lab, world, acme, console):
    before = world.everything_shared()
    tenant = lab.api.provision(owner_email=acme["owner_email"], package="basic")
    name, whole = tenant["subdomain"], world.shape_of(tenant)
    as_tenant = dsn(lab.tenantry.services.erp_login(name, tenant["tenant_id"]).url)

    run = lab.api.reaches(offboard(lab, tenant), "waiting")
    assert world.get(name)["enabled"] is False
    with pytest.raises(asyncpg.InvalidAuthorizationSpecificationError):
        sql(as_tenant, "SELECT 1")
    lab.client("operator").act(run, "signals/delete-now", 403)
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")
    assert (world.shape_of(tenant), sql(as_tenant, "SELECT FROM companies")) == (whole, [{}])

    console.goto(f"{lab.url}/tenants/{name}")
    for button in ("Offboard", "Delete now"):
        console.get_by_role("link", name=button, exact=True).click()
        if button == "Offboard":
            expect(console.locator("#removed")).to_contain_text(f"Database {tenant['database']}")
            expect(console.locator("#kept")).to_contain_text("Another tenant shares it.")
        console.get_by_label("to confirm").fill(name)
        console.get_by_role("button", name=button).click()

    expect(console.locator("#heading .badge")).to_have_text("Deleted")
    assert world.everything_shared() == before
    assert lab.sql("SELECT number, voided_at FROM invoices") == [{"number": tenant["invoice"], "voided_at": None}]
    assert lab.sql("SELECT FROM subscriptions WHERE cancelled_at IS NULL") == []
    lab.api.order(subdomain=name, payment="online")


def test_the_grace_period_ends_by_itself_and_then_there_is_no_way_back(make_lab, blueprint_with, world):
    lab = make_lab(blueprint=blueprint_with(("offboarding_grace_days = 30", "offboarding_grace_days = 0.000002")))
    gate = lab.inject("offboard-tenant/DropDatabase", Gate(), first=True)
    tenant = lab.start_worker().api.provision()

    run = offboard(lab, tenant)

    assert gate.reached.wait(60)
    assert (world.has_realm(tenant["subdomain"]), lab.api.tenant(tenant)["stage"]) == (False, "offboarding")
    assert "no longer be undone" in lab.api.act(run, "compensate", 409)["detail"]
    gate.opened.set()
    lab.api.reaches(run, "completed")
    assert (world.has_database(tenant["database"]), lab.api.tenant(tenant)["stage"]) == (False, "deleted")
    assert world.user("business-owners", tenant["owner_email"]) is None
