"""Released import paths keep working. `app/__init__.py` installs the finder; Tenantry itself uses only today's."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each old name is the first of its new modules, which also answers for what has gone on to the others.
MOVED = {
    "app.saga.decide": ["app.saga.deciding.decide"],
    "app.saga.advance": ["app.saga.deciding.advance"],
    "app.saga.turn": ["app.saga.deciding.turn"],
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
    "app.tenants.repair": ["app.tenants.fleet.repair_saga"],
    "app.tenants.offboarding": [
        "app.tenants.offboard.saga",
        "app.tenants.offboard.resources",
        "app.tenants.offboard.offboarding",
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
    "app.web.pages.drift": ["app.web.pages.fleet", "app.web.pages.rollouts"],
    "app.web.server": ["app.server"],
}


class Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """An import gives whatever stands in `sys.modules` afterwards."""
        first, *others = map(import_module, MOVED[module.__name__])

        def from_the_others(name: str) -> Any:
            for other in others:
                if name in vars(other):
                    return vars(other)[name]
            raise AttributeError(f"module {first.__name__!r} has no attribute {name!r}")

        if others:
            vars(first)["__getattr__"] = from_the_others
        sys.modules[module.__name__] = first
