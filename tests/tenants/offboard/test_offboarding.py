import asyncpg
import pytest
from playwright.sync_api import expect

from app.database.connect import dsn
from tests.support.background import sql
from tests.support.brokers import Service
from tests.support.client import an_address, unique
from tests.support.faults import Fails, Gate
from tests.support.payments import pay
from tests.support.receiver import receiver
from tests.support.world import OWNERS


def test_it_is_shut_out_at_once_restored_by_an_undo_and_then_really_deleted(lab, world, acme, console):
    before = world.everything_shared()
    tenant = lab.api.provision(owner_email=acme["owner_email"], package="basic")
    name, whole = tenant["subdomain"], world.shape_of(tenant)
    as_tenant = dsn(lab.tenantry.services.erp_login(name, tenant["tenant_id"]).url)

    run = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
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

    run = lab.api.start(tenant, "offboard")

    assert gate.reached.wait(60)
    assert (world.has_realm(tenant["subdomain"]), lab.api.tenant(tenant)["stage"]) == (False, "offboarding")
    assert "no longer be undone" in lab.api.act(run, "compensate", 409)["detail"]
    gate.opened.set()
    lab.api.reaches(run, "completed")
    assert (world.has_database(tenant["database"]), lab.api.tenant(tenant)["stage"]) == (False, "deleted")
    assert world.user("business-owners", tenant["owner_email"]) is None


def test_what_has_lost_its_mark_or_its_name_is_found_and_deleted(lab, world):
    before = world.everything_shared()
    tenant = lab.api.provision()
    name, database, moved = tenant["subdomain"], tenant["database"], unique()
    [broker] = world.get(OWNERS, "clients", clientId=f"{name}-broker")
    world.change(OWNERS, f"clients/{broker['id']}", clientId=moved, attributes={"tenantry.owner": ""})
    world.change(OWNERS, f"groups/{world.group(OWNERS, name)['id']}", name=moved, attributes={})
    world.change(OWNERS, f"users/{world.user(OWNERS, tenant['owner_email'])['id']}", email=an_address(), attributes={})
    world.send("PUT", name, body={"attributes": {"another.tool": "1"}})
    world.send("PUT", name, body={"realm": moved})
    world.sql(f"COMMENT ON ROLE {database} IS NULL")
    for kind in ("DATABASE", "ROLE"):
        world.sql(f"ALTER {kind} {database} RENAME TO {database}_2")

    run = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
    assert world.get(moved)["enabled"] is False
    lab.api.reaches(lab.api.act(run, "signals/delete-now"), "completed")

    assert (lab.api.tenant(tenant)["stage"], lab.sql("SELECT FROM inventory")) == ("deleted", [])
    assert world.everything_shared() == before


def test_what_was_restored_from_a_backup_stops_it_until_it_is_known_whose_that_is(lab, world):
    tenant = lab.api.provision()
    name, database = tenant["subdomain"], tenant["database"]
    exported = {key: world.get(name)[key] for key in ("id", "realm", "enabled", "attributes")}
    world.send("DELETE", name)
    world.send("POST", "", body=exported)
    for statement in (
        "DROP DATABASE {} WITH (FORCE)",
        "DROP ROLE {}",
        "CREATE ROLE {} LOGIN",
        "CREATE DATABASE {0} OWNER {0}",
    ):
        world.sql(statement.format(database))

    assert lab.api.get(f"/api/tenants/{name}/drift").status_code == 503
    run = lab.api.reaches(lab.api.start(tenant, "offboard"), "failed")
    assert ("has no rights in realm" in run["error"], f"client {name}-realm" in run["remedy"]) == (True, True)

    world.give_tenantry_rights_in(name)
    assert f"COMMENT ON ROLE {database}" in lab.api.reaches(lab.api.act(run, "retry"), "failed")["remedy"]

    world.sql(f"COMMENT ON ROLE {database} IS 'tenantry.owner={tenant['tenant_id']}'")
    world.sql(f"GRANT {database} TO lab WITH ADMIN OPTION")
    lab.api.reaches(lab.api.act(run, "retry"), "waiting")
    lab.api.reaches(lab.api.act(run, "signals/delete-now"), "completed")
    assert (world.has_realm(name), world.has_database(database)) == (False, False)


