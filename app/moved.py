"""Keeps released import paths and names working. `app/__init__.py` installs the finder.

Tenantry itself uses only today's names. Type checkers do not see the old ones, so mypy enforces that.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# A released module, with the modules that have its contents now. Importing it gives the first of them, and a name that
# the first lacks is looked up in the others. A module that still exists is the first of its own list.
MOVED = {
    "app.web.api.tenants": ["app.web.api.tenants", "app.web.api.catalog"],
    "app.saga.decide": ["app.saga.deciding.decide"],
    "app.saga.advance": ["app.saga.deciding.advance"],
    "app.saga.turn": ["app.saga.deciding.decision_builder"],
    "app.saga.deciding.turn": ["app.saga.deciding.decision_builder"],
    "app.saga.events": ["app.saga.deciding.events"],
    "app.saga.tables": ["app.saga.storage.tables"],
    "app.saga.store": ["app.saga.storage.run_store"],
    "app.saga.checkpoint": ["app.saga.storage.checkpoint"],
    "app.saga.audit": ["app.saga.storage.audit"],
    "app.saga.failures": ["app.saga.storage.failures"],
    "app.saga.fingerprint": ["app.saga.storage.cause_patterns"],
    "app.saga.tallies": ["app.saga.storage.tallies"],
    "app.saga.pruning": ["app.saga.storage.pruning"],
    "app.saga.changes": ["app.saga.storage.notifications"],
    "app.saga.storable": ["app.saga.storage.json_limits"],
    "app.saga.engine": ["app.saga.running.engine"],
    "app.saga.runner": ["app.saga.running.runner", "app.saga.running.lease"],
    "app.saga.attempt": ["app.saga.running.attempt"],
    "app.saga.breaker": ["app.saga.running.breaker"],
    "app.saga.workers": ["app.saga.running.workers"],
    "app.saga.child": ["app.saga.running.child_runs"],
    "app.saga.aftermath": ["app.saga.running.finished_runs"],
    "app.saga.undo_plan": ["app.saga.running.undo_plan"],
    "app.saga.inbox": ["app.saga.delivery.inbox"],
    "app.saga.outbox": ["app.saga.delivery.outbox", "app.saga.storage.outgoing"],
    "app.saga.messages": ["app.saga.delivery.message_log"],
    "app.saga.actions": ["app.saga.operating.actions"],
    "app.saga.batches": ["app.saga.operating.batches", "app.saga.operating.batch_runner"],
    "app.saga.stats": ["app.saga.operating.stats"],
    "app.keycloak.realm_file.things": ["app.keycloak.realm_file.model"],
    "app.keycloak.realms.head_start": ["app.keycloak.realms.prepopulated"],
    "app.blueprint.letters": ["app.blueprint.email_templates"],
    "app.tenants.money": ["app.tenants.price"],
    "app.tenants.billing": [
        "app.tenants.invoicing.issue_and_void",
        "app.tenants.invoicing.owners",
        "app.tenants.invoicing.subscriptions",
    ],
    "app.tenants.payments": ["app.tenants.invoicing.payments"],
    "app.tenants.invoices": ["app.queries.invoices"],
    "app.tenants.provision_erp": ["app.tenants.erp.saga"],
    "app.tenants.erp_link": ["app.tenants.erp.erp_link"],
    "app.tenants.outside_erp": ["app.tenants.erp.outside"],
    "app.tenants.checks": ["app.tenants.fleet.check_results", "app.tenants.next_check"],
    "app.tenants.drift": ["app.tenants.fleet.drift"],
    "app.tenants.repair": ["app.compat.states"],
    "app.tenants.offboarding": [
        "app.tenants.operations.offboard.saga",
        "app.tenants.operations.offboard.resources",
        "app.compat.offboarding",
    ],
    "app.tenants.recovery": ["app.tenants.operating.run_actions"],
    "app.tenants.bulk": ["app.tenants.operating.bulk"],
    "app.tenants.owner_account": ["app.tenants.provision.owner_account"],
    "app.tenants.blueprint": [
        "app.blueprint.model",
        "app.blueprint.loading",
        "app.blueprint.section",
        "app.blueprint.realm",
    ],
    "app.tenants.story": ["app.queries.run_details"],
    "app.tenants.overview": ["app.queries.overview"],
    "app.tenants.lists": ["app.queries.lists", "app.saga.storage.run_store"],
    "app.tenants.progress": ["app.queries.progress"],
    "app.tenants.typed": ["app.parsing"],
    "app.tenants.records": ["app.tenants.records", "app.compat.records"],
    "app.tenants.lifecycle": ["app.tenants.lifecycle", "app.compat.lifecycle"],
    "app.tenants.provision.built_tenant": ["app.compat.states"],
    "app.tenants.provision.letters": ["app.tenants.provision.emails"],
    "app.tenants.migration.intake": ["app.tenants.migration.intake", "app.compat.inviting"],
    "app.tenants.fleet.changes": ["app.tenants.fleet.summary"],
    "app.tenants.fleet.comparing": ["app.compat.drift"],
    "app.tenants.fleet.drift": ["app.tenants.fleet.drift", "app.compat.drift"],
    "app.tenants.fleet.repair_saga": [
        "app.compat.states",
        "app.tenants.planning.applier",
        "app.tenants.planning.desired",
        "app.tenants.operations.repair.saga",
        "app.tenants.erp.owner_link",
        "app.compat.old_sagas",
    ],
    "app.tenants.suspension.saga": [
        "app.tenants.operations.suspension.resume",
        "app.tenants.operations.suspension.suspend",
        "app.tenants.operations.suspension.logins",
        "app.compat.states",
    ],
    "app.tenants.suspension.suspending": ["app.compat.suspending"],
    "app.tenants.change.changing": ["app.compat.changing"],
    "app.tenants.change.following": ["app.tenants.operations.change.updates", "app.compat.changing"],
    "app.tenants.change.erp_users": ["app.tenants.operations.change.erp_users"],
    "app.tenants.change.owner": ["app.tenants.operations.change.owner"],
    "app.tenants.change.saga": ["app.tenants.operations.change.saga"],
    "app.tenants.change.state": ["app.tenants.operations.change.state"],
    "app.tenants.change.successor": ["app.tenants.operations.change.successor"],
    "app.tenants.offboard.offboarding": ["app.compat.offboarding"],
    "app.tenants.offboard.resources": ["app.tenants.operations.offboard.resources"],
    "app.tenants.offboard.saga": ["app.tenants.operations.offboard.saga"],
    "app.web.api.lifecycle": ["app.web.api.lifecycle", "app.web.api.operations", "app.compat.routes"],
    "app.web.pages.actions": ["app.web.pages.actions", "app.compat.pages.actions"],
    "app.web.pages.change": ["app.compat.pages.change"],
    "app.web.pages.offboarding": ["app.compat.pages.offboarding"],
    "app.web.pages.suspension": ["app.compat.pages.suspension"],
    "app.web.pages.drift": ["app.web.pages.fleet", "app.web.pages.rollouts"],
    "app.web.server": ["app.server"],
}


# Packages that are gone, although modules in them are listed above.
EMPTY_PACKAGES = {"app.tenants.change", "app.tenants.offboard", "app.tenants.suspension"}

# For each module of today, its released names with their present ones. A key is a name in the module or an attribute
# of one of its classes. A value is a name in the same module, or a whole path such as `app.compat.records:Tenant`.
RENAMED: dict[str, dict[str, str]] = {
    "app.blueprint.email_templates": {
        "Letters": "EmailTemplates",
        "Written": "RenderedEmail",
        "EmailTemplates.try_out": "EmailTemplates.validate",
        "EmailTemplates.spoken": "EmailTemplates.languages",
    },
    "app.blueprint.model": {"Mail.letters": "Mail.email_templates", "Mail.spoken": "Mail.language_names"},
    "app.database.connect": {
        "Line": "DedicatedConnection",
        "LINE_TIMEOUT": "DEDICATED_TIMEOUT",
        "Visitor": "UnpooledConnector",
        "take_turn": "advisory_lock",
        "is_database_trouble": "is_transient_database_error",
    },
    "app.database.schema": {"moment": "optional_timestamp", "stamp": "auto_timestamp"},
    "app.erp.database": {"Shuttable": "SuspendableDatabase"},
    "app.erp.migrating.journal": {"Line": "JournalEntry"},
    "app.erp.migrating.tool": {"Standing": "MigrationStatus", "Target.patience": "Target.idle_session_timeout"},
    "app.keycloak.base": {"Marked": "OwnedResource"},
    "app.keycloak.realm_file.contents": {
        "Contents": "RealmFileContext",
        "RealmFileContext.things": "RealmFileContext.resources",
    },
    "app.keycloak.realm_file.for_tenant": {"TenantFile.things": "TenantFile.resources"},
    "app.keycloak.realm_file.live": {
        "Live": "RealmSnapshot",
        "RealmSnapshot.things": "RealmSnapshot.resources",
        "RealmSnapshot.in_its_place": "RealmSnapshot.find_by_name",
    },
    "app.keycloak.realm_file.model": {"Thing": "RealmResource", "Sort": "ResourceType", "things_of": "resources_of"},
    "app.keycloak.realm_file.reading": {"RealmFile.things": "RealmFile.resources"},
    "app.keycloak.realm_file.realm": {"AtCreation": "CreationOnlyParts"},
    "app.keycloak.realms.prepopulated": {"RealmWithAHeadStart": "PrepopulatedRealm"},
    "app.messaging.limits": {
        "Queue": "PrioritySemaphore",
        "PrioritySemaphore.turn": "PrioritySemaphore.slot",
        "Limits": "ConcurrencyLimits",
        "ConcurrencyLimits.place": "ConcurrencyLimits.slot",
    },
    "app.messaging.smtp": {"Letter": "OutgoingEmail"},
    "app.messaging.wakeups": {"BELL": "WAKEUP_SIGNAL"},
    "app.saga.deciding.decision_builder": {"Turn": "DecisionBuilder", "LOOK_AGAIN": "DEFERRED_DELAY"},
    "app.saga.delivery.inbox": {
        "PATIENCE": "OUT_OF_ORDER_TRIES",
        "OVERTAKEN": "OUT_OF_ORDER",
        "OVERTAKEN_FOR": "RETRY_OUT_OF_ORDER_FOR",
        "retry_overtaken": "retry_out_of_order",
    },
    "app.saga.running.engine": {"Engine.glance": "Engine.autocommit_connection"},
    "app.saga.running.lease": {"step_aside": "handle_lost_lease"},
    "app.saga.running.runner": {"Flying": "InFlight"},
    "app.queries.tenant_home": {
        "Thing": "ResourceLink",
        "Happening": "HistoryItem",
        "MOST_THINGS": "MOST_RESOURCES",
        "Home.why_busy": "app.compat.lifecycle:ReleasedHome.why_busy",
        "Home.why_not_active": "app.compat.lifecycle:ReleasedHome.why_not_active",
        "Home.why_not": "app.compat.lifecycle:ReleasedHome.why_not",
    },
    "app.tenants.adoption.saga": {
        "Adopting": "AdoptionState",
        "Stock": "ImportedInventory",
        "Mark": "OwnershipMark",
        "WayIn": "AdoptedDatabaseLogin",
        "TakenAsApplied": "MigrationBaseline",
        "AdoptionState.take_stock": "app.compat.states:take_stock",
    },
    "app.tenants.erp.owner_link": {"ErpKnowsAccount": "ErpOwnerLink"},
    "app.tenants.erp.saga": {"Erp": "ErpState"},
    "app.tenants.fleet.check_results": {"routine": "app.compat.drift:routine", "save": "app.compat.drift:save"},
    "app.tenants.fleet.drift": {
        "Changed": "app.tenants.previews:Outdated",
        "repair_item": "app.tenants.operations.repair.operation:start_for_roll_out",
    },
    "app.tenants.fleet.rollouts": {"Outdated": "app.tenants.previews:Outdated"},
    "app.tenants.fleet.summary": {
        "Changes": "FleetSummary",
        "FleetSummary.told": "FleetSummary.as_text",
        "lines_of": "app.compat.drift:lines_of",
    },
    "app.tenants.inventory": {"WithInventory": "InventoryState"},
    "app.tenants.lifecycle": {"hold": "lock", "IN_SERVICE": "app.tenants.spec:IN_SERVICE"},
    "app.tenants.migration.intake": {"Wish": "MigrationRequest", "parse_wish": "parse_request"},
    "app.tenants.migration.people": {
        "Announced": "IdentityEvents",
        "Rewritten": "IdentityRewrite",
        "People": "MigratedUsers",
    },
    "app.tenants.migration.saga": {
        "Migrating": "MigrationState",
        "invite": "app.tenants.operations.invite.operation:invite_users",
        "invite_users": "app.tenants.operations.invite.operation:mail_links",
    },
    "app.tenants.operations.change.owner": {
        "WhatTheyHave": "NewOwnerSnapshot",
        "SharedAccountTied": "NewOwnerSharedAccount",
        "MadeOwner": "NewOwnerAccount",
        "NoLongerOwner": "FormerOwnerRevocation",
        "AtTheirAddress": "OwnerAddressUpdate",
        "OnTheInventory": "OwnerInventoryEntries",
    },
    "app.tenants.operations.change.saga": {"Recorded": "SpecUpdate"},
    "app.tenants.operations.change.state": {
        "Changing": "ChangeState",
        "ChangeState.tie": "ChangeState.owners_group",
        "ChangeState.as_erp": "app.compat.states:Repairing.as_erp",
    },
    "app.tenants.operations.change.updates": {"RealmFollows": "RealmUpdate", "RowsFollow": "CompanyRowsUpdate"},
    "app.tenants.operations.offboard.resources": {
        "Gone": "Deleted",
        "AsItStands": "AccessSnapshot",
        "Closed": "DeletionRecord",
    },
    "app.tenants.operations.offboard.saga": {
        "Offboarding": "OffboardingState",
        "offboard_tenant_1": "app.compat.old_sagas:offboard_tenant_1",
    },
    "app.tenants.operations.suspension.logins": {"Ajar": "TemporaryDatabaseLogin", "Open": "ApplicationDatabaseLogin"},
    "app.tenants.operations.suspension.resume": {"Compared": "CatchUpPlan"},
    "app.tenants.placement": {"Fill": "CellUsage"},
    "app.tenants.planning.applier": {"Mended": "ApplyOnly", "StillOurs": "RealmOwnershipCheck"},
    "app.tenants.planning.desired": {"DESCRIBED": "PHASES", "apply_own_steps": "apply_added_steps"},
    "app.tenants.records": {
        "TenantRecord.legacy_database": "app.compat.records:Tenant.legacy_database",
        "TenantRecord.adopted_database": "app.compat.records:Tenant.adopted_database",
        "TenantRecord.is_adopted": "app.compat.records:Tenant.is_adopted",
        "TenantRecord.facts": "app.compat.records:Tenant.facts",
    },
    "app.web.pages.fleet": {"repair": "app.compat.routes:repair"},
    "app.web.pages.migration": {
        "invitation_form": "app.compat.routes:invitation_form",
        "invite": "app.compat.routes:invite",
    },
    "app.approvals.flows": {"Happening": "EventType", "Rule": "Transition"},
    "app.approvals.events": {"Word": "EventOrigin"},
    "app.approvals.identity": {"Granting": "GrantState", "AsItWas": "RoleSnapshot", "Granted": "RoleGrant"},
    "app.web.metrics": {"Reading": "StaticCollector"},
    "app.tenants.importing.reading": {"Reading": "ParsedFile"},
    "app.tenants.operating.bulk": {"Line": "PreviewRow"},
    "app.tenants.provision.owner_account": {"OwnerOfOrder": "SharedOwnerAccount"},
    "app.tenants.erp.outside": {"OutsideErp": "ExternalErp"},
    "jobs.worker": {
        "OVERTAKEN_EVERY": "OUT_OF_ORDER_EVERY",
        "KEEP_HOUSE_EVERY": "MAINTENANCE_EVERY",
        "Worker.retry_overtaken": "Worker.retry_out_of_order",
        "Worker.keep_house": "Worker.run_maintenance",
    },
}

_OTHERS = {first: others for first, *others in MOVED.values() if others}


class Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if (name in _OTHERS or name in RENAMED) and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _LoaderWithOldNames(name, str(spec.origin))
            return spec
        if name in MOVED or name in EMPTY_PACKAGES:
            return ModuleSpec(name, self, is_package=name in EMPTY_PACKAGES)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """An import gives whatever stands in `sys.modules` afterwards."""
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = import_module(MOVED[module.__name__][0])


class _LoaderWithOldNames(SourceFileLoader):
    """Loads a module as usual, then adds its old names. What they stand for is imported only when one is used."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        vars(module)["__getattr__"] = partial(_by_old_name, self.name)
        for old in RENAMED.get(self.name, ()):
            owner, _, attribute = old.partition(".")
            if attribute:
                setattr(vars(module)[owner], attribute, _OldAttribute(self.name, old))


class _OldAttribute:
    """A descriptor that stands for a renamed method or property."""

    def __init__(self, module: str, old: str) -> None:
        self._resolve = partial(_by_old_name, module, old)

    def __get__(self, instance: object, owner: type) -> Any:
        return self._resolve().__get__(instance, owner)


def _by_old_name(module: str, name: str) -> Any:
    if new := RENAMED.get(module, {}).get(name):
        return resolve_name(new if ":" in new else f"{module}:{new}")
    for other in map(import_module, () if name.startswith("_") else _OTHERS.get(module, ())):
        if name in vars(other) or name in RENAMED.get(other.__name__, ()):
            return getattr(other, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
