"""How a roll-out's choices put tenants into waves. No server is needed."""

from collections import Counter
from types import SimpleNamespace

import pytest

from app.blueprint.loading import DEFAULT, load_blueprint
from app.saga.errors import Invalid
from app.tenants.fleet.rollouts import Choices, Preview, in_waves
from app.tenants.order import Order

PACKAGES = {"d": "pro", "c": None, "b": "basic", "a": "pro"}  # the newest first


def waves(**choices):
    orders = [Order(name, "", "", "", package=package) for name, package in PACKAGES.items()]
    behind = [
        (SimpleNamespace(id=each.subdomain, subdomain=each.subdomain, cell="main", order=each), []) for each in orders
    ]
    return in_waves(Preview("digest", behind, 0, Counter()), Choices(**choices), load_blueprint(DEFAULT))


@pytest.mark.parametrize(
    ("choices", "order"),
    [
        ({}, {"Canaries": "dc", "The others": "ba"}),
        ({"canaries": 0}, {"The others": "dcba"}),
        ({"canaries": 9}, {"Canaries": "dcba"}),
        ({"canaries": ["a", "d", "b"]}, {"Canaries": "adb", "The others": "c"}),
        ({"canaries": ["a"]}, {"Canaries": "a", "The others": "dcb"}),
        ({"canaries": 0, "waves_by": "package"}, {"Package: basic": "b", "Package: pro": "da", "Package: none": "c"}),
        (
            {"canaries": 1, "waves_by": "package", "first": ["PRO"]},
            {"Canaries": "d", "Package: pro": "a", "Package: basic": "b", "Package: none": "c"},
        ),
    ],
)
def test_the_order_of_the_waves(choices, order):
    listed = [(item.wave, item.label) for item in waves(**choices)]

    assert listed == [(wave, name) for wave, names in order.items() for name in names]


@pytest.mark.parametrize(("on_failure", "halting"), [("stop", "dcba"), ("continue", "dc")])
def test_a_canary_that_fails_always_stops_the_roll_out(on_failure, halting):
    assert "".join(item.label for item in waves(on_failure=on_failure) if item.halts) == halting


@pytest.mark.parametrize(
    ("choices", "field"), [({"canaries": ["x"]}, "canaries"), ({"waves_by": "package", "first": ["gold"]}, "first")]
)
def test_an_unknown_canary_or_wave_is_named(choices, field):
    with pytest.raises(Invalid) as refusal:
        waves(**choices)

    assert list(refusal.value.errors) == [field]
