"""The released state classes and repair steps, from when a later run borrowed the run that had built its tenant."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from app.saga.definition import Saga, Step
from app.saga.resource import Difference, Resource
from app.saga.run import Json, Run
from app.saga.state import Value
from app.tenants import records
from app.tenants.adoption.saga import AdoptionState
from app.tenants.erp.saga import ErpState
from app.tenants.planning import applier, planner
from app.tenants.planning.applier import ApplyOnly, Approval, ApprovedResource
from app.tenants.provision.added_steps import added_in
from app.tenants.provision.existing import ExistingTenant
from app.tenants.provision.saga import provision_tenant
from app.tenants.provision.state import TenantState
from app.tenants.spec import Origin

PHASES = applier.phases()


def own_steps(built_by: Saga[Any]) -> list[Step[TenantState]]:
    return list(added_in(built_by).values()) if built_by.name == provision_tenant.name else []


class Later(ExistingTenant):
    legacy_database = Value[str | None]()
    adopted_database = Value[str | None]()
    first: Run | None = None

    async def load_memory(self, step: str = "") -> None:
        await super().load_memory(step)
        async with self.engine.autocommit_connection() as db:
            self.first = await self.engine.learn(db, await records.first_run_of(db, self.id))

    @property
    def own_steps(self) -> list[Step[TenantState]]:
        first = self.first
        return [step for step in own_steps(self.engine.saga_of(first)) if step.name in first.to_undo()] if first else []

    @cached_property
    def as_first_run(self) -> TenantState:
        state = TenantState(self.first, self.engine)
        state.inventory = replace(self.inventory, adoptable=None)
        state.realm = replace(self.realm, inventory=state.inventory)
        return state


class Repairing(Later):
    differences = Value[list[Json]]()
    restore_access = Value[bool | None]()
    unattended = Value[bool | None]()
    previewed = Value[str | None]()
    erp_started_at = Value[str]()

    @property
    def may_lose_data(self) -> bool:
        return not self.unattended

    @property
    def as_erp(self) -> ErpState | None:
        return ErpState.of(self)

    @property
    def erp(self) -> Json | None:
        return erp.all_values if (erp := self.as_erp) else None

    @property
    def open_erp(self) -> ErpState | None:
        is_shut = self.is_suspended and not self.has_temporary_login
        return None if is_shut else ErpState.of(self, temporary_login=self.has_temporary_login)

    def was_built_by(self, name: str) -> bool:
        if self.origin is Origin.ADOPTED:
            return name in provision_tenant.steps
        return self.first is not None and name in self.engine.sagas[self.first.saga, self.first.version].steps


class Resuming(Repairing):
    has_temporary_login = True


@dataclass(frozen=True)
class AsPreviewed(ApplyOnly):
    t: Repairing = field(repr=False)
    step: str

    async def ensure(self) -> Json:
        return await ApprovedResource(self.inner, Approval.of(self.t), self.step, self.t.services.digest).ensure()


def as_listed(step_name: str, resource: Resource, difference: Difference) -> Json:
    return dict(vars(planner.change_for(step_name, resource.stable_key, difference)))


async def take_stock(self: AdoptionState) -> list[Json]:
    """The released method `Adopting.take_stock`."""
    return (await self.import_realm()).as_json()
