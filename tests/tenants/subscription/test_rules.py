"""The rules that need no server: a subscription's status, the schedule, dates, links and texts."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from uuid import uuid4

import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.blueprint.loading import load_blueprint
from app.blueprint.status_texts import StatusTexts
from app.settings import ConfigError
from app.tenants import trial
from app.tenants.order import Order
from app.tenants.spec import DatabaseSource, DatabaseSpec, Origin, Spec
from app.tenants.subscription.schedule import schedule_for
from app.tenants.subscription.status import LAPSED, Event, Status, Subscription, subscriptions_in
from tests.support.client import an_order

NOW = datetime(2030, 1, 31, tzinfo=UTC)
# The changes of status that Stripe's reference describes.
FOLLOWS = {
    "incomplete": ["active", "incomplete_expired"],
    "trialing": ["active", "past_due", "paused", "canceled"],
    "active": ["past_due", "paused", "canceled"],
    "past_due": ["active", "unpaid", "canceled"],
    "unpaid": ["active", "canceled"],
    "paused": ["active", "canceled"],
}


def current(events):
    return next(iter(subscriptions_in(events)), None)


def day(number):
    return NOW + timedelta(days=number)


@st.composite
def lives(draw):
    """A subscription's events in their true order. Many share a second, and some only repeat the status."""
    status, at = Status(draw(st.sampled_from(["incomplete", "trialing", "active"]))), NOW
    events = [Event("sub", "0", at, status)]
    at += timedelta(
        seconds=status is not Status.INCOMPLETE
    )  # Only the first payment shares a second with the creation.
    for number in range(1, draw(st.integers(1, 9))):
        if status not in FOLLOWS:
            break
        at += timedelta(seconds=draw(st.sampled_from([0, 0, 1, 86400])))
        before, status = status, Status(draw(st.sampled_from([status, *FOLLOWS[status]])))
        says_from_what = status not in (before, Status.CANCELED)  # `deleted` has no previous attributes.
        events.append(Event("sub", str(number), at, status, before if says_from_what else None))
    return events


@given(lives(), st.randoms(use_true_random=False))
def test_shuffled_events_give_the_status_that_the_subscription_really_has(events, random):
    shuffled, last = random.sample(events, len(events)), events[-1].status

    found = current(shuffled)

    assert found == current(events)
    assert (found and found.status) == (None if last.startswith("incomplete") else last)
    if last in LAPSED:
        assert found.since >= max((each.at for each in events if each.status not in LAPSED), default=NOW)


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([("a", 0, "active"), ("a", 1, "unpaid"), ("a", 5, "canceled")], ("canceled", 1)),
        ([("a", 0, "unpaid"), ("a", 1, "active"), ("a", 5, "unpaid")], ("unpaid", 5)),
        ([("a", 9, "canceled"), ("b", 2, "active")], ("active", 2)),
        ([("a", 1, "canceled"), ("b", 4, "unpaid")], ("unpaid", 4)),
        ([("a", 1, "canceled"), ("b", 4, "incomplete")], ("canceled", 1)),
        ([("a", 1, "unpaid"), ("a", 1, "active")], ("active", 1)),
    ],
)
def test_which_subscription_counts_and_since_when(reports, expected):
    found = current(Event(name, str(uuid4()), day(at), Status(status)) for name, at, status in reports)
    assert (found.status, found.since) == (expected[0], day(expected[1]))


OURS, THEIRS = {"is_suspended": True, "is_suspended_by_billing": True}, {"is_suspended": True}


