"""Operations that need a second person. Each test looks in the real systems for what has and has not happened."""

import httpx
import pytest
from playwright.sync_api import expect

from app.settings import ConfigError
from tests.support.client import Client
from tests.support.products import Product
from tests.support.stack import tenantry
from tests.support.waiting import until


@pytest.fixture
def product(tmp_path):
    return Product(tmp_path / "product", '[realm]\nroles = ["sales"]')


def decide(api, asked, verb, expect, **body):
    reply = api.post(f"/api/approvals/{asked['approval_id']}/{verb}", json=body)
    assert reply.status_code == expect, reply.text
    return reply.json()


def status_of(api, asked):
    return api.get(f"/api/approvals/{asked['approval_id']}").json()["status"]


def token_of(lab, page):
    page.goto(f"{lab.url}/tokens")
    page.get_by_label("Name").fill("script")
    page.get_by_role("checkbox", name="admin").check()
    page.get_by_role("button", name="Create token").click()
    return Client(lab.url, page.locator("#new-token").inner_text())


def test_two_people_offboard_and_delete_a_tenant(deploy, product, world, page, new_context):
    lab = deploy(product, require_approval="offboard, delete-now", alert_email="on-call@example.com")
    tenant, nora, sami = lab.api.provision(), page, new_context().new_page()
    name = tenant["subdomain"]
    nora.context.add_cookies([lab.session_cookie("admin")])
    sami.context.add_cookies([lab.session_cookie("admin", name="sami")])
    noras_token = token_of(lab, nora)

    nora.goto(f"{lab.url}/tenants/{name}/offboard")
    expect(nora.locator("#second-person")).to_be_visible()
    shown = nora.locator("#removed").inner_text()
    nora.get_by_label("to confirm").fill(name)
    nora.get_by_label("Reason").fill("They <cancelled>")
    nora.get_by_role("button", name="Offboard").click()
    expect(nora.get_by_role("button", name="Approve")).to_be_disabled()
    asked = {"approval_id": nora.url.rpartition("/")[2]}
    assert "second person" in decide(noras_token, asked, "approve", 403)["detail"]
    assert (world.get(name)["enabled"], lab.api.tenant(tenant)["stage"]) == (True, "active")
    until(lambda: [each for each in world.mail_to("on-call@example.com") if f"Offboard {name}" in each["subject"]])

    sami.goto(lab.url)
    sami.locator("#attention").get_by_role("link", name="Review").click()
    expect(sami.locator("#heading")).to_contain_text("They <cancelled>")
    assert sami.locator("#removed").inner_text() == shown
    sami.get_by_role("button", name="Approve and start").click()
    expect(nora.locator("#state")).to_contain_text("sami approved it")
    run = lab.api.reaches(lab.api.tenant(tenant), "waiting")
    assert world.get(name)["enabled"] is False
    assert "approved already" in decide(lab.api, asked, "approve", 409)["detail"]

    early = noras_token.act(run, "signals/delete-now")
    nora.goto(f"{lab.url}/approvals/{early['approval_id']}")
    expect(nora.get_by_role("button", name="Approve")).to_be_disabled()
    assert world.has_realm(name)
    lab.api.reaches(decide(lab.api, early, "approve", 202)["run_id"], "completed")
    assert not world.has_realm(name)
    entries = [(each["action"], each["actor"]) for each in lab.api.get(f"/api/audit?tenant={name}").json()["items"]]
    assert {("approval-requested", "nora"), ("approval-approved", "sami"), ("offboard-tenant", "nora")} <= set(entries)


