"""Failures by cause, alerts, the overview and the metrics."""

import json
from datetime import timedelta

import pytest
from playwright.sync_api import expect
from prometheus_client.parser import text_string_to_metric_families
from standardwebhooks import Webhook

from app.saga.definition import Wait
from app.saga.errors import Permanent, Transient
from app.saga.storage.cause_patterns import pattern_of
from jobs.worker import Worker
from tests.support.background import do
from tests.support.client import unique
from tests.support.faults import Fails, Gate, toy_saga, toy_step
from tests.support.lab import QUICK
from tests.support.receiver import receiver
from tests.support.waiting import until

ONE = {
    "name": "ab",
    "company": "Bob & Sally",
    "email": "o'b@x.com",
    "id": "0b0a7e5c-1f4e-4c58-9a43-2f7d1b9e6a10",
    "n": 7,
}
OTHER = {
    "name": "gulf-foods-2",
    "company": "شركة النور",
    "email": "n@y.org",
    "id": "d41c9f3e-aaaa-4bbb-8ccc-5e2a90c7b1f4",
    "n": 48213,
}


@pytest.mark.parametrize(
    "message",
    [
        "Realm {name} already exists.",
        "Client {name}-broker in realm business-owners is missing.",
        "Group /{company} cannot hold {email}.",
        'PostgreSQL said: database "erp_{name}" is in use by {n} sessions.',
        "No order {id} at https://crm.example.com/orders/{n}, after {n}.5 s.",
    ],
)
def test_one_cause_is_one_pattern_whatever_names_it_holds(message):
    assert len({pattern_of(message.format(**each), [each["name"], each["company"]]) for each in (ONE, OTHER)}) == 1


def test_different_causes_stay_apart():
    messages = ["Keycloak answered 403: no.", "Keycloak answered 500: no.", "Realm ab exists.", "Role ab exists."]

    assert len({pattern_of(message, ["ab"]) for message in messages}) == 4


def test_a_group_has_a_note_and_retry_all_and_recovers_only_once_the_step_has_passed(lab, world, console):
    names = [unique(), unique("another")]
    gate = lab.inject("CreateRealm", Gate())
    for name in names:
        world.send("POST", "", body={"realm": name})
        lab.api.reaches(lab.api.order(subdomain=name), "failed")
    lab.inject("EnableEventListeners", Gate())
    console.goto(f"{lab.url}/failures")
    expect(console.locator("#open li")).to_have_count(1)
    console.get_by_role("link", name="Realm … already exists").click()
    console.get_by_label("Note").fill("Left over from the pilot.")
    console.get_by_role("button", name="Save note").click()
    expect(console.get_by_text("The note was saved.")).to_be_visible()
    group = console.url
    for name in names:
        world.send("DELETE", name)

    console.get_by_role("link", name="Retry all").click()
    console.get_by_role("button", name="Retry 2 runs").click()

    expect(console.locator("#results")).to_be_visible()
    until(lambda: gate.done == 2)
    console.goto(group)
    expect(console.locator("tbody .badge")).to_have_text(["Running", "Running"])
    expect(console.locator("#held")).to_contain_text("It holds up 2 runs.")
    gate.opened.set()
    expect(console.locator("tbody .badge")).to_have_text(["Recovered", "Recovered"])
    expect(console.get_by_label("Note")).to_have_value("Left over from the pilot.")


def test_a_cause_offers_the_action_that_its_remedy_leads_to(lab, world, either):
    lost = toy_saga(toy_step("A", Fails(Permanent("It is gone for good.", "Undo the run.", action="compensate"))))
    run = lab.api.reaches(lab.start(lost), "failed")
    world.send("POST", "", body={"realm": (name := unique())})
    lab.api.reaches(lab.api.order(subdomain=name), "failed")
    either.goto(f"{lab.url}/failures")

    expect(either.locator("#open .button")).to_have_count(2)
    assert sorted(either.locator("#open .button").all_inner_texts()) == ["Compensate all", "Correct the input"]
    either.get_by_role("link", name="Compensate all").click()
    either.get_by_label("to confirm").fill("compensate 1")
    either.get_by_role("button", name="Compensate 1 run").click()
    until(lambda: lab.api.run(run)["status"] == "compensated")
    expect(either.locator("#results")).to_be_visible()
    either.goto(f"{lab.url}/failures")
    either.get_by_role("link", name="Correct the input").click()
    either.get_by_role("row", name=name).get_by_role("link", name="Correct the input").click()
    expect(either.get_by_label("Subdomain")).to_have_value(name)


