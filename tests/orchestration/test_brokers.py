"""One suite for every broker. `--brokers` chooses which."""

import json
import signal

from playwright.sync_api import expect

from tests.support.brokers import Service
from tests.support.client import unique
from tests.support.waiting import until

REPLIES = "orchestrator.response.result"


def register(lab, *steps, **options):
    """Returns the saga's name, which is also its trigger topic."""
    name = unique("saga")
    steps = [{"retryDelaySeconds": 0.01} | step for step in steps]
    lab.api.post(
        "/api/orchestrations", json={"orchestrationName": name, "triggerTopic": name, "steps": steps} | options
    ).raise_for_status()
    return name


def execute(lab, name, **payload):
    return lab.api.post("/api/orchestrations/execute", json={"orchestrationName": name, "payload": payload}).json()[
        "flowId"
    ]


def details(lab, flow):
    found = lab.api.get(f"/api/orchestrations/details/{flow}").json()
    return found["status"], {step["stepName"]: (step["status"], step["retryCount"]) for step in found["steps"]}


def arrivals(lab, topic, count):
    query = "SELECT status, result FROM inbox WHERE topic = $1 ORDER BY received_at"
    return until(lambda: len(rows := lab.sql(query, topic)) >= count and rows)


def test_a_trigger_starts_its_saga_once_and_bad_messages_hold_up_nothing(make_lab, broker):
    lab = make_lab(broker_url=broker.url)
    name = register(lab, {"stepName": "a"}, {"stepName": "b", "payload": {"from": "${steps.a.id}", "own": "${input}"}})
    a, b = (f"orchestrator.{name}.{step}.do" for step in "ab")
    with Service(broker.url, a, b) as service:
        start = {"id": "order-123", "stepData": {"a": {"n": 1}}}
        for message in (b"\xff\x00 not JSON", {"stepData": {}}, start, start):
            service.send(name, message)
        lab.start_worker()

        command = service.hears(a)
        flow = command["headers"]["flowId"]
        assert command == {
            "headers": {"flowId": flow, "stepName": "a", "action": "DO", "seq": 1, "orchestrationName": name},
            "payload": {"n": 1},
        }
        service.reply(command, id=7)
        assert service.hears(b)["payload"] == {"from": 7, "own": {}}
        service.reply(command, status=False)  # late
        service.reply({"headers": command["headers"] | {"flowId": "unknown"}})
        service.reply(service.hears(b))
        service.reply(service.hears(b))  # a duplicate

        lab.api.reaches(flow, "completed")
    assert details(lab, flow) == ("COMPLETED", {"a": ("DO_SUCCESS", 0), "b": ("DO_SUCCESS", 0)})
    assert [row["status"] for row in arrivals(lab, name, 4)] == ["set_aside", "set_aside", "handled", "ignored"]
    assert [row["status"] for row in arrivals(lab, REPLIES, 5)][-5:] == [
        "handled",
        "ignored",
        "ignored",
        "handled",
        "ignored",
    ]
    assert len(lab.sql("SELECT FROM runs")) == 1


def test_killed_between_commit_and_acknowledgement_nothing_starts_twice(make_lab, broker):
    lab = make_lab(broker_url=broker.url)
    name = register(lab, {"stepName": "go", "kind": "signal"})
    with Service(broker.url) as service:
        service.send(name, {"id": "first"})
        until(lambda: lab.spawn_worker("unacknowledged").wait(120) == -signal.SIGKILL and lab.sql("SELECT FROM runs"))
        before = lab.sql("SELECT id FROM inbox WHERE topic = $1", name)

        # The next worker dies at its first message too, and it has been sent no new one.
        assert lab.spawn_worker("unacknowledged").wait(120) == -signal.SIGKILL
        assert lab.sql("SELECT id FROM inbox WHERE topic = $1", name) == before
        service.send(name, {"id": "second"})
        lab.start_worker()

        arrivals(lab, name, 2)
    assert lab.sql("SELECT key FROM runs ORDER BY key") == [{"key": "first"}, {"key": "second"}]


def test_a_broker_that_stops_mid_saga_loses_nothing(make_lab, broker):
    lab = make_lab(broker_url=broker.url).start_worker()
    name = register(lab, {"stepName": "a"}, {"stepName": "go", "kind": "signal"}, {"stepName": "b", "maxRetries": 0})
    a, b = (f"orchestrator.{name}.{step}.do" for step in "ab")
    with Service(broker.url, a, b) as service:
        flow = execute(lab, name)
        service.reply(service.hears(a))
        until(lambda: lab.api.step(flow, "go")["status"] == "waiting")

        broker.stop()
        lab.api.act(flow, "signals/go")
        until(lambda: lab.api.run(flow)["blocked_on"] == "broker")
        broker.start()

        command = service.hears(b)
        with Service(broker.url) as answering:
            answering.reply(command)
        lab.api.reaches(flow, "completed")
        assert [len(service.heard[topic]) for topic in (a, b)] == [1, 1]


def test_an_outside_erp_in_masstransits_envelope(make_lab, broker, world, page):
    namespace = unique("Erp").replace("-", ".N")
    lab = make_lab(broker_url=broker.url, erp_service=f"masstransit:{namespace}").start_worker()
    answers = (f"{namespace}:" if broker.scheme == "amqp" else "") + "SubdomainSeedingCompletedEvent"
    steps = [
        {"StepName": "Migrate", "Success": True},
        {"StepName": "Seed", "Success": False, "ErrorMessage": "No chart."},
    ]
    with Service(broker.url, "CreatedSubdomainQueue") as erp:
        tenant = lab.api.order()
        asked = erp.hears("CreatedSubdomainQueue")
        assert asked["messageType"] == [f"urn:message:{namespace}:SubdomainCreatedIntegrationEvent"]
        assert asked["message"]["identityId"] == world.user(tenant["subdomain"], tenant["owner_email"])["id"]
        failure = {
            "SubdomainId": tenant["tenant_id"],
            "Success": False,
            "ErrorMessage": "No chart.",
            "StepDetailsJson": json.dumps(steps),
        }
        erp.send(answers, {"messageType": ["urn:message:x"], "message": failure})

        assert lab.api.reaches(tenant, "failed")["error"] == "The ERP failed: No chart."
        page.context.add_cookies([lab.session_cookie("operator")])
        page.goto(f"{lab.url}/runs/{tenant['run_id']}")
        expect(page.locator(".nested .step.failed")).to_contain_text("Seed")
        assert "your own service" in str(
            lab.api.get(f"/api/runs/{tenant['run_id']}/compensation-plan").json()["irreversible"]
        )
        page.get_by_role("button", name="Re-trigger the ERP").click()
        assert erp.hears("CreatedSubdomainQueue", 2)["message"] == asked["message"]
        erp.send(answers, {"subDomainName": tenant["subdomain"], "success": True})

        lab.api.reaches(tenant, "completed")
    assert not world.has_database(tenant["database"])