def test_a_request_is_rejected_or_lapses_when_its_plan_changes_or_a_day_passes(deploy, product, world):
    lab = deploy(product, require_approval="repair,suspend")
    asker, other, tenant = lab.client("operator"), lab.client("operator", "viewer"), lab.api.provision()
    name = tenant["subdomain"]
    assert asker.post(f"/api/tenants/{name}/suspend?dry_run=true").json()["needs_approval"] is True

    rejected = asker.start(tenant, "suspend")
    assert asker.start(tenant, "suspend") == rejected
    decide(lab.client("onboarding"), rejected, "approve", 403)
    decide(lab.client("approver"), rejected, "reject", 403)
    assert decide(other, rejected, "reject", 200, reason="They have paid")["note"] == "They have paid"
    decide(lab.api, rejected, "approve", 409)

    old = asker.start(tenant, "suspend")
    lab.sql("UPDATE approvals SET created_at = created_at - interval '25 hours'")
    assert "within a day" in decide(other, old, "approve", 409)["detail"]

    world.send("DELETE", name, "roles/sales")
    repair, of_an_admin = asker.start(tenant, "repair"), lab.api.start(tenant, "repair", restore_access=True)
    decide(other, of_an_admin, "approve", 403)
    world.send("PUT", name, body={"enabled": False})
    assert "has changed" in decide(other, repair, "approve", 409)["detail"]
    assert (status_of(other, repair), world.keycloak.get(f"realms/{name}/roles/sales").status_code) == ("lapsed", 404)

    lab.api.does("change", tenant, company_name_en="Another")
    until(lambda: status_of(other, of_an_admin) == "lapsed")
    assert other.get("/api/approvals?status=pending").json()["items"] == []
    assert lab.sql("SELECT FROM approvals WHERE input IS NOT NULL") == []


def test_bulk_actions_roll_outs_and_erasures_obey_it(deploy, product, world, tmp_path):
    settings = {"require_approval": "suspend,roll-out,erase-backups", "backup_url": tmp_path.as_uri()}
    tenant = deploy(product, **settings).api.provision()
    lab = deploy(product.replace("blueprint.toml", '["sales"]', '["sales", "auditor"]'), **settings)
    name, browser = tenant["subdomain"], lab.browser("operator")

    roll_out = lab.client("operator").start_roll_out()
    assert "auditor" in browser.get(f"/approvals/{roll_out['approval_id']}").text
    assert (lab.sql("SELECT FROM batches"), world.keycloak.get(f"realms/{name}/roles/auditor").status_code) == ([], 404)
    assert decide(lab.api, roll_out, "approve", 202)["batch_id"]
    lab.settle()
    assert world.get(name, "roles/auditor")

    form = {"csrf": browser.csrf, "run": lab.api.tenant(tenant)["run_id"], "reason": "An audit"}
    bulk = {"approval_id": browser.post("/bulk/tenants/suspend", data=form).headers["location"].rpartition("/")[2]}
    assert world.get(name)["enabled"]
    decide(lab.api, bulk, "approve", 202)
    until(lambda: world.get(name)["enabled"] is False)
    lab.settle()

    lab.api.delete(tenant)
    erasure = lab.api.request("DELETE", f"/api/tenants/{name}/backups", json={"confirm": name}).json()
    assert list((tmp_path / tenant["tenant_id"]).iterdir())
    decide(lab.client("admin"), erasure, "approve", 202)
    assert list((tmp_path / tenant["tenant_id"]).iterdir()) == []


def test_a_token_from_the_command_line_has_an_owner_shows_its_use_and_expires(deploy, product):
    lab = deploy(product, require_approval="suspend")
    tenant, options = lab.api.provision(), ("--role", "operator", "--expires-in-days", "30", "--owner", "Nora")
    api = Client(lab.url, tenantry("create-token", "deploy", *options, env=lab.env).stdout.strip())
    last_used = "SELECT last_used_at FROM api_tokens WHERE name = 'deploy'"
    assert lab.sql(last_used) == [{"last_used_at": None}]

    asked, nora = api.start(tenant, "suspend"), lab.browser("admin")
    assert nora.post(f"/approvals/{asked['approval_id']}/approve", data={"csrf": nora.csrf}).status_code == 403
    assert lab.sql(last_used)[0]["last_used_at"]

    lab.sql("UPDATE api_tokens SET expires_at = expires_at - interval '30 days'")
    assert api.get("/api/tenants").status_code == httpx.codes.UNAUTHORIZED
    assert "Expired" in nora.get("/tokens").text
    assert "'root' is not one of" in tenantry("create-token", "x", "--role", "root", env=lab.env).stderr


def test_a_misspelt_operation_is_refused_at_the_start(make_lab):
    with pytest.raises(ConfigError, match=r"no operation ofboard\. There are: .*offboard"):
        make_lab(require_approval="ofboard")