def test_one_alert_for_each_cause_and_each_outage(make_lab, lab_env, proxy, world):
    address, secret = f"{unique()}@example.com", "whsec_" + "c" * 32
    keycloak = proxy(lab_env["TENANTRY_KEYCLOAK_URL"])
    keycloak.go_down()
    with receiver() as hook:
        lab = make_lab(alert_email=address, webhook_url=hook.url, webhook_secret=secret, keycloak_url=keycloak.url)
        saga = toy_saga(toy_step("A", Fails()))
        runs = [lab.start(saga) for _ in range(5)]
        tenants = [lab.api.order() for _ in range(3)]
        lab.start_worker()
        for run in runs:
            lab.api.reaches(run, "failed")
        lab.api.act(runs[0], "retry")
        lab.api.reaches(runs[0], "failed")
        for tenant in tenants:
            lab.api.reaches(tenant, "waiting")
        until(lambda: not lab.sql("SELECT FROM outbox WHERE delivered_at IS NULL"))

    alerts = [Webhook(secret).verify(body, headers)["data"] for headers, body in hook.accepted]
    assert sorted(alert["cause"][:8] for alert in alerts) == ["Keycloak", "The disk"]
    assert sorted(mail["Subject"] for mail in world.mail_to(address)) == sorted(
        f"[Tenantry] {a['title']}" for a in alerts
    )


def test_the_overview_and_the_metrics_count_what_happened(lab, console):
    hiccup = Transient("It hiccuped.")
    console.goto(lab.url)
    lab.api.reaches(lab.start(toy_saga(toy_step("A"), name="fine")), "completed")
    lab.api.reaches(lab.start(toy_saga(toy_step("A", Fails(hiccup, times=1), retry=QUICK), name="flaky")), "completed")
    broken = toy_saga(toy_step("Broken", Fails(hiccup), retry=QUICK))
    failed = [lab.api.reaches(lab.start(broken), "failed") for _ in range(2)]
    lab.api.reaches(lab.api.act(failed[0], "compensate"), "compensated")
    lab.api.reaches(
        lab.start(toy_saga(toy_step("A", wait=Wait("x", "x", lambda _: timedelta(1))), name="slow")), "waiting"
    )
    do(Worker(lab.tenantry).run_maintenance())

    for status, count in {"completed": 2, "failed": 1, "compensated": 1, "waiting": 1, "running": 0}.items():
        expect(console.locator(f"#count-{status} b")).to_have_text(str(count))
    expect(console.locator("#attention")).to_contain_text("It hiccuped.")
    expect(console.locator("#outcomes")).to_contain_text("2 completed")
    expect(console.locator("#steps")).to_contain_text("6 of 7")
    expect(console.locator("#steps li", has_text="6 of 7")).to_contain_text("toy")
    families = text_string_to_metric_families(lab.api.get("/metrics").text)
    found = {
        (s.name.removeprefix("tenantry_"), *sorted(s.labels.values())): s.value for f in families for s in f.samples
    }
    assert (found["runs", "failed", "toy"], found["runs", "slow", "waiting"]) == (1, 1)
    assert (found["retry_rate",], found["retry_exhaustion_rate",]) == (3 / 5, 2 / 3)
    assert (found["undo_trigger_rate",], found["undo_success_rate",]) == (1 / 5, 1)
    assert (found["breaker_open", "keycloak"], found["outbox_messages",]) == (0, 0)
    assert found["step_duration_seconds", "0.95", "A", "fine"] > 0


def test_a_workers_log_lines_carry_run_and_step(stack, acme):
    lines = [json.loads(line) for line in (stack.folder / "logs/worker.log").read_text().splitlines()]

    assert len({line["step"] for line in lines if line.get("run") == acme["run_id"]}) == 28


def test_runs_with_one_cause_and_different_remedies_are_listed_apart(lab):
    for saga, remedy in (("toy", "Free some space."), ("other", "Skip the step."), ("third", "Free some space.")):
        fails = toy_step("A", Fails(Permanent("The disk is full.", remedy)))
        lab.api.reaches(lab.start(toy_saga(fails, name=saga)), "failed")

    grouped = lab.sql(
        "SELECT remedy, count(*) FROM causes JOIN failures ON cause_id = causes.id GROUP BY causes.id ORDER BY 2"
    )
    assert grouped == [{"remedy": "Skip the step.", "count": 1}, {"remedy": "Free some space.", "count": 2}]
