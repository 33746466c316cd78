import json
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest
import redis
from playwright.sync_api import expect

from tests.support.client import unique
from tests.support.waiting import until

PROMOTION = "ums.iga.promotion-request."


@pytest.fixture
def desk(make_lab, world):
    """Makes a lab that has a tenant of its own, with a clerk in it."""

    def make(**settings):
        lab = make_lab(**settings).start_worker()
        lab.realm = lab.api.provision()["subdomain"]
        lab.clerk, lab.mailbox = f"{unique()}@example.com", f"{unique()}@example.com"
        world.send("POST", lab.realm, "users", {"username": "clerk", "email": lab.clerk, "enabled": True})
        lab.asker, lab.approver, lab.streams = (
            lab.client("operator"),
            lab.client("approver"),
            redis.Redis.from_url(lab.settings.redis_url),
        )
        return lab

    return make


def ask(lab, status="APPROVAL_REQUESTED", by=None, **changes):
    wish = {
        "kind": "role-promotion",
        "subdomain": lab.realm,
        "user_email": lab.clerk,
        "role": "sales",
        "reason": "New duties",
    }
    made = (
        (by or lab.asker)
        .post("/api/access-requests", json=wish | {"requester_email": lab.mailbox} | changes)
        .raise_for_status()
        .json()
    )
    return becomes(lab, made["id"], status)


def becomes(lab, request, status):
    until(lambda: lab.api.get(f"/api/access-requests/{request}").json()["status"] == status)
    return request


def answer(client, request, action):
    return client.post(f"/api/access-requests/{request}/{action}").status_code


def roles(world, lab, email):
    return {
        role["name"] for role in world.get(lab.realm, f"users/{world.user(lab.realm, email)['id']}/role-mappings/realm")
    }


def happenings(lab, request):
    return [
        row["happening"]
        for row in lab.sql("SELECT happening FROM access_events WHERE request_id = $1 ORDER BY id", request)
    ]


def test_a_role_is_requested_approved_granted_and_revoked(desk, world, page):
    lab = desk()
    page.context.add_cookies([lab.session_cookie("approver", name="omar")])
    page.goto(f"{lab.url}/access/new")
    for label, text in (
        ("subdomain", lab.realm),
        ("User’s e-mail", lab.clerk),
        ("Your e-mail", lab.mailbox),
        ("Reason", "Duties"),
    ):
        page.get_by_label(label).fill(text)
    page.get_by_label("Role").select_option("sales")
    page.get_by_role("button", name="Send the request").click()
    expect(page.get_by_role("button", name="Approve")).to_have_attribute(
        "title", "Nobody can approve their own request."
    )
    request = page.url.rpartition("/")[2]
    assert (answer(lab.asker, request, "approve"), answer(lab.approver, request, "revoke")) == (403, 409)

    page.context.add_cookies([lab.session_cookie("approver", name="nora")])
    page.goto(f"{lab.url}/access")
    page.get_by_role("link", name=lab.clerk).click()
    page.get_by_role("button", name="Approve").click()

    expect(page.locator("#heading .badge")).to_have_text("Provisioned")
    assert "sales" in roles(world, lab, lab.clerk)
    assert answer(lab.approver, request, "revoke") == 202
    expect(page.locator("#timeline .step")).to_have_count(7)
    assert "sales" not in roles(world, lab, lab.clerk)
    until(lambda: len(world.mail_to(lab.mailbox)) == 2)
    for topic in (
        "submitted",
        "approval-initiated",
        "approved",
        "executed",
        "compensation-requested",
        "revoked",
        "cancelled",
    ):
        [(_, entry)] = until(lambda topic=topic: lab.streams.xrange(PROMOTION + topic))
        event = json.loads(entry[b"data"])
        assert (event["specversion"], event["type"], event["data"]["requestId"]) == ("1.0", PROMOTION + topic, request)