def test_the_blueprints_own_steps_are_previewed_and_undone(make_lab, blueprint_with, restart):
    topic = "orchestrator.provision-tenant.Crm"
    with receiver(answer=lambda path: {"id": 7}) as dns:
        steps = f"""
            [[steps]]
            after = "CreateRealm"
            stepName = "Dns"
            kind = "http"
            do = {{ url = "{dns.url}/records" }}
            undo = {{ method = "DELETE", url = "{dns.url}/records/${{steps.Dns.id}}" }}
            [[steps]]
            after = "Dns"
            stepName = "Crm"
        """
        lab = make_lab(blueprint=blueprint_with(("# [[steps]]", steps))).start_worker()
        with Service(lab.settings.redis_url, f"{topic}.do", f"{topic}.undo") as crm:
            tenant = lab.api.order()
            crm.reply(crm.hears(f"{topic}.do"))
            lab.api.reaches(tenant, "completed")
            lab = restart(lab)  # they are out of the blueprint again
            assert lab.api.drift(tenant) == []

            plan = lab.api.get(f"/api/tenants/{tenant['subdomain']}/offboarding-plan").json()
            assert f"The effect of POST {dns.url}/records" in [line["what"] for line in plan["remove"]]
            run = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
            lab.api.act(run, "signals/delete-now")
            undo = crm.hears(f"{topic}.undo")
            assert (undo["headers"]["flowId"], lab.api.tenant(tenant)["stage"]) == (tenant["run_id"], "offboarding")
            crm.reply(undo)
            lab.api.reaches(run, "completed")

    assert [call[:2] for call in dns.calls] == [("POST", "/records"), ("DELETE", "/records/7")]


def test_an_undo_leaves_shut_what_was_shut_before(lab, world):
    tenant = lab.api.provision()
    world.send("PUT", tenant["subdomain"], body={"enabled": False})
    world.sql(f"ALTER ROLE {tenant['database']} NOLOGIN")

    run = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
    lab.api.reaches(lab.api.act(run, "compensate"), "compensated")

    assert world.get(tenant["subdomain"])["enabled"] is False
    assert world.sql("SELECT FROM pg_roles WHERE rolname = $1 AND rolcanlogin", tenant["database"]) == []


def test_only_an_admin_calls_it_off_and_an_abandoned_one_can_be_undone_or_finished(lab, world):
    tenant, operator, page = lab.api.provision(), lab.client("operator"), lab.browser("operator")
    name = tenant["subdomain"]
    first = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")

    for action in ("compensate", "abandon", "pause"):
        assert operator.act(first, action, 403)["detail"] == "This needs the role admin."
    form = {"csrf": page.csrf, "run": first["id"]}
    assert page.post("/bulk/compensate", data=form | {"confirm": "compensate 1"}).status_code == 403
    assert page.post(f"/runs/{first['id']}/actions/compensate", data=form | {"confirm": name}).status_code == 403
    assert "Nothing. This needs the role admin." in page.get("/bulk/compensate?all=1&status=waiting").text
    assert "The offboarding is called off." in lab.browser("admin").get("/bulk/compensate?all=1&status=waiting").text

    lab.api.act(first, "abandon")
    assert "being offboarded" in lab.api.start(tenant, "repair", 409)["detail"]
    assert lab.api.get(f"/api/tenants/{name}/drift").status_code == 409
    lab.api.reaches(lab.api.act(first, "compensate"), "compensated")
    assert (lab.api.tenant(tenant)["stage"], world.get(name)["enabled"]) == ("active", True)

    second = lab.api.act(lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting"), "abandon")
    third = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
    assert "A later run" in lab.api.act(second, "compensate", 409)["detail"]
    lab.api.reaches(lab.api.act(third, "compensate"), "compensated")
    assert lab.api.drift(tenant) == []

    lab.inject("offboard-tenant/DropDatabase", Fails(times=2), first=True)
    fourth = lab.api.reaches(lab.api.start(tenant, "offboard"), "waiting")
    lab.api.act(lab.api.reaches(lab.api.act(fourth, "signals/delete-now"), "failed"), "abandon")
    last = lab.api.reaches(lab.api.start(tenant, "offboard"), "failed")
    for run in (fourth, last):
        lab.api.act(run, "compensate", 409)
    lab.api.reaches(operator.act(last, "retry"), "completed")
    assert not world.has_database(tenant["database"])


def test_the_invoice_of_a_tenant_that_was_never_finished_is_credited_or_voided(lab):
    paid, unpaid = (lab.api.order(payment="online") for _ in range(2))
    for tenant in (paid, unpaid):
        lab.api.act(lab.api.reaches(tenant, "waiting"), "pause")
    pay(lab, paid)

    for tenant in (paid, unpaid):
        lab.api.act(tenant, "abandon")
        lab.api.delete(tenant)

    viewer = lab.browser("viewer")
    for tenant, status in ((paid, "refund_due"), (unpaid, "void")):
        assert lab.api.tenant(tenant)["invoice"] in viewer.get(f"/invoices?status={status}").text
    assert len(lab.sql("SELECT FROM invoices WHERE credit_note IS NOT NULL")) == 1
