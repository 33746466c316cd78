"""DO and UNDO, on Redis Streams, whose entries are read and written here without the product's code."""

import json
from uuid import UUID

import pytest
import redis
from playwright.sync_api import expect

from tests.orchestration.test_brokers import REPLIES, arrivals, details, execute, register
from tests.support.waiting import until


@pytest.fixture
def streams(lab):
    client = redis.Redis.from_url(lab.settings.redis_url)

    class Streams:
        def heard(self, topic):
            return [json.loads(fields[b"data"]) for _, fields in client.xrange(topic)]

        def send(self, topic, message):
            client.xadd(topic, {"data": json.dumps(message)})

        def answer(self, topic, number=1, status=True, legacy=False):
            command = until(lambda: self.heard(topic)[number - 1 :])[0]["headers"]
            echoed = {name: command[name] for name in ("flowId", "stepName", *([] if legacy else ["action"]))}
            self.send(REPLIES, {"headers": echoed | {"status": status}, "payload": {}})

    return Streams()


def test_a_failed_group_is_undone_once_its_steps_in_flight_have_ended(lab, streams):
    group = [{"stepName": "refuses", "seq": 2, "maxRetries": 1}, {"stepName": "slow", "seq": 2}]
    name = register(lab, {"stepName": "old", "seq": 1, "legacy": True}, *group, {"stepName": "never", "seq": 3})
    flow, topic = execute(lab, name, tenant="acme"), f"orchestrator.{name}"

    streams.answer(f"{topic}.old", legacy=True)
    for number in (1, 2):
        streams.answer(f"{topic}.refuses.do", number, status=False)
    until(lambda: details(lab, flow)[1]["refuses"] == ("RETRY_EXHAUSTED", 1))
    assert details(lab, flow)[0] == "IN_PROGRESS"
    streams.answer(f"{topic}.slow.do")
    until(lambda: streams.heard(f"{topic}.slow.undo"))
    assert streams.heard(f"{topic}.old.undo") == []
    streams.answer(f"{topic}.slow.undo")
    streams.answer(f"{topic}.old.undo")

    lab.api.reaches(flow, "compensated")
    steps = {
        "old": ("UNDO_SUCCESS", 0),
        "refuses": ("RETRY_EXHAUSTED", 1),
        "slow": ("UNDO_SUCCESS", 0),
        "never": ("PENDING", 0),
    }
    assert details(lab, flow) == ("UNDONE", steps)
    assert streams.heard(f"{topic}.refuses.undo") == []
    assert streams.heard(f"{topic}.old.undo")[0]["payload"] == {"tenant": "acme"}
    history = lab.api.get("/api/orchestrations/history", params={"orchName": name, "status": "UNDONE"}).json()
    assert [each["flowId"] for each in history] == [flow]


def test_a_reply_that_never_comes_times_out_and_a_failed_undo_asks_for_an_operator(lab, streams):
    name = register(lab, {"stepName": "mute", "maxRetries": 1, "timeoutSeconds": 0.3})
    flow, topic = execute(lab, name), f"orchestrator.{name}.mute"

    assert "timed out" in lab.api.reaches(flow, "compensation_failed")["error"]

    assert details(lab, flow) == ("FAILED", {"mute": ("UNDO_FAIL", 1)})
    assert [len(streams.heard(f"{topic}.{action}")) for action in ("do", "undo")] == [2, 2]
    assert len(lab.sql("SELECT FROM failures WHERE outcome IS NULL")) == 1


def test_the_messages_page_explains_and_replays(lab, streams, console):
    name = register(lab, {"stepName": "go", "kind": "signal"})
    document = {"orchestrationName": name, "steps": [{"stepName": "go", "kind": "signal"}]}
    lab.api.post("/api/orchestrations", json=document)
    streams.send(name, {"id": "order-77"})
    streams.send(name, {"order": "order-78"})
    arrivals(lab, name, 2)

    for typed, answer in (
        ("order-76", "has no trigger topic"),
        ("order-78", "id: is missing."),
        ("order-77", "as the trigger"),
    ):
        console.goto(f"{lab.url}/messages?q={typed}")
        expect(console.get_by_role("main")).to_contain_text(answer)
    lab.api.post("/api/orchestrations", json=document | {"triggerTopic": name})
    console.get_by_role("button", name="Replay").click()

    expect(console.get_by_role("status")).to_contain_text(f"Started {name}.")
    assert lab.sql("SELECT key, version FROM runs") == [{"key": "order-77", "version": 3}]


def test_an_outside_erp_in_plain_json(make_lab):
    lab = make_lab(erp_service="json").start_worker()
    client, tenant = redis.Redis.from_url(lab.settings.redis_url), lab.api.order(phone="0501234567")

    [(_, entry)] = until(lambda: client.xrange("CreatedSubdomainQueue"))
    as_newtonsoft_writes = {
        "SubdomainId": str(UUID(int=0)),
        "SubDomainName": tenant["subdomain"],
        "ErrorMessage": "No.",
    }
    client.xadd("SubdomainSeedingCompletedEvent", {"data": json.dumps(as_newtonsoft_writes)})
    assert lab.api.reaches(tenant, "failed")["error"] == "The ERP failed: No."
    client.xadd(
        "SubdomainSeedingCompletedEvent", {"data": json.dumps({"SUBDOMAINID": tenant["tenant_id"], "success": True})}
    )
    until(lambda: lab.api.run(tenant)["status"] != "failed")

    assert set(json.loads(entry[b"data"])) == {
        *(
            "subdomainId",
            "subDomainName",
            "tenantId",
            "id",
            "nameEn",
            "nameAr",
            "branchId",
            "branchNameEn",
            "branchNameAr",
        ),
        *("identityId", "ownerName", "ownerEmail", "phone", "sourceService", "targetService"),
    }
    lab.api.reaches(tenant, "completed")
