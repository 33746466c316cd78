import json
import sys
from datetime import timedelta

import pytest
from playwright.sync_api import expect

from app.saga.definition import Retry
from tests.orchestration.test_brokers import execute, register
from tests.support.client import unique
from tests.support.receiver import receiver

SECRET = "s3cret-of-the-crm"
PLUGIN = """
from datetime import timedelta
from pathlib import Path
from app.keycloak.groups import Role
from app.saga.definition import Phase, Retry, Saga, step
from app.saga.resource import Resource
from app.saga.state import State

class Mark(Resource):
    def __init__(self, name): self.path = Path(__file__).with_name(name)
    def describe(self): return "A mark"
    async def ensure(self): self.path.touch(); return {}
    async def remove(self): self.path.unlink()

@step("Mark", "Leave a mark", retry=Retry(9, timedelta(seconds=7)))
def mark(state): return [Mark(state.get("subdomain") or "alone")]

@step("Reports", "Add a role for reports")
def reports(t): return [Role(t.realm, "reader")]

saga = Saga("marking", "Marking", 1, State, [Phase("All", mark)])
"""


@pytest.fixture
def lab(make_lab):
    return make_lab(http_allowed_hosts="127.0.0.1", http_secrets=json.dumps({"CRM": SECRET})).start_worker()


def http(name, url, **more):
    return {"stepName": name, "kind": "http", "do": {"url": url}} | more


def test_an_http_step_retries_with_one_key_honours_retry_after_and_passes_results_on(lab):
    with receiver([503, 408, (429, {"retry-after": "1"})], lambda path: {"id": "a/b c", "echo": SECRET}) as service:
        first = http("create", f"{service.url}/orders", input="order")
        first["do"]["headers"] = {"Authorization": "Bearer ${secrets.CRM}"}
        name = register(lab, first, http("ship", service.url + "/orders/${steps.create.id}/ship"))

        lab.api.reaches(execute(lab, name, order={"sku": 1}), "completed")

    *creates, ship = service.calls
    assert [(path, body, headers["authorization"]) for _, path, headers, body, _ in creates] == [
        ("/orders", {"sku": 1}, f"Bearer {SECRET}")
    ] * 4
    assert len({headers["idempotency-key"] for _, _, headers, *_ in creates}) == 1
    assert creates[3][-1] - creates[2][-1] >= 1
    assert ship[1] == "/orders/a%2Fb%20c/ship"
    assert SECRET not in str(lab.sql("SELECT state::text, made::text, document::text FROM runs, attempts, definitions"))


@pytest.mark.parametrize(
    ("statuses", "undone"), [([200, 422], ["/a"]), ([200, 302], ["/b", "/a"]), ([200, 500, 500], ["/b", "/a"])]
)
def test_a_failure_undoes_in_reverse_and_a_refused_call_needs_no_undo(lab, statuses, undone):
    with receiver(statuses) as service:
        steps = [
            http(n, f"{service.url}/{n}", undo={"method": "DELETE", "url": f"{service.url}/{n}"}, maxRetries=1)
            for n in "ab"
        ]

        lab.api.reaches(execute(lab, register(lab, *steps)), "compensated")

    assert [path for method, path, *_ in service.calls if method == "DELETE"] == undone


@pytest.mark.parametrize(
    ("steps", "says"),
    [
        ([], "at least 1"),
        ([{"stepName": "a.b"}], "pattern"),
        ([{"stepName": "a", "maxRetrys": 1}], "steps.0.maxRetrys: Is not a known key"),
        ([{"stepName": "a"}, {"stepName": "a"}], "Two steps"),
        ([{"stepName": "a", "do": {"url": "http://127.0.0.1/"}}], 'needs kind = "http"'),
        ([http("a", "http://localhost:1/")], "localhost is not in TENANTRY_HTTP_ALLOWED_HOSTS"),
        ([http("a", "http://127.0.0.1${input.rest}/")], "only after the host"),
        ([http("a", "http://127.0.0.1/${secrets.CRM}")], "only in a header"),
        ([http("a", "http://127.0.0.1/${steps.b.id}", seq=1), {"stepName": "b", "seq": 1}], "ended before it"),
        ([{"stepName": "a", "kind": "python", "use": "absent"}], "No installed package"),
    ],
)
def test_a_definition_that_cannot_work_is_refused_with_the_cause(stack, steps, says):
    reply = stack.client.post("/api/orchestrations", json={"orchestrationName": "bad", "steps": steps})

    assert reply.status_code == 422
    assert says in reply.json()["detail"]


