"""The migrations that a suspended tenant lacks. Its database is shut, so they are worked out from the inventory."""

from collections.abc import Iterable

from app.erp.migrating.own_schema import OwnSchema
from app.erp.schema import Schema
from app.saga.resource import Difference, Kind, Risk
from app.tenants.erp.saga import ErpState, provision_erp
from app.tenants.planning.plan import Change
from app.tenants.provision.existing import ExistingTenant

WAITS = "The migration waits until the suspension ends."


def new_migrations(t: ExistingTenant) -> list[Change]:
    """Returns a change for each schema whose migrations are no longer those that the inventory has."""
    if (erp := ErpState.of(t)) is None:
        return []
    changes = []
    for step in provision_erp.phases[0].steps:
        for schema in (each for each in step.resources(erp) if isinstance(each, Schema | OwnSchema)):
            entry, what, wanted = t.inventory.entries.get(schema.stable_key), schema.describe(), schema.wanted()
            if (had := entry.applied if entry else {}) != wanted:
                sentence = f"{what} gets its new migrations, up to version {wanted['revision']}."
                new = Difference(what, "revision", wanted["revision"], had.get("revision"), Kind.BEHIND, sentence)
                changes.append(Change.of(step.name, schema.stable_key, new, Risk.SAFE))
    return changes


def sentences_for(changes: Iterable[Change]) -> list[str]:
    """Says of each migration among a suspended tenant's changes that it has to wait."""
    schemas = [each for each in changes if each.resource.startswith("database/schema:")]
    return [f"{each.what} has not been migrated to version {each.expected}. {WAITS}" for each in schemas]
