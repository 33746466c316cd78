"""A trial's reminder, end, conversion and extension, checked in Keycloak and in the mailbox."""

import asyncpg
import pytest
from playwright.sync_api import expect

from tests.support.background import sql
from tests.support.client import an_order
from tests.support.payments import pay
from tests.support.waiting import until
from tests.support.world import text_of
from tests.tenants.subscription.helpers import (
    age_suspension,
    catch_up,
    in_days,
    is_open,
    move_trial_end,
    status_of,
    subjects,
)

TRIAL = ('title = "Basic"', 'title = "Basic"\ntrial_days = 14\npayment_url = "https://pay.example.com/b/{checkout_id}"')
OFFBOARDS = ("[mail]", "[trials]\noffboard_after_days = 10\n[mail]")


@pytest.fixture
def lab(make_lab, blueprint_with):
    return make_lab(blueprint=blueprint_with(TRIAL, OFFBOARDS)).start_worker()


def test_a_trial_is_announced_ends_across_a_restart_and_is_converted_by_a_payment(lab, restart, world, console):
    tenant = lab.api.provision(package="basic", payment="online")
    database, link = lab.api.connection(tenant)["database_url"], f"https://pay.example.com/b/{tenant['checkout_id']}"
    assert in_days(13) < tenant["trial_ends_at"] < in_days(14)
    assert [status_of(tenant)[name] for name in ("status", "payment_url")] == ["ready", link]
    console.goto(f"{lab.url}/tenants/{tenant['subdomain']}")
    expect(console.locator("#next li")).to_contain_text(["is reminded", "is suspended", "offboarding begins"])
    assert lab.api.get("/api/tenants?trial_ends=soon").json()["items"] == []

    for _ in range(2):
        move_trial_end(lab, tenant, 2)
        assert is_open(lab, world, tenant)
    assert subjects(world, tenant, "trial") == ["Your trial of Example ERP ends soon"]
    assert link in text_of(world.mail_to(tenant["owner_email"])[-1])
    [event] = lab.sql("SELECT payload::text FROM outbox WHERE payload ->> 'type' = 'tenant.trial_ending'")
    assert in_days(2)[:10] in event["payload"]
    expect(console.locator("#next li")).to_have_count(2)
    console.goto(f"{lab.url}/tenants?trial_ends=soon")
    expect(console.locator("#list")).to_contain_text("Trial until")
    console.goto("about:blank")

    lab.stop_workers()
    move_trial_end(lab, tenant, -0.1)
    lab = restart(lab, TRIAL, OFFBOARDS)
    tenant = lab.api.tenant(tenant)
    assert not is_open(lab, world, tenant)
    with pytest.raises(asyncpg.PostgresError):
        sql(database, "SELECT 1")
    assert [status_of(tenant)[name] for name in ("status", "payment_url", "app_url")] == ["trial_ended", link, None]
    assert "will be closed" in text_of(world.mail_to(tenant["owner_email"])[-1])

    assert pay(lab, tenant).json() == {"result": "accepted"}

    assert is_open(lab, world, tenant) and sql(database, "SELECT FROM companies") == [{}]
    assert lab.api.tenant(tenant)["trial_ends_at"] is None
    assert [status_of(tenant)[name] for name in ("status", "payment_url")] == ["ready", None]
    assert len(subjects(world, tenant, "trial")) == 2


def test_an_operator_has_the_last_word(lab, world, console):
    tenant = lab.api.provision(trial_ends_at=in_days(30))
    move_trial_end(lab, tenant, -1)
    assert not is_open(lab, world, tenant)

    console.goto(f"{lab.url}/tenants/{tenant['subdomain']}")
    console.get_by_role("link", name="Extend the trial").click()
    console.get_by_label("Last day of the trial").fill("2999-01-31")
    console.get_by_role("button", name="Preview").click()
    console.get_by_role("button", name="Extend the trial").click()
    expect(console.locator("#billing")).to_contain_text("2999")
    assert is_open(lab, world, tenant)

    move_trial_end(lab, tenant, -1)
    assert not is_open(lab, world, tenant)
    lab.api.does("resume", tenant)
    move_trial_end(lab, tenant, -20)
    assert is_open(lab, world, tenant)
    expect(console.locator("#next")).to_contain_text("does not suspend it again")

    lab.api.does("suspend", tenant)
    lab.api.does("extend-trial", tenant, trial_ends_at=in_days(1))
    catch_up(lab)
    assert "closed" not in status_of(tenant)["message"]
    move_trial_end(lab, tenant, -1)
    catch_up(lab)
    assert "suspended again" in lab.api.post(f"/api/tenants/{tenant['subdomain']}/resume?dry_run=true").text
    assert pay(lab, tenant).json() == {"result": "accepted"}
    assert not is_open(lab, world, tenant)
    assert status_of(tenant)["status"] == "suspended"


