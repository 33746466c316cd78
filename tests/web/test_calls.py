"""What each attempt really did: on its step's page, in the API, and as a trace."""

import json
from collections import Counter

import redis
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from playwright.sync_api import expect

from app.saga import calls
from tests.orchestration.test_brokers import execute, register
from tests.orchestration.test_definitions import SECRET, http
from tests.support.faults import Effect, toy_saga, toy_step
from tests.support.receiver import receiver
from tests.support.waiting import until

HTTP = {"http_allowed_hosts": "127.0.0.1", "http_secrets": json.dumps({"CRM": SECRET})}


def attempts_of(run):
    return [attempt for step in run["steps"] for attempt in step["attempts"]]


def test_a_tenants_calls_are_those_that_keycloak_got_and_hold_no_secret(make_lab, lab_env, proxy, world):
    keycloak = proxy(lab_env["TENANTRY_KEYCLOAK_URL"])
    lab = make_lab(keycloak_url=keycloak.url).start_worker()
    tenant = lab.api.provision()
    name, got = tenant["subdomain"], Counter(each.partition("?")[0] for each in keycloak.writes)

    runs = [lab.api.run(run["id"]) for run in lab.sql("SELECT id FROM runs")]
    made = [call for run in runs for attempt in attempts_of(run) for call in attempt["calls"]]

    writes = [call["request"] for call in made if call["request"].startswith(("POST /admin", "PUT /", "DELETE /"))]
    assert Counter(each.partition("?")[0] for each in writes) == got
    assert {call["system"] for call in made} >= {"keycloak", "database", "smtp"}
    assert all(call["status"] is not None and call["seconds"] >= 0 for call in made)
    [broker] = world.get("business-owners", "clients", clientId=f"{name}-broker")
    password = lab.settings.derive(f"erp-password:{tenant['tenant_id']}")
    for secret in (broker["secret"], password, lab.settings.keycloak_client_secret):
        assert secret not in json.dumps(runs)

    world.change(name, "", failureFactor=99)
    world.send("DELETE", name, "roles/sales")
    second = lab.api.provision(owner_email=tenant["owner_email"])
    repaired = [how for attempt in attempts_of(lab.api.repair(tenant)) for how in attempt["effects"].values()]
    assert set(repaired) == {"corrected", "created"}
    shared = [
        how for each in attempts_of(lab.api.run(second)) for how in each["effects"].items() if "already_so" in how
    ]
    assert any(tenant["owner_email"] in what for what, _ in shared)


def test_a_steps_page_lists_its_calls_and_what_came_of_them(lab, world, either):
    tenant = lab.api.reaches(lab.api.order(payment="online"), "waiting")
    world.send("POST", "", body={"realm": tenant["subject"]})
    lab.api.reaches(lab.api.act(tenant, "signals/payment"), "failed")

    either.goto(f"{lab.url}/runs/{tenant['id']}/steps/CreateRealm")
    expect(either.get_by_role("row", name=f"GET /admin/realms/{tenant['subject']}").first).to_contain_text("200")
    either.get_by_role("link", name="Previous step").click()
    expect(either.get_by_role("row", name="Send “")).to_contain_text("250")
    expect(either.locator("#made")).to_contain_text("Created")


def test_a_refusal_keeps_its_reply_shortened_and_without_secrets(make_lab):
    lab = make_lab(**HTTP).start_worker()
    with receiver([422], lambda path: {"error": f"<b>{SECRET}</b> is wrong", "more": "x" * 5000}) as service:
        run = lab.api.reaches(execute(lab, register(lab, http("order", f"{service.url}/orders"))), "compensated")

    [call] = attempts_of(run)[0]["calls"]
    assert (call["system"], call["request"], call["status"]) == ("http", f"POST {service.url}/orders", 422)
    assert (call["reply"][:35], len(call["reply"])) == ('{"error": "<b>[secret]</b> is wrong', calls.LONGEST_REPLY)
    assert "&lt;b&gt;[secret]" in lab.browser("viewer").get(f"/runs/{run['id']}/steps/order").text
    assert "traceparent" not in service.calls[0][2]


def test_only_the_last_calls_of_a_long_attempt_are_kept(lab):
    class Talkative(Effect):
        async def ensure(self):
            for number in range(1000):
                calls.begin("crm", f"{number} {'x' * 1000}").end(200)
            return {}

    run = lab.api.reaches(lab.start(toy_saga(toy_step("A", Talkative()))), "completed")

    kept = attempts_of(run)[0]["calls"]
    assert (len(kept), kept[-1]["request"][:4], len(kept[-1]["request"])) == (calls.MOST, "999 ", calls.LONGEST_REQUEST)


def test_a_run_is_one_trace_that_other_systems_can_join(make_lab, monkeypatch):
    def spans():
        batches = [ExportTraceServiceRequest.FromString(body) for _, body in collector.accepted]
        return [s for b in batches for r in b.resource_spans for scope in r.scope_spans for s in scope.spans]

    with receiver() as collector, receiver([503]) as service:
        monkeypatch.setenv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url)
        monkeypatch.setenv("OTEL_BSP_SCHEDULE_DELAY", "50")
        lab = make_lab(**HTTP).start_worker()
        name = register(lab, http("order", f"{service.url}/orders"), {"stepName": "ship"})
        run = execute(lab, name)
        streams = redis.Redis.from_url(lab.settings.redis_url)
        [(_, command)] = until(lambda: streams.xrange(f"orchestrator.{name}.ship.do"))
        lab.api.act(run, "abandon")
        [root] = until(lambda: [span for span in spans() if not span.parent_span_id])

    by_id = {span.span_id.hex(): span for span in spans()}
    assert (root.name, {span.trace_id.hex() for span in by_id.values()}) == (name, {str(run).replace("-", "")})

    def path_from(traceparent):
        _, trace, span, _ = traceparent.split("-")
        assert trace == root.trace_id.hex()
        while span:
            yield by_id[span].name, by_id[span].status.code == by_id[span].status.STATUS_CODE_ERROR
            span = by_id[span].parent_span_id.hex()

    request, abandoned = f"POST {service.url}/orders", (name, True)
    assert [list(path_from(headers["traceparent"])) for _, _, headers, *_ in service.calls] == [
        [(request, True), ("order", True), abandoned],
        [(request, False), ("order", False), abandoned],
    ]
    assert list(path_from(json.loads(command[b"data"])["headers"]["traceparent"])) == [("ship", False), abandoned]
