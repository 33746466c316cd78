"""How a preview lists the changes of many tenants. No server is needed."""

from types import SimpleNamespace
from uuid import uuid4

from app.tenants.fleet.summary import CHANGED, FleetSummary


def summary_of(sentence, *names):
    summary = FleetSummary(len(names))
    for name in names:
        tenant = SimpleNamespace(id=uuid4(), subdomain=name, database=f"erp_{name}")
        summary.add(tenant, [(CHANGED, sentence.format(name))])
    return list(summary.as_text())[1:-1]


def test_a_tenant_that_is_named_like_a_word_of_the_sentence_changes_nothing_in_it():
    sentence = "The core schema was changed by hand for hank@hand.test."

    assert summary_of(sentence, "core", "hand", "acme") == [f"  3 tenants: {sentence}"]
    assert summary_of(sentence, "core") == [f"  1 tenant: {sentence}"]


def test_changes_that_differ_in_each_tenants_names_are_listed_once_with_real_values():
    assert summary_of("Realm {0} lacks erp_{0}.", "core", "hand") == [
        "  2 tenants, for example core: Realm core lacks erp_core."
    ]