def test_offboarding_waits_for_approval_is_called_off_by_an_extension_and_voids_the_invoice(
    make_lab, blueprint_with, world, tmp_path
):
    settings = {"require_approval": "offboard,suspend", "backup_url": tmp_path.as_uri()}
    lab = make_lab(blueprint=blueprint_with(TRIAL, OFFBOARDS), **settings).start_worker()
    tenant = lab.api.provision(package="basic")

    def approve_offboarding():
        lab.sql("UPDATE audit SET at = at - interval '20 days'")
        move_trial_end(lab, tenant, -11)
        assert not is_open(lab, world, tenant)
        assert lab.api.get("/api/approvals?status=pending").json()["items"] == []  # The owner has only just been told.
        age_suspension(lab, 10.5)
        [asked] = until(lambda: lab.api.get("/api/approvals?status=pending").json()["items"])
        assert (asked["operation"], lab.api.tenant(tenant)["stage"]) == ("offboard", "suspended")
        return lab.api.reaches(lab.api.post(f"/api/approvals/{asked['id']}/approve").json()["run_id"], "waiting")

    called_off = approve_offboarding()
    assert status_of(tenant)["status"] == "trial_ended"
    lab.api.does("extend-trial", tenant, trial_ends_at=in_days(9))
    assert is_open(lab, world, tenant)
    assert lab.api.run(called_off)["status"] == "compensated"

    lab.api.reaches(lab.api.act(approve_offboarding(), "signals/delete-now"), "completed")
    catch_up(lab)
    assert not world.has_realm(tenant["subdomain"])
    assert lab.api.get(f"/api/tenants/{tenant['subdomain']}/backups").json()["items"][0]["kind"] == "before_deletion"
    assert lab.api.get(f"/api/invoices/{tenant['invoice']}").json()["status"] == "void"
    assert status_of(tenant)["status"] == "closed"
    assert pay(lab, tenant).json() == {"result": "refund_due"}


def test_a_change_of_package_during_a_trial_replaces_the_invoice(lab, world):
    tenant = lab.api.provision(package="basic", payment="online")

    lab.api.does("change", tenant, package="standard")

    shown = status_of(tenant)
    assert (shown["amount_due"], subjects(world, tenant, "Invoice")) == ("4,715.00 SAR", [])
    assert pay(lab, tenant).json() == {"result": "refund_due"}
    assert lab.api.tenant(tenant)["trial_ends_at"]
    paid = pay(lab, tenant, message_id="msg_2", checkout_id=shown["payment_url"].rpartition("/")[2], amount="4715.00")
    assert (paid.json(), lab.api.tenant(tenant)["trial_ends_at"]) == ({"result": "accepted"}, None)


def test_an_order_can_name_its_trials_end_or_have_none(make_lab, blueprint_with):
    api = make_lab(blueprint=blueprint_with(TRIAL)).api
    named = an_order(package="basic", trial_ends_at="2999-01-31")

    ends = [api.post("/api/tenants", json=named).json()["trial_ends_at"] for _ in range(2)]

    assert ends == ["2999-01-31T23:59:59Z"] * 2
    assert "End of the trial" in api.post("/api/tenants", json=named | {"trial_ends_at": "2998-01-01"}).text
    assert api.order(package="basic", trial_ends_at="None")["trial_ends_at"] is None
    assert api.order(package="standard")["trial_ends_at"] is None
    assert [each["subdomain"] for each in api.get("/api/tenants?trial_ends=any").json()["items"]] == [
        named["subdomain"]
    ]
