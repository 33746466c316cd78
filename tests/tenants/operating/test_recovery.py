from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from standardwebhooks import Webhook

from app.saga.definition import Retry
from app.saga.errors import Transient
from tests.support.client import unique
from tests.support.faults import Effect, Fails, Gate, toy_saga, toy_step
from tests.support.receiver import receiver
from tests.support.sign_in import owner_signs_in
from tests.support.waiting import until


@pytest.mark.parametrize(
    "route", ["/Subdomain/{subdomain}/retry-erp", "/Subdomain/{subdomain}/retry", "/api/runs/{erp_run_id}/retry"]
)
def test_each_way_of_retrying_the_erp_continues_both_runs(lab, world, route):
    fault = lab.inject("provision-erp/SeedBranch", Fails())
    tenant = lab.api.order()
    assert lab.api.reaches(tenant, "failed")["error"] == "The ERP failed at SeedBranch: The disk is full."
    tenant = lab.api.tenant(tenant)
    fault.mend()

    assert lab.api.post(route.format(**tenant)).status_code == 202

    lab.api.reaches(tenant, "completed")
    erp = lab.api.run(tenant["erp_run_id"])
    assert [len(step["attempts"]) for step in erp["steps"]] == [1, 1, 1, 1, 2, 1, 1, 1]
    assert len(lab.sql("SELECT FROM outbox WHERE topic = 'CreatedSubdomainQueue'")) == 2
    assert len(world.mail_to(tenant["owner_email"])) == 2
    assert lab.api.post(route.format(**tenant)).status_code == 409


def test_retry_now_ends_a_backoff(lab):
    slow = Retry(first_delay=timedelta(hours=1), longest_delay=timedelta(hours=1))
    run = lab.start(toy_saga(toy_step("A", Fails(Transient("Busy."), times=1), retry=slow)))
    assert lab.api.reaches(run, "retrying")["steps"][0]["next_attempt_at"]

    lab.api.act(run, "retry")

    lab.api.reaches(run, "completed")


def test_a_pause_lets_the_step_in_flight_end_and_starts_no_other(lab):
    gate, after = Gate(), Effect()
    run = lab.start(toy_saga(toy_step("A", gate), toy_step("B", after)))
    assert gate.reached.wait(60)

    lab.api.act(run, "pause")
    gate.opened.set()
    until(lambda: lab.api.step(run, "A")["status"] == "succeeded")

    assert (lab.api.run(run)["status"], after.done) == ("paused", 0)
    assert lab.sql("SELECT due_at FROM runs") == [{"due_at": None}]
    lab.api.act(run, "resume")
    lab.api.reaches(run, "completed")


def test_an_input_that_no_step_has_used_can_be_corrected(lab, world, acme):
    tenant, free = lab.api.order(subdomain=acme["subdomain"]), unique()
    other = lab.api.order(payment="online")["subdomain"]
    lab.api.reaches(tenant, "failed")

    used = lab.api.act(tenant, "correct", 422, input={"owner_email": "new@example.com"})
    assert used["errors"] == {"owner_email": "CreateBusinessOwner has already used this."}
    assert "reserved" in lab.api.act(tenant, "correct", 422, input={"subdomain": "www"})["detail"]
    assert "taken" in lab.api.act(tenant, "correct", 409, input={"subdomain": other})["errors"]["subdomain"]
    lab.api.act(tenant, "correct", input={"subdomain": free.upper(), "branch_name_en": "Jeddah"})

    lab.api.reaches(tenant, "completed")
    assert "/Acme Trading/Jeddah" in owner_signs_in(world, lab.api.tenant({"subdomain": free}))["groups"]
    assert lab.api.get(f"/api/tenants/{acme['subdomain']}").status_code == 404


def test_an_input_that_a_cut_off_attempt_may_have_used_cannot(lab):
    lab.inject("CreateRealm", Fails(Transient("It timed out.")), first=True, retry=Retry(attempts=1))
    run = lab.api.reaches(lab.api.order(), "failed")

    assert "CreateRealm" in lab.api.act(run, "correct", 422, input={"subdomain": unique()})["detail"]


def test_only_an_optional_step_can_be_skipped(make_lab, blueprint_with):
    lab = make_lab(blueprint=blueprint_with(('"keycloak.v2"', '"our-brand"'))).start_worker()
    lab.inject("CreateAngularClient", Fails())
    run = lab.api.reaches(lab.api.order(), "failed")
    assert run["error"] == "Keycloak has no login theme named “our-brand”."

    lab.api.act(run, "skip")

    lab.api.reaches(run, "failed")
    assert lab.api.step(run, "UpdateTheme")["status"] == "skipped"
    assert "not optional" in lab.api.act(run, "skip", 409)["detail"]


def test_abandoning_keeps_what_was_made_and_ends_the_erps_run_too(lab, world):
    lab.inject("provision-erp/SeedUser", Fails())
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")
    erp = lab.api.tenant(tenant)["erp_run_id"]
    assert "part of another" in lab.api.act(erp, "compensate", 409)["detail"]

    lab.api.act(tenant, "abandon", reason="Finished by hand.\nSee ticket 7.")

    assert [lab.api.run(run)["status"] for run in (tenant, erp)] == ["abandoned", "abandoned"]
    assert (world.has_realm(tenant["subdomain"]), world.has_database(tenant["database"])) == (True, True)
    assert lab.sql("SELECT actor, reason FROM audit WHERE action = 'abandon'") == [
        {"actor": "admin (token)", "reason": "Finished by hand.\nSee ticket 7."}
    ]
    lab.api.act(tenant, "retry", 409)


