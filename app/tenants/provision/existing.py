"""The state for work on a tenant that has been built."""

from typing import Self

from app.saga.commit import Commit
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.tenants import features, records
from app.tenants.announcing import announce
from app.tenants.provision import outputs
from app.tenants.provision.added_steps import AddedSteps, first_run_if_needed
from app.tenants.provision.state import TenantState
from app.tenants.spec import Spec


class ExistingTenant(TenantState):
    """The state of an operation's run, or of a plan, for a tenant that an earlier run has built."""

    is_handed_over = True
    has_temporary_login = False  # True while a resumption has opened a suspended tenant's database to Tenantry alone

    _first_run: Run | None = None

    @classmethod
    async def load(cls, engine: Engine, spec: Spec, inputs: Json | None = None) -> Self:
        """Returns the state for a spec, with the tenant's inventory and without a run."""
        state = cls(None, engine, spec.as_state() | (inputs or {}))
        await state.load_memory()
        return state

    @property
    def may_lose_data(self) -> bool:
        """True if a person has agreed to removals that cost members or holders."""
        return False

    @property
    def added_steps(self) -> AddedSteps:
        return AddedSteps(self, self._first_run)

    def scratch_copy(self) -> Self:
        """Returns the same state with a copy of the inventory, so that nothing done with it affects this one."""
        copy = type(self)(None, self.engine, self.all_values)
        copy.inventory, copy._first_run = self.inventory.scratch_copy(), self._first_run
        return copy

    async def load_memory(self, step: str = "") -> None:
        await super().load_memory(step)
        self._first_run = await first_run_if_needed(self)

    async def store_memory(self, tx: Commit) -> None:
        """Also tells the application if the step has changed what the catalog returns."""
        await super().store_memory(tx)
        if self.has_new_memory and (features.KEY in self.inventory.changes or outputs.have_changed(self.inventory)):
            await announce(tx, self.id, "changed", (await records.by_id(tx.db, self.id)).stage)
