"""Following a subscription through Stripe's webhook, and through the generic one."""

import time
from uuid import UUID

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from app.tenants.subscription import provider
from tests.support.background import do
from tests.support.client import unique
from tests.support.faults import Gate
from tests.support.payments import notify
from tests.support.stripe_events import DAY, SECRET, checkout_event, send, send_checkout, subscription_event
from tests.support.waiting import until
from tests.support.world import text_of
from tests.tenants.subscription.helpers import in_days, is_open, status_of, subjects

PORTAL = ("[mail]", '[subscriptions]\ngrace_days = 7\nportal_url = "https://billing.example.com/login"\n[mail]')


@pytest.fixture
def idle_lab(make_lab, blueprint_with):
    return make_lab(stripe_webhook_secret=SECRET, blueprint=blueprint_with(PORTAL), alert_email="desk@example.com")


def days_ago(days):
    return time.time() - days * DAY


def alerts(lab):
    found = lab.sql("SELECT payload ->> 'cause' AS cause FROM outbox WHERE payload ->> 'title' LIKE '%for nothing'")
    return " ".join(each["cause"] for each in found)


def stored(lab, tenant):
    async def read():
        async with lab.tenantry.db.connect() as db:
            return next(iter(await provider.of_tenant(db, UUID(tenant["tenant_id"]))), None)

    return do(read())


def test_a_failed_payment_warns_a_lapse_suspends_and_a_payment_resumes(idle_lab, world):
    lab = idle_lab.start_worker()
    tenant = lab.api.order(payment="online")
    assert send(lab, subscription_event("sub_1", "active", days_ago(60))) == "accepted"
    assert send_checkout(lab, tenant, subscription="sub_1") == "accepted"
    lab.api.reaches(tenant, "completed")

    failed = subscription_event("sub_1", "past_due", days_ago(30), "active")
    assert [send(lab, failed) for _ in range(2)] == ["accepted", "duplicate"]
    assert is_open(lab, world, tenant)
    assert "https://billing.example.com/login" in text_of(world.mail_to(tenant["owner_email"])[-1])
    assert status_of(tenant)["status"] == "payment_failed"

    send(lab, subscription_event("sub_1", "paused", days_ago(6), "unpaid"))
    assert is_open(lab, world, tenant)
    assert "It will be suspended on" in status_of(tenant)["message"]
    send(lab, subscription_event("sub_1", "unpaid", days_ago(8), "past_due"))  # So it has lapsed for 8 days.
    assert not is_open(lab, world, tenant)
    send(lab, subscription_event("sub_1", "active", days_ago(40)))
    assert not is_open(lab, world, tenant)
    assert len(subjects(world, tenant, "failed|stopped|suspended")) == 3

    send(lab, subscription_event("sub_1", "active", days_ago(5), "paused"))
    assert is_open(lab, world, tenant)


def test_a_canceled_tenant_subscribes_again_unless_an_operator_keeps_it_suspended(idle_lab, world):
    lab = idle_lab.start_worker()
    tenant = lab.api.provision(payment="online", trial_ends_at=in_days(9))
    assert send_checkout(lab, tenant, id="cs_cheap", subscription="sub_cheap", amount_total=100) == "refund_due"
    send(lab, subscription_event("sub_cheap", "active", days_ago(50)))
    assert lab.api.tenant(tenant)["trial_ends_at"]
    send_checkout(lab, tenant, subscription="sub_1")
    send(lab, subscription_event("sub_1", "canceled", days_ago(30)))
    assert not is_open(lab, world, tenant)
    assert tenant["checkout_id"] in status_of(tenant)["payment_url"]

    results = [send_checkout(lab, tenant, id=f"cs_{n}", subscription=f"sub_{n}") for n in (2, 3, 2)]
    assert results == ["accepted", "refund_due", "duplicate"]
    assert status_of(tenant)["payment_url"] is None
    assert is_open(lab, world, tenant)
    assert "sub_cheap did not pay" in alerts(lab) and "sub_3, and still has sub_2" in alerts(lab)
    send(lab, subscription_event("sub_3", "canceled", days_ago(20)))

    send(lab, subscription_event("sub_2", "unpaid", days_ago(10), "active"))
    assert not is_open(lab, world, tenant)
    lab.api.does("keep-suspended", tenant, reason="Fraud")
    send(lab, subscription_event("sub_2", "active", days_ago(1), "unpaid"))
    assert not is_open(lab, world, tenant)
    assert [status_of(tenant)[name] for name in ("status", "payment_url")] == ["suspended", None]
    assert "the tenant is suspended, and stays so" in alerts(lab)


