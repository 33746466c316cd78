"""An outcome that is not known is never reported as undone."""

import json
import threading

import pytest

from tests.orchestration.test_brokers import arrivals, details, execute, register
from tests.orchestration.test_definitions import http
from tests.orchestration.test_workers import streams  # noqa: F401
from tests.support.receiver import receiver
from tests.support.waiting import until


def deleting(url):
    return {"method": "DELETE", "url": url}


def notes(lab, flow):
    return lab.api.get(f"/api/orchestrations/details/{flow}").json()["notes"]


def test_a_call_that_is_still_at_work_is_asked_until_its_outcome_is_known(lab):
    ended = threading.Event()
    with receiver([lambda _: ended.wait(60) and 200, 409, 409, 409]) as service:
        step = http("order", f"{service.url}/o", undo=deleting(f"{service.url}/o"), timeoutSeconds=2, maxRetries=1)

        lab.api.reaches(execute(lab, register(lab, step)), "completed")
        ended.set()

    assert {method for method, *_ in service.calls} == {"POST"}


def test_an_undo_that_finds_nothing_proves_nothing_while_the_call_may_land(lab):
    ended = threading.Event()
    with receiver([lambda _: ended.wait(60) and 200, 404, 404]) as service:
        step = http("order", f"{service.url}/o", undo=deleting(f"{service.url}/o"), timeoutSeconds=2, maxRetries=0)
        flow = execute(lab, register(lab, step))

        assert "may take effect yet" in lab.api.reaches(flow, "compensation_failed")["error"]
        ended.set()
        lab.api.reaches(lab.api.act(flow, "retry"), "compensated")


@pytest.mark.parametrize("address", ["${steps.order.location}", "URL/orders/${steps.order.id}"])
def test_a_create_that_answers_303_has_taken_effect(lab, address):
    with receiver([(303, {"location": "/orders/7"}), 422]) as service:
        order = http("order", f"{service.url}/orders", undo=deleting(address.replace("URL", service.url)))

        lab.api.reaches(execute(lab, register(lab, order, http("pay", f"{service.url}/pay"))), "compensated")

    assert service.calls[-1][:2] == ("DELETE", "/orders/7")


def test_steps_without_an_undo_keep_their_status_and_the_run_says_what_remains(lab):
    with receiver([200, 200, 422]) as service:
        undoable = http("hold", f"{service.url}/hold", undo=deleting(f"{service.url}/hold"))
        flow = execute(lab, register(lab, undoable, *(http(n, f"{service.url}/{n}") for n in ("order", "ship"))))

        lab.api.reaches(flow, "compensated")

    assert details(lab, flow)[1] == {"hold": ("UNDO_SUCCESS", 0), "order": ("DO_SUCCESS", 0), "ship": ("DO_FAIL", 0)}
    assert notes(lab, flow) == ["order has no undo, so what it did remains."]
    assert notes(lab, flow)[0] in lab.browser("viewer").get(f"/runs/{flow}").text


@pytest.mark.parametrize("reply", [b'{"id": null}', b'{"id": {}}', b'{"id": " "}'])
def test_a_placeholder_without_a_usable_value_is_in_no_address(lab, reply):
    with receiver([200, 422], lambda path: reply) as service:
        order = http("order", f"{service.url}/orders", undo=deleting(service.url + "/orders/${steps.order.id}"))

        run = lab.api.reaches(execute(lab, register(lab, order, http("pay", service.url))), "compensation_failed")

    assert ("cannot be used in an address" in run["error"], len(service.calls)) == (True, 2)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_reply_with_a_byte_order_mark_is_parsed(lab, encoding):
    with receiver(answer=lambda path: json.dumps({"id": 7}).encode(encoding)) as service:
        steps = http("order", service.url), http("ship", service.url + "/${steps.order.id}")

        lab.api.reaches(execute(lab, register(lab, *steps)), "completed")

    assert service.calls[-1][1] == "/7"


def test_a_command_that_succeeds_after_its_undo_is_undone_again(lab, streams):  # noqa: F811
    name = register(lab, {"stepName": "slow", "maxRetries": 0, "timeoutSeconds": 4})
    flow, topic = execute(lab, name), f"orchestrator.{name}.slow"
    streams.answer(f"{topic}.undo")
    lab.api.reaches(flow, "compensated")

    streams.answer(f"{topic}.do")

    until(lambda: details(lab, flow)[0] == "UNDOING")
    streams.answer(f"{topic}.undo", 2)
    lab.api.reaches(flow, "compensated")
    assert [row["status"] for row in arrivals(lab, "orchestrator.response.result", 3)][-3:] == ["handled"] * 3


def test_an_undo_withdraws_a_command_that_has_not_left(lab, streams):  # noqa: F811
    name = register(lab, {"stepName": "held", "maxRetries": 0, "timeoutSeconds": 2})
    topic, send = f"orchestrator.{name}.held", lab.tenantry.routes["*"]

    async def all_but_the_do(message):
        assert message.topic != f"{topic}.do"
        await send(message)

    lab.tenantry.routes["*"] = all_but_the_do
    execute(lab, name)

    until(lambda: streams.heard(f"{topic}.undo"))
    assert lab.sql("SELECT FROM outbox WHERE topic = $1 AND delivered_at IS NULL", f"{topic}.do") == []
    assert streams.heard(f"{topic}.do") == []


@pytest.mark.parametrize(("declared", "asked"), [({}, 1), ({"undoes": False}, 0)])
def test_a_legacy_worker_has_no_undo_unless_it_answers_one(lab, streams, declared, asked):  # noqa: F811
    steps = [{"stepName": "old", "legacy": True, "timeoutSeconds": 3} | declared, {"stepName": "new", "maxRetries": 0}]
    registered = lab.api.post("/api/orchestrations", json={"orchestrationName": "mixed", "steps": steps}).json()
    flow = execute(lab, "mixed")

    streams.answer("orchestrator.mixed.old", legacy=True)
    streams.answer("orchestrator.mixed.new.do", status=False)

    lab.api.reaches(flow, "compensated")
    assert [text[:15] for text in (*registered["warnings"], *notes(lab, flow))] == ["old has no undo"] * 2
    assert (details(lab, flow)[1]["old"], len(streams.heard("orchestrator.mixed.old.undo"))) == (
        ("DO_SUCCESS", 0),
        asked,
    )