def test_sagas_in_code_can_be_neither_replaced_nor_started_with_a_payload(stack):
    name = {"orchestrationName": "offboard-tenant"}

    assert stack.client.post("/api/orchestrations", json=name | {"steps": [{"stepName": "a"}]}).status_code == 422
    assert stack.client.post("/api/orchestrations/execute", json=name).status_code == 404


def test_the_console_registers_toml_and_draws_it_and_a_run_keeps_its_version(lab, console):
    text = 'orchestrationName = "hiring"\n' + "".join(
        f'[[steps]]\nstepName = "{n}"\nkind = "signal"\nseq = 1\n' for n in "ab"
    )
    console.goto(f"{lab.url}/definitions/new")
    console.get_by_label("Definition").fill(text)
    console.get_by_role("button", name="Register").click()
    expect(console.locator("#drawing .parallel .node")).to_have_count(2)
    flow = execute(lab, "hiring")

    same, changed = (
        lab.api.post("/api/orchestrations", content=each).json() for each in (text, text.replace('"b"', '"c"'))
    )

    assert [(each["version"], each["isNew"]) for each in (same, changed)] == [(1, False), (2, True)]
    for signal in "ab":
        lab.api.act(flow, f"signals/{signal}")
    assert lab.api.reaches(flow, "completed")["version"] == 1


@pytest.fixture
def package(tmp_path, monkeypatch):
    (tmp_path / "marks.py").write_text(PLUGIN)
    (tmp_path / "marks-1.dist-info").mkdir()
    (tmp_path / "marks-1.dist-info/METADATA").write_text("Name: marks\nVersion: 1\n")
    (tmp_path / "marks-1.dist-info/entry_points.txt").write_text(
        "[tenantry.steps]\nmark = marks:mark\nreports = marks:reports\n[tenantry.sagas]\nmarking = marks:saga\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("marks", None)


def test_an_added_step_is_checked_in_a_realm_that_was_renamed(make_lab, blueprint_with, package, world):
    extra = '[[steps]]\nafter = "AddDeviceMapper"\nstepName = "Reports"\nkind = "python"\nuse = "reports"\n'
    lab = make_lab(blueprint=blueprint_with(("# [[steps]]", extra))).start_worker()
    tenant, moved = lab.api.provision(), unique()
    world.send("PUT", tenant["subdomain"], body={"realm": moved})
    assert [each["step"] for each in lab.api.drift(tenant)] == ["CreateRealm"]

    world.send("DELETE", moved, "roles/reader")

    assert [each["step"] for each in lab.api.drift(tenant)] == ["CreateRealm", "ApplyOwnSteps"]


def test_the_blueprint_and_a_package_add_steps_and_sagas(make_lab, blueprint_with, package, tmp_path):
    with receiver() as dns:
        call = f'{{ method = "PUT", url = "{dns.url}/${{input.subdomain}}" }}'
        extra = '[[steps]]\nafter = "CreateInvoice"\nstepName = "Dns"\nkind = "http"\n'
        extra += f"do = {call}\nundo = {call.replace('PUT', 'DELETE')}\n"
        extra += '[[steps]]\nafter = "Dns"\nstepName = "Ours"\nkind = "python"\nuse = "mark"\nmaxRetries = 3\n'
        lab = make_lab(blueprint=blueprint_with(("# [[steps]]", extra)), http_allowed_hosts="127.0.0.1").start_worker()
        tenant = lab.api.order(payment="online")
        run = lab.api.reaches(tenant, "waiting")
        assert [step["name"] for step in run["steps"][1:5]] == ["CreateInvoice", "Dns", "Ours", "AddPackage"]
        assert (tmp_path / tenant["subdomain"]).exists()
        assert lab.engine.sagas[run["saga"], run["version"]].steps["Ours"].retry == Retry(4, timedelta(seconds=7))
        lab.api.reaches(execute(lab, "marking"), "completed")
        lab.stop_workers()

        later = make_lab(http_allowed_hosts="127.0.0.1").start_worker()  # the steps are out of the blueprint again
        later.api.reaches(later.api.act(tenant, "compensate"), "compensated")

    assert [(method, path) for method, path, *_ in dns.calls] == [
        (m, f"/{tenant['subdomain']}") for m in ("PUT", "DELETE")
    ]
    assert ((tmp_path / tenant["subdomain"]).exists(), (tmp_path / "alone").exists()) == (False, True)
    assert len(later.api.run(later.api.order(payment="online"))["steps"]) == 28