@pytest.mark.parametrize(
    ("trial_end", "subscription", "suspension", "taken", "pending"),
    [
        (10, None, {}, [], {"trial-ending": 7, "suspend": 10, "offboard": 30}),
        (1, None, {}, ["trial-ending"], {"suspend": 1, "offboard": 21}),
        (-30, None, {}, [], {"suspend": -30, "offboard": 20}),
        (-9, None, OURS, ["suspend"], {"offboard": 19}),
        (-1, None, {}, ["suspend"], {}),  # An operator has ended the suspension.
        (-1, None, THEIRS, [], {"suspend": -1}),
        (5, None, OURS, ["suspend"], {"resume": 0, "trial-ending": 2, "suspend": 5, "offboard": 25}),
        (5, None, THEIRS, [], {"trial-ending": 2, "suspend": 5}),
        (-1, ("trialing", -9), {}, [], {}),
        (-30, ("past_due", -1), {}, [], {"payment-failed": -1}),
        (9, ("paused", -1), {}, [], {"subscription-lapsed": -1, "suspend": 9}),
        (None, ("past_due", -1), {}, [], {"payment-failed": -1}),
        (None, ("paused", -1), {}, [], {"subscription-lapsed": -1, "suspend": 6}),
        (None, ("canceled", -8), {}, [], {"suspend": -1}),
        (None, ("active", -1), OURS, ["suspend"], {"resume": 0}),
        (None, ("active", -1), THEIRS, ["suspend"], {}),
    ],
)
def test_what_is_still_to_happen(blueprint_with, trial_end, subscription, suspension, taken, pending):
    blueprint = load_blueprint(blueprint_with(("[mail]", "[trials]\noffboard_after_days = 20\n[mail]")))
    built = (uuid4(), Order(**an_order()), Origin.ORDERED, DatabaseSpec(DatabaseSource.NONE), frozenset())
    spec = Spec(*built, trial_ends_at=trial_end and day(trial_end), **suspension)
    tenant = SimpleNamespace(spec=spec, suspended_at=day(-1) if suspension else None)
    subscription = subscription and Subscription("sub", Status(subscription[0]), day(subscription[1]))

    found = schedule_for(tenant, subscription, blueprint, NOW, taken).pending

    assert list(found.items()) == [(action, day(at)) for action, at in pending.items()]


@pytest.mark.parametrize(
    ("typed", "end"),
    [
        (" 2999-01-31 ", "2999-01-31T23:59:59+00:00"),
        ("٢٩٩٩-٠١-٣١", "2999-01-31T23:59:59+00:00"),
        ("2999-01-31T12:00:00.000Z", "2999-01-31T12:00:00+00:00"),
        ("2999-01-31T12:00:00+03:00", "2999-01-31T09:00:00+00:00"),
        ("2999-01-31 12:00 UTC", "2999-01-31T12:00:00+00:00"),
    ],
)
def test_a_trials_end_is_read_as_people_and_programs_write_it(typed, end):
    assert trial.parse_end(typed).isoformat() == end


@pytest.mark.parametrize("typed", ["31/01/2999", "2999-02-30", 32503680000, 14, True, "9999-12-31", "2020-01-01", ""])
def test_another_end_is_refused(typed):
    with pytest.raises(ValueError, match=r"Must be|Is required"):
        trial.parse_end(typed)


def test_an_own_field_named_like_the_trials_end_keeps_its_meaning(blueprint_with):
    own = '[[fields]]\nname = "trial_ends_at"\nlabel = "Trial"\n[mail]'
    blueprint = load_blueprint(blueprint_with(("[mail]", own)))

    order, wish = trial.parse_order_with_trial(an_order(trial_ends_at="next spring"), blueprint)

    assert (order.own_fields, wish.end_for(order, blueprint)) == ({"trial_ends_at": "next spring"}, None)


def test_trials_and_links_leave_the_blueprints_version_as_it_is(blueprint_with):
    own = 'title = "Basic"\ntrial_days = 14\npayment_url = "https://pay.example.com/basic"'
    changed = blueprint_with(('title = "Basic"', own), ("[mail]", "[subscriptions]\ngrace_days = 1\n[mail]"))
    assert load_blueprint(changed).version == load_blueprint(None).version


def test_one_stripe_link_for_several_prices_is_pointed_out(blueprint_with):
    shared = ("https://pay.{base_domain}/checkout/", "https://buy.stripe.com/x?client_reference_id=")
    [notice] = load_blueprint(blueprint_with(shared)).notices
    assert "an order for basic, a change to basic, an order for standard" in notice


def test_a_language_without_its_texts_is_pointed_out(blueprint_with, tmp_path):
    (tmp_path / "welcome.en.txt").write_text("Subject: Hello\n\nHello")
    languages = ("[mail]", '[mail]\ntemplates = "."\nlanguages = ["en", "ar", "de"]')
    arabic, german = load_blueprint(blueprint_with(languages)).notices
    assert arabic.endswith(": welcome.ar.txt.")
    assert "trial-ending.de.txt" in german and "status.de.toml" in german


def test_the_status_page_has_every_text_in_every_language_that_ships():
    english, *others = (texts.keys() for _, texts in sorted(StatusTexts.load(None).by_language.items(), reverse=True))
    assert others == [english]


@pytest.mark.parametrize(
    ("line", "fault"),
    [('redy = "Fertig"', "redy is not a text"), ('ready = "{owner}"', "unknown placeholder"), ("ready = 1", "be text")],
)
def test_a_mistake_in_a_companys_texts_is_named(blueprint_with, tmp_path, line, fault):
    (tmp_path / "status.de.toml").write_text(line)
    with pytest.raises(ConfigError, match=fault):
        load_blueprint(blueprint_with(("[mail]", '[mail]\ntemplates = "."')))
