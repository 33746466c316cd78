"""The pure logic of plans: risks, actions, what needs a person, and what an approval covers. No server is needed."""

from dataclasses import replace

import pytest

from app.saga.resource import Difference, Kind, Risk, mismatches
from app.tenants.fleet import check_results, summary
from app.tenants.planning.applier import Approval
from app.tenants.planning.plan import Change, Plan
from app.tenants.planning.planner import change_for


def change(resource="a", risk="safe", kind="behind", key="size", step="Step"):
    return Change.of(step, resource, Difference(f"Thing {resource}", key, 1, 2, Kind(kind)), Risk(risk))


@pytest.mark.parametrize(
    ("wanted", "found", "keys"),
    [
        ({"a": 1}, {"a": 1, "b": 2}, []),
        ({"a": 1}, {"a": 2}, ["a"]),
        ({"a": [1, 2]}, {"a": [2, 1]}, []),
        ({"a": [1]}, {"a": [1, 2]}, ["a"]),
        ({"a": "", "b": [], "c": False}, {}, []),
        ({"a": {"b": 1, "c": 2}}, {"a": {"b": 1}}, ["a.c"]),
        ({"a": {"b": 1}}, {"a": None}, ["a.b"]),
    ],
)
def test_only_wanted_keys_differ_and_order_and_emptiness_do_not_count(wanted, found, keys):
    assert [key for key, _, _ in mismatches(wanted, found)] == keys


@pytest.mark.parametrize(
    ("step", "stated", "caution", "kind", "risk"),
    [
        ("UpdateTheme", Risk.SAFE, "", Kind.BEHIND, "safe"),
        ("UpdateTheme", None, "", Kind.BEHIND, "manual"),  # Tenantry's own resources must state it
        ("UpdateTheme", Risk.SAFE, "Careful.", Kind.BEHIND, "manual"),
        ("RemoveLeftovers", Risk.LOSES_DATA, "", Kind.TO_REMOVE, "loses_data"),  # the text decides nothing
        ("CreateKeycloakUser", Risk.SAFE, "", Kind.DRIFT, "changes_access"),
        ("CreateKeycloakUser", Risk.MANUAL, "", Kind.CLASH, "manual"),
        ("ApplyOwnSteps", None, "", Kind.DRIFT, "safe"),  # a plug-in's need not
        ("ApplyOwnSteps", None, "Careful.", Kind.DRIFT, "manual"),
        ("ApplyOwnSteps", None, "", Kind.ACCESS, "changes_access"),
        ("ApplyOwnSteps", Risk.LOSES_DATA, "", Kind.DRIFT, "loses_data"),
    ],
)
def test_each_change_gets_a_risk(step, stated, caution, kind, risk):
    assert change_for(step, "key", Difference("It", "", 1, 2, kind, caution=caution, risk=stated)).risk == risk


@pytest.mark.parametrize(
    ("expected", "found", "action"),
    [("present", "missing", "create"), ("absent", "present", "delete"), (10, 99, "update"), ("a", None, "update")],
)
def test_each_change_gets_an_action(expected, found, action):
    assert change_for("Step", "key", Difference("It", "", expected, found)).action == action


@pytest.mark.parametrize(
    ("changes", "safe", "state"),
    [
        ([], "", "current"),
        ([change("a"), change("b", kind="drift")], "ab", "behind"),
        ([change("a"), change("b", "loses_data")], "a", "behind"),
        ([change("a"), change("a", "changes_access", key="enabled"), change("b")], "b", "behind"),
        ([change("a"), change("b", "manual", "clash")], "", "for_a_person"),
        ([change("a"), change("b", "loses_data", "data_lost")], "", "for_a_person"),
        ([change("a", "manual")], "", "for_a_person"),
    ],
)
def test_what_may_be_applied_without_a_person(changes, safe, state):
    plan = Plan(changes)

    assert "".join(each.resource for each in plan.safe.changes) == safe
    assert len(plan.for_a_person) == len(changes) - len(safe)
    assert check_results.state_of(plan) == state
    assert Plan.from_json(plan.as_json()) == plan


def test_two_resources_with_one_description_are_told_apart():
    one, other = change("a"), replace(change("b", "manual"), what="Thing a")

    assert Plan([one, other]).safe.changes == [one]


@pytest.mark.parametrize(
    ("stored", "risk"),
    [
        ({}, "safe"),
        ({"kind": "behind", "sentence": "It is.", "caution": ""}, "safe"),
        ({"kind": "to_remove", "caution": "It has members."}, "manual"),
        ({"kind": "access", "caution": ""}, "changes_access"),
    ],
)
def test_a_difference_that_an_earlier_release_stored_is_read(stored, risk):
    common = {"step": "Step", "resource": "Role a", "what": "Role a", "key": "", "expected": 1, "found": 2}

    assert Change.from_json(common | stored).risk == risk


@pytest.mark.parametrize(
    ("listed", "heading"),
    [
        (change(), summary.CHANGED),
        (change(kind="to_remove"), summary.REMOVED),
        (change(kind="drift"), summary.REVERTED),
        (change(risk="changes_access", kind="drift"), summary.LEFT),
    ],
)
def test_a_preview_lists_reverts_apart(listed, heading):
    assert summary.line_for(Plan([listed]), listed)[0] == heading


ROLL_OUT, RESUMPTION = {"unattended": True, "blueprint": "digest"}, {"unattended": True}


@pytest.mark.parametrize(
    ("choices", "listed", "found", "is_covered"),
    [
        ({}, change(), change(key="other"), True),
        (ROLL_OUT, change(), change(), True),
        (ROLL_OUT, change(key=""), change(key="other"), True),
        (ROLL_OUT, change(), change(key="other"), False),
        (RESUMPTION, change(), change(key="other"), True),
        (RESUMPTION, change(), change(risk="changes_access"), False),
        (ROLL_OUT, change(kind="to_remove"), change(risk="loses_data", kind="to_remove"), True),
        ({}, change(kind="to_remove"), change(risk="loses_data", kind="to_remove"), False),
        ({}, change(risk="changes_access"), change(risk="changes_access"), True),
        ({}, change(risk="changes_access"), change(risk="changes_access", key="other"), False),
        ({}, change(key=""), change(risk="loses_data", kind="data_lost", key=""), False),
        ({}, change("b"), change(risk="changes_access", kind="access"), False),
        ({"restore_access": True}, change("b"), change(risk="changes_access", kind="access"), True),
    ],
)
def test_what_an_approval_covers_when_a_resource_is_compared_again(choices, listed, found, is_covered):
    assert Approval(Plan([listed]), **choices).covers(found) is is_covered
