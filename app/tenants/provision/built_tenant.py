"""What a run knows that changes a tenant which an earlier run has built."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from app.saga.definition import Saga, Step
from app.saga.run import Run
from app.saga.state import Value
from app.tenants import records
from app.tenants.provision.saga import provision_tenant
from app.tenants.provision.state import Provisioning


def own_steps(built_by: Saga[Any]) -> list[Step[Provisioning]]:
    """Those that the blueprint had added to this version of provision-tenant."""
    is_extended = built_by.name == provision_tenant.name
    return [step for name, step in built_by.steps.items() if is_extended and name not in provision_tenant.steps]


class Later(Provisioning):
    is_handed_over = True

    legacy_database = Value[str | None]()
    adopted_database = Value[str | None]()
    first: Run | None = None  # the run that built it, once the memory is loaded

    async def load_memory(self, step: str = "") -> None:
        await super().load_memory(step)
        async with self.engine.autocommit_connection() as db:
            self.first = await self.engine.learn(db, await records.first_run_of(db, self.id))

    @property
    def own_steps(self) -> list[Step[Provisioning]]:
        """Those that may have left something."""
        if self.first is None or self.first.version == provision_tenant.version:
            return []
        return [step for step in own_steps(self.engine.saga_of(self.first)) if step.name in self.first.to_undo()]

    @cached_property
    def as_first_run(self) -> Provisioning:
        """For the blueprint's own steps, which know that run's id, and may refer to anything by its name."""
        assert self.first is not None
        state = Provisioning(self.first, self.engine)
        state.inventory = replace(self.inventory, adoptable=None)
        state.realm = replace(self.realm, inventory=state.inventory)  # which knows where a renamed realm is
        return state
