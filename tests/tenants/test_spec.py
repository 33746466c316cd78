"""A spec in a run's state, and the numbers of offboarding's versions. No server is needed."""

from itertools import product
from uuid import uuid4

import pytest

from app.tenants.operations.offboard.saga import version_for
from app.tenants.order import Order
from app.tenants.provision.added_steps import ORIGINAL_STEPS
from app.tenants.spec import DatabaseSource, DatabaseSpec, Origin, Spec
from app.wiring import BUILT_IN

ORDER = Order("acme", "Acme", "Nora", "nora@example.com")


@pytest.mark.parametrize(
    ("origin", "source", "name", "is_managed"),
    [
        ("ordered", "created", None, True),
        ("ordered", "external", None, False),
        ("ordered", "none", None, False),
        ("adopted", "adopted", "theirs", True),
        ("adopted", "none", None, False),
        ("migrated", "legacy", "theirs", False),
    ],
)
def test_a_run_knows_where_its_tenant_and_its_database_came_from(origin, source, name, is_managed):
    database = DatabaseSpec(DatabaseSource(source), name)
    state = Spec(uuid4(), ORDER, Origin(origin), database, frozenset() if source == "none" else {"erp"}).as_state()

    assert (Origin.from_state(state), DatabaseSpec.from_state(state)) == (origin, database)
    assert database.is_managed is is_managed


def test_a_spec_takes_its_first_runs_facts_and_not_its_input_or_notes():
    spec = Spec(uuid4(), ORDER, Origin.ORDERED, DatabaseSpec(DatabaseSource.NONE), frozenset())
    state = spec.as_state() | {"user_id": "u", "note.import": "Look.", "decisions": {}, "awaits_room": False}

    assert spec.facts_in(state) == {"user_id": "u", "erp_user_id": "u"}


def test_no_two_pairs_of_versions_share_a_version_of_offboarding():
    pairs = list(product(range(2, 6), (base * 1000 + n for base in range(1, 5) for n in (1, 2, 999))))

    assert len({version_for(*pair) for pair in pairs}) == len(pairs)
    assert version_for(2, 1001) == 2001  # as released


def test_the_original_steps_are_those_of_the_first_version():
    [first] = [saga for saga in BUILT_IN if (saga.name, saga.version) == ("provision-tenant", 1)]

    assert set(first.steps) == ORIGINAL_STEPS