def test_a_payment_during_the_suspensions_run_still_opens_the_tenant(idle_lab, world):
    lab = idle_lab.start_worker()
    tenant = lab.api.provision()
    lab.inject("suspend-tenant/EndSessions", gate := Gate())

    def report(status, days):
        event = {"type": "subscription.updated", "timestamp": in_days(days)}
        return notify(lab, event | {"data": {"tenant_id": tenant["tenant_id"], "status": status}}, unique())

    assert report("Cancelled", -9).json() == {"result": "accepted"}
    until(lambda: not world.get(tenant["subdomain"])["enabled"])
    report("active", -1)
    report("unpaid", -8)
    until(lambda: not lab.sql("SELECT FROM tenants WHERE billing_due_at < now() + interval '2 minutes'"))
    gate.opened.set()

    assert is_open(lab, world, tenant)
    sagas = [each["saga"] for each in lab.sql("SELECT saga FROM runs ORDER BY created_at")]
    assert sagas[-2:] == ["suspend-tenant", "resume-tenant"]
    assert report("overdue", 0).status_code == 422


LIVES = [
    ("active", [("incomplete", 9, None), ("active", 9, "incomplete")]),
    ("active", [("active", 60, None), ("past_due", 30, "active"), ("unpaid", 9, "past_due"), ("active", 9, "unpaid")]),
    ("unpaid", [("active", 60, None), ("past_due", 9, "active"), ("unpaid", 9, "past_due")]),
    ("canceled", [("trialing", 60, None), ("active", 40, "trialing"), ("active", 9, None), ("canceled", 9, None)]),
]


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(life=st.sampled_from(LIVES), random=st.randoms(use_true_random=False))
def test_events_in_any_order_and_with_repeats_give_the_same_result(idle_lab, life, random):
    (status, reports), name, now = life, unique("sub"), int(time.time())
    tenant = idle_lab.api.order(payment="online", trial_ends_at=in_days(9))
    events = [subscription_event(name, new, now - days * DAY, old) for new, days, old in reports]
    events.append(checkout_event(tenant, subscription=name))
    deliveries = events + random.choices(events, k=2)
    random.shuffle(deliveries)

    results = [send(idle_lab, each) for each in deliveries]

    found = stored(idle_lab, tenant)
    assert (found.status, found.since.timestamp()) == (status, now - 9 * DAY)
    assert sorted(results) == ["accepted"] * len(events) + ["duplicate"] * 2
    assert idle_lab.api.tenant(tenant)["trial_ends_at"] is None


def test_metadata_names_the_tenant_and_other_subscriptions_touch_none(idle_lab):
    tenant = idle_lab.api.order()

    assert send(idle_lab, subscription_event("sub_other", "canceled", days_ago(1), tenant_id="42")) == "accepted"
    assert send(idle_lab, subscription_event("sub_1", "a_new_status", days_ago(1))) == "ignored"
    assert stored(idle_lab, tenant) is None
    send(idle_lab, subscription_event("sub_1", "paused", days_ago(1)))
    send(idle_lab, subscription_event("sub_1", "active", days_ago(2), tenant_id=tenant["tenant_id"]))

    assert stored(idle_lab, tenant).status == "paused"
