"""Messages as .NET, Spring and Dapr write them. The shapes are imitations; none of those programs runs here."""

import base64
import json

import pytest
import redis

from app.orchestration import triggers
from tests.orchestration.test_brokers import REPLIES, arrivals, register
from tests.orchestration.test_workers import streams  # noqa: F401
from tests.support.waiting import until

ORDER = {"id": "a", "qty": 9}


def cloud_event(event_id="e1", **content):
    return {"specversion": "1.0", "id": event_id, "source": "shop", "type": "com.dapr.event.sent"} | content


@pytest.mark.parametrize(
    "message",
    [
        ORDER,
        cloud_event(data=ORDER),
        cloud_event(data=json.dumps(ORDER)),
        cloud_event(data_base64=base64.b64encode(json.dumps(ORDER).encode()).decode()),
        {"messageType": ["urn:message:Shop:Placed"], "message": ORDER},
    ],
)
def test_without_step_data_the_message_is_the_payload(message):
    assert triggers.read(message) == triggers.Trigger("a", ORDER, [])


def test_names_are_read_in_any_case_and_what_no_step_gets_is_named():
    given = {"Id": 5, "StepData": {"Pack": {"n": 1}}, "Customer": "x"}

    assert triggers.read(given) == triggers.Trigger("5", {"stepData": {"Pack": {"n": 1}}}, ["Customer"])


def test_an_order_that_is_published_twice_runs_once_and_a_reply_may_be_a_cloud_event(lab, streams):  # noqa: F811
    name = register(lab, {"stepName": "pack", "objectType": "Shop.Parcel"})

    for event_id in "12":
        streams.send(name, cloud_event(event_id, data=ORDER))

    assert [row["status"] for row in arrivals(lab, name, 2)] == ["handled", "ignored"]
    [command] = until(lambda: streams.heard(f"orchestrator.{name}.pack.do"))
    assert (command["payload"], command["headers"]["objectType"]) == (ORDER, "Shop.Parcel")
    flow = command["headers"]["flowId"]
    streams.send(REPLIES, cloud_event(data={"Headers": {"FlowId": flow, "StepName": "pack", "Status": "true"}}))
    assert lab.api.reaches(flow, "completed")["subject"] == "a"


@pytest.mark.parametrize("allowed", [True, False])
def test_a_registration_is_taken_as_a_message_only_where_a_setting_allows_it(make_lab, allowed):
    lab = make_lab(register_by_message=allowed).start_worker()
    client = redis.Redis.from_url(lab.settings.redis_url)
    assert ("orchestrator.registration" in lab.tenantry.subscriptions()) is allowed

    if allowed:
        for steps in ([], [{"stepName": "a"}]):
            client.xadd(
                "orchestrator.registration", {"data": json.dumps({"orchestrationName": "sent", "steps": steps})}
            )
        assert [row["status"] for row in arrivals(lab, "orchestrator.registration", 2)] == ["set_aside", "handled"]
        assert lab.sql("SELECT name, created_by FROM definitions") == [{"name": "sent", "created_by": "a message"}]
