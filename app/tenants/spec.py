"""A tenant's spec: everything that makes this tenant differ from another.

It is stored on the tenant's record. Resources are built from the spec, the blueprint and the inventory.
"""

import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import datetime
from enum import StrEnum
from uuid import UUID

from app.blueprint import parts as blueprint_parts
from app.blueprint.parts import Part
from app.erp.server import DEFAULT_PREFIX, database_name
from app.saga.run import NOTE, Json
from app.tenants.order import Order
from app.tenants.overrides import Override
from app.tenants.sso import Provider

AS_BUILT = "as_built"  # a fact: the values that the added steps of provision-tenant were given
ADOPTED_REALM = "adopted_realm"  # a fact: the name of an adopted realm, if it is not the subdomain
# Facts: the ids of the latest rotations, which derived secrets have in them, and the clients that have had one.
DATABASE_ROTATION, CLIENTS_ROTATION, ROTATED_CLIENTS = "database_rotation", "clients_rotation", "rotated_clients"
TRIAL = "ordered_trial_end"  # an input of the run that creates a tenant with a trial
BY_BILLING = "by_billing"  # an input of a suspension
NO_MAIL = "A sandbox sends no mail."


class Stage(StrEnum):
    """Where a tenant is in its life."""

    PROVISIONING = "provisioning"
    ACTIVE = "active"
    SUSPENDED = "suspended"
    OFFBOARDING = "offboarding"
    DELETED = "deleted"
    UNDONE = "undone"


IN_SERVICE = (Stage.ACTIVE, Stage.SUSPENDED)


class Origin(StrEnum):
    """How a tenant came to be."""

    ORDERED = "ordered"
    MIGRATED = "migrated"
    ADOPTED = "adopted"

    @classmethod
    def from_state(cls, state: Json) -> "Origin":
        return cls.MIGRATED if state.get("legacy_database") else cls.ADOPTED if state.get("is_adopted") else cls.ORDERED


class DatabaseSource(StrEnum):
    """Where a tenant's database came from, which decides what Tenantry may do with it."""

    NONE = "none"
    CREATED = "created"  # Tenantry creates, migrates and drops it
    ADOPTED = "adopted"  # it existed, and Tenantry now migrates and drops it
    EXTERNAL = "external"  # the company's own service looks after it
    LEGACY = "legacy"  # a migration read it, and Tenantry leaves it alone


@dataclass(frozen=True)
class DatabaseSpec:
    """A tenant's database."""

    source: DatabaseSource
    existing_name: str | None = None  # of one that was there before Tenantry; any other is named for the subdomain
    prefix: str = DEFAULT_PREFIX  # as the blueprint had it at the order, so that a later change renames nothing

    def name_for(self, subdomain: str) -> str:
        return self.existing_name or database_name(subdomain, self.prefix)

    @property
    def is_managed(self) -> bool:
        """True if Tenantry has a login to it, and keeps it up to date."""
        return self.source in (DatabaseSource.CREATED, DatabaseSource.ADOPTED)

    @property
    def adopted_name(self) -> str | None:
        return self.existing_name if self.source is DatabaseSource.ADOPTED else None

    @property
    def legacy_name(self) -> str | None:
        return self.existing_name if self.source is DatabaseSource.LEGACY else None

    @classmethod
    def from_state(cls, state: Json) -> "DatabaseSpec":
        if name := state.get("legacy_database"):
            return cls(DatabaseSource.LEGACY, name)
        if name := state.get("adopted_database"):
            return cls(DatabaseSource.ADOPTED, name)
        source = DatabaseSource.EXTERNAL if state.get("external_database") else DatabaseSource.CREATED
        prefix = state.get("database_prefix", DEFAULT_PREFIX)
        return cls(source if Part.ERP in parts_in(state) else DatabaseSource.NONE, prefix=prefix)


@dataclass(frozen=True)
class Spec:
    """What one tenant should be. An operation takes a tenant from one spec to another."""

    tenant_id: UUID
    order: Order  # with the cell
    origin: Origin
    database: DatabaseSpec
    parts: frozenset[str]  # the optional parts of the blueprint with which it was built
    stage: Stage = Stage.PROVISIONING
    is_suspended: bool = False  # it stays so during an offboarding, whose undo must not open the tenant
    provision_version: int | None = None  # of provision-tenant, if that built it
    facts: Json = field(default_factory=dict, hash=False)  # what steps came to know, such as the owner's account id
    overrides: Sequence[Override] = field(default=(), hash=False)
    sso: Provider | None = None
    domains: Sequence[str] = field(default=(), hash=False)  # its own, each proven by a DNS record
    is_sandbox: bool = False
    trial_ends_at: datetime | None = None  # stays after the trial has ended, until it is converted
    is_suspended_by_billing: bool = False  # so a payment ends the suspension

    @property
    def stays_closed(self) -> bool:
        """True if nobody can sign in, and a payment would not change that."""
        if self.stage in (Stage.SUSPENDED, Stage.OFFBOARDING):
            return not self.is_suspended_by_billing
        return self.stage in (Stage.DELETED, Stage.UNDONE)

    def as_state(self) -> Json:
        """Returns the flat form with which a run begins. Stored runs and plug-ins know these keys, so they stay."""
        return (
            self.facts
            | asdict(self.order)
            | {
                "tenant_id": str(self.tenant_id),
                "parts": sorted(self.parts),
                "suspended": self.is_suspended,
                "provision_version": self.provision_version,
                "is_adopted": self.origin is Origin.ADOPTED,
                "adopted_database": self.database.adopted_name,
                "legacy_database": self.database.legacy_name,
                "external_database": self.database.source is DatabaseSource.EXTERNAL,
                "database_prefix": self.database.prefix,
                "overrides": [each.as_json() for each in self.overrides],
                "sso": self.sso and asdict(self.sso),
                "domains": list(self.domains),
                "is_sandbox": self.is_sandbox,
            }
        )

    def facts_in(self, state: Json) -> Json:
        """Returns what the run that creates the tenant has come to know, without its input and its notes."""
        inputs = {*replace(self, facts={}).as_state(), "awaits_room", "decisions"}
        found = {key: value for key, value in state.items() if key not in inputs and not key.startswith(NOTE)}
        # A later run may replace the owner's account or the realm. The database still knows the first ones.
        firsts = {"erp_user_id": found.get("user_id"), "first_realm_id": found.get("realm_id")}
        firsts[AS_BUILT] = changeable_values(state) if (self.provision_version or 1) > 1 else None
        return found | {key: value for key, value in firsts.items() if value}


def changeable_values(state: Json) -> Json:
    """Returns the values of a run's state that a change of the tenant can replace."""
    names = [each.name for each in fields(Order) if each.name != "cell"]
    return {name: state[name] for name in (*names, "user_id", "shared_account_id") if name in state}


def parts_in(state: Json) -> frozenset[str]:
    """Returns the parts that a run's state names. The first release had no optional parts, and names none."""
    return frozenset(state.get("parts", blueprint_parts.DEFAULT))


def realm_in(facts: Json, subdomain: str) -> str:
    """Returns the name of a tenant's realm, from its facts or from the state of one of its runs."""
    return str(facts.get(ADOPTED_REALM) or subdomain)


def subdomain_for(realm: str) -> str:
    """Returns the subdomain under which a realm is adopted, such as `old-co` for `Old_Co`."""
    return re.sub(r"[._]", "-", realm.lower()).strip("-")