def test_a_failed_undo_names_what_remains_and_can_be_retried(lab, world, console):
    lab.inject("Completed", Fails())
    stuck = lab.inject("provision-erp/SeedCompany", Fails(on="remove"))
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")
    plan = lab.api.get(f"/api/runs/{tenant['run_id']}/compensation-plan").json()
    assert {f"Realm {tenant['subdomain']}", f"Database {tenant['database']}"} <= {
        line["what"] for line in plan["remove"]
    }
    assert len(plan["irreversible"]) == 2

    lab.api.act(tenant, "compensate")

    assert "The disk is full." in lab.api.reaches(tenant, "compensation_failed")["error"]
    console.goto(f"{lab.url}/runs/{tenant['run_id']}")
    remains = console.locator("#says li").all_inner_texts()
    assert {f"Realm {tenant['subdomain']}", f"Database {tenant['database']} and its login role"} <= set(remains)
    stuck.mend()
    lab.api.act(tenant, "retry")
    lab.api.reaches(tenant, "compensated")
    assert not world.has_database(tenant["database"])


def test_after_an_undo_the_subdomain_is_free_and_the_history_stays(lab):
    first = lab.api.order(payment="online")
    lab.api.reaches(first, "waiting")
    lab.api.act(first, "compensate")
    lab.api.reaches(first, "compensated")

    second = lab.api.provision(subdomain=first["subdomain"], company_name_en="Another")

    assert second["tenant_id"] != first["tenant_id"]
    assert [attempt["action"] for attempt in lab.api.step(first, "CreateInvoice")["attempts"]] == ["do", "undo"]
    assert [row["void"] for row in lab.sql("SELECT voided_at IS NOT NULL AS void FROM invoices ORDER BY number")] == [
        True,
        False,
    ]
    lab.api.act(second, "compensate", 409)


def test_of_many_operators_at_once_one_acts_and_the_others_are_told(lab):
    gate = Gate()
    run = lab.start(toy_saga(toy_step("A", Fails(times=1), gate)))
    lab.api.reaches(run, "failed")

    with ThreadPoolExecutor(8) as pool:
        replies = list(pool.map(lambda _: lab.api.post(f"/api/runs/{run}/retry"), range(8)))

    assert sorted(reply.status_code for reply in replies) == [202] + [409] * 7
    assert all("“Retry”, by admin (token)" in reply.json()["detail"] for reply in replies if reply.is_error)
    assert len(lab.sql("SELECT FROM audit WHERE action = 'retry'")) == 1


def test_a_signed_webhook_tells_of_every_final_status_and_is_retried(make_lab):
    secret = "whsec_" + "a" * 32
    with receiver(statuses=[503]) as hook:
        lab = make_lab(webhook_url=hook.url, webhook_secret=secret).start_worker()
        lab.start(toy_saga(toy_step("A"), name="fine"))
        for action in ("compensate", "abandon"):
            lab.api.act(lab.api.reaches(lab.start(toy_saga(toy_step("A", Fails()))), "failed"), action)

        def finished():
            events = [Webhook(secret).verify(body, headers) for headers, body in hook.accepted]
            return [event["data"]["status"] for event in events if event["type"] == "run.finished"]

        until(lambda: len(finished()) == 3)

    assert sorted(finished()) == ["abandoned", "compensated", "completed"]


def test_nobody_but_the_erps_own_run_says_that_it_has_completed(lab, world):
    lab.inject("provision-erp/DatabaseMigration", Fails(times=1), first=True)
    tenant = lab.api.order()
    lab.api.reaches(tenant, "failed")

    assert "Re-trigger" in lab.api.act(tenant, "signals/erp-completed", 409, success=True)["detail"]
    lab.api.act(tenant, "abandon")
    lab.api.delete(tenant)
    lab.api.act(lab.api.tenant(tenant)["erp_run_id"], "retry", 409)

    assert not world.has_database(tenant["database"])


def test_a_registered_saga_keeps_actions_and_signals_for_admins(lab):
    name, operator = unique("s"), lab.client("operator")
    definition = {"orchestrationName": name, "steps": [{"stepName": "go", "kind": "signal"}]}
    assert lab.api.post("/api/orchestrations", json=definition | {"adminOnly": ["og"]}).status_code == 422
    lab.api.post("/api/orchestrations", json=definition | {"adminOnly": ["go", "abandon"]}).raise_for_status()
    run = lab.api.post("/api/orchestrations/execute", json={"orchestrationName": name}).json()["flowId"]
    lab.api.reaches(run, "waiting")

    for action, status in (("signals/go", 403), ("abandon", 403), ("pause", 202), ("resume", 202)):
        operator.act(run, action, status)

    lab.api.reaches(lab.api.act(run, "signals/go"), "completed")