def test_the_other_ways_in_which_a_request_ends(desk, world):
    lab = desk()
    own = ask(lab, by=lab.approver)
    assert (answer(lab.approver, own, "approve"), answer(lab.asker, own, "withdraw")) == (409, 409)
    assert answer(lab.approver, own, "withdraw") == 202
    assert answer(lab.approver, rejected := ask(lab), "reject") == 202
    assert answer(lab.approver, rejected, "approve") == 409
    undecided = ask(lab)
    lab.sql("UPDATE access_requests SET due_at = now() WHERE due_at IS NOT NULL")
    becomes(lab, undecided, "CANCELLED")

    leaver = world.add_user(lab.realm, "leaver@example.com")
    nobody = ask(lab, user_email="leaver@example.com")
    world.send("DELETE", lab.realm, f"users/{leaver}")
    answer(lab.approver, nobody, "approve")
    assert happenings(lab, becomes(lab, nobody, "CANCELLED"))[2:] == ["approved", "compensate", "revoked", "cancelled"]

    mappings = f"users/{world.user(lab.realm, lab.clerk)['id']}/role-mappings/realm"
    world.send("POST", lab.realm, mappings, [world.get(lab.realm, "roles/sales")])
    answer(lab.approver, had_it := ask(lab), "approve")
    answer(lab.approver, becomes(lab, had_it, "PROVISIONED"), "revoke")
    becomes(lab, had_it, "CANCELLED")
    assert "sales" in roles(world, lab, lab.clerk)
    assert "apart from this request" in lab.browser("viewer").get(f"/access/{had_it}").text


def test_a_guest_has_an_account_until_the_end_date_and_takes_over_nobodys(desk, world):
    lab, guest = desk(), f"{unique()}@example.com"
    wish = {"kind": "b2b-access", "user_name": "Guest", "ends_on": f"{datetime.now(UTC) + timedelta(2):%Y-%m-%d}"}
    answer(lab.approver, request := ask(lab, user_email=guest, **wish), "approve")
    becomes(lab, request, "GRANTED")
    assert ("sales" in roles(world, lab, guest), len(world.mail_to(guest))) == (True, 1)

    lab.sql("UPDATE access_requests SET due_at = due_at - interval '3 days'")

    assert happenings(lab, becomes(lab, request, "CANCELLED"))[-4:] == [
        "compensate",
        "revoked",
        "approval_cancelled",
        "cancelled",
    ]
    assert world.user(lab.realm, guest) is None
    takeover = ask(lab, user_email=guest, **wish)
    world.add_user(lab.realm, guest)
    answer(lab.approver, takeover, "approve")
    becomes(lab, takeover, "CANCELLED")
    assert "sales" not in roles(world, lab, guest)


def test_a_dapr_service_can_take_the_approvers_place(desk, world):
    lab = desk(outside_participants="approval")
    request = ask(lab, "PENDING")

    def publish(topic, **data):
        """As Dapr does: its own envelope, in the field `data`."""
        count = len(lab.sql("SELECT FROM inbox WHERE topic LIKE 'ums.%'"))
        envelope = {"id": str(uuid4()), "source": "approvals", "type": "com.dapr.event.sent", "specversion": "1.0"}
        lab.streams.xadd(PROMOTION + topic, {"data": json.dumps(envelope | {"data": {"requestId": request} | data})})
        query = "SELECT status FROM inbox WHERE topic LIKE 'ums.%' ORDER BY received_at"
        return until(lambda: lab.sql(query)[count:])[0]["status"]

    assert publish("approval-initiated") == "handled"
    assert answer(lab.approver, request, "approve") == 409
    assert publish("approved", actor="operator (token)") == "set_aside"  # the requester
    assert [publish("approved", actor="hr"), publish("approved", actor="hr"), publish("rejected")] == [
        "handled",
        "ignored",
        "set_aside",
    ]

    becomes(lab, request, "PROVISIONED")
    assert "sales" in roles(world, lab, lab.clerk)
    until(lambda: lab.streams.xpending(PROMOTION + "rejected", "tenantry")["pending"] == 0)


def test_an_event_that_comes_early_and_names_its_request_as_saga_id_is_applied_after_its_predecessor(desk):
    lab = desk(outside_participants="approval")
    request = ask(lab, "PENDING")
    [(_, submitted)] = until(lambda: lab.streams.xrange(PROMOTION + "submitted"))
    assert json.loads(submitted[b"data"])["data"]["sagaId"] == request

    def publish(topic):
        event = {
            "id": topic,
            "source": "hr",
            "specversion": "1.0",
            "data": json.dumps({"SagaId": request, "Actor": "hr"}),
        }
        lab.streams.xadd(PROMOTION + topic, {"data": json.dumps(event)})

    publish("approved")
    until(lambda: lab.sql("SELECT FROM inbox WHERE status = 'set_aside'"))
    publish("approval-initiated")

    becomes(lab, request, "PROVISIONED")
