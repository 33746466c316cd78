"""The state for work on a tenant that has been built, and the steps that were added to provision-tenant."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from app.saga.definition import Saga, Step
from app.saga.errors import Refused
from app.saga.inventory import Inventory
from app.saga.resource import Resource
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.tenants import records
from app.tenants.provision.state import TenantState
from app.tenants.spec import AS_BUILT, Spec, changeable_values

# The steps of provision-tenant's first version. Repairs and offboardings deal with each of these by name. Any other
# step is an added one, whether a later version or the blueprint has added it.
ORIGINAL_STEPS = frozenset(
    """CreateBusinessOwner CreateInvoice AddPackage SendInvoiceEmail CreateRealm EnableEventListeners
    ConfigureRealmEvents ConfigureLoginSettings ConfigureEmailSettings ConfigureSecurityHeaders UpdateTheme
    CreateAngularClient CreateMobileClient CreateAuthenticationFlow CreateClientScopes CreateGroupsAndAdmin
    CreateCompanyAndBranch SyncUserToBusinessOwnerRealm CreateFirstBrokerLoginFlow ConfigureIdentityBrokering
    ConfigureTenantClientScope CreateKeycloakUser BindAuthFlow AddDeviceMapper TriggerErpProvisioning
    WaitingForErpProvisioning SendNotification Completed""".split()  # noqa: SIM905
)
_ADDED = "added-step:"  # how the inventory key begins of a step that was added after the tenant was built

Steps = dict[str, Step[TenantState]]


def added_steps(provision: Saga[Any] | None) -> Steps:
    """Returns the added steps of one version of provision-tenant."""
    return {name: step for name, step in provision.steps.items() if name not in ORIGINAL_STEPS} if provision else {}


class ExistingTenant(TenantState):
    """The state of an operation's run, or of a plan, for a tenant that an earlier run has built."""

    is_handed_over = True
    has_temporary_login = False  # True while a resumption has opened a suspended tenant's database to Tenantry alone

    # The run that created the tenant is loaded only if there are added steps. Those know it as `t.run`, since they may
    # have marked what they made with its id, and it says which of them have something to undo.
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

    def scratch_copy(self) -> Self:
        """Returns the same state with a copy of the inventory, so that nothing done with it affects this one."""
        copy = type(self)(None, self.engine, self.all_values)
        copy.inventory, copy._first_run = self.inventory.scratch_copy(), self._first_run
        return copy

    async def load_memory(self, step: str = "") -> None:
        await super().load_memory(step)
        was_extended = (self.all_values.get("provision_version") or 1) > 1
        if was_extended or self._newer_steps or self._recorded_steps:
            async with self.engine.autocommit_connection() as db:
                self._first_run = await self.engine.learn(db, await records.first_run_of(db, self.id))

    def added_resources(self) -> list[Resource]:
        """Returns what the added steps want: those that built the tenant, and then those that have come since."""
        by_step = self._resources_of(self._steps_built_with, self._newer_steps)
        return [each for resources in by_step.values() for each in resources]

    def record_newer_steps(self) -> None:
        """Enters the newer steps in the inventory, so that offboarding finds them even if the blueprint drops them."""
        version = self.engine.newest[records.PROVISION_TENANT]
        for name, resources in self._resources_of({}, self._newer_steps).items():
            if resources:
                self.inventory.note(
                    _ADDED + name, f"Step {name}", None, {"version": version, "values": self._given_to(name)}
                )

    def resources_to_undo(self) -> dict[str, list[Resource]]:
        """Returns what each added step may have made, by the step's name, in the order in which it was made."""
        performed = self._first_run.to_undo() if self._first_run else []
        built_with = {name: step for name, step in self._steps_built_with.items() if name in performed}
        return self._resources_of(built_with, self._recorded_steps)

    def _resources_of(self, built_with: Steps, newer: Steps) -> dict[str, list[Resource]]:
        """Returns each step's resources. A step keeps the values that it first got, by which it knows what it made.

        Whatever a step that built the tenant names is ours. A newer step must not take over something of the tenant's.
        """
        if self._first_run is None:
            return {}
        as_built = self._state_with(self.all_values.get(AS_BUILT, {}), replace(self.inventory, adoptable=None))
        return {name: list(step.resources(as_built)) for name, step in built_with.items()} | {
            name: _comparable(step.resources(self._state_with(self._given_to(name), self.inventory)))
            for name, step in newer.items()
        }

    def _given_to(self, newer_step: str) -> Json:
        entry = self.inventory.entries.get(_ADDED + newer_step)
        return dict(entry.applied["values"]) if entry else changeable_values(self.all_values)

    def _steps_of(self, version: int | None) -> Steps:
        return added_steps(self.engine.sagas.get((records.PROVISION_TENANT, version or 0)))

    @property
    def _steps_built_with(self) -> Steps:
        version = self.all_values.get("provision_version")
        if self._first_run and version and (records.PROVISION_TENANT, version) not in self.engine.sagas:
            raise Refused(f"This release of Tenantry lacks version {version} of {records.PROVISION_TENANT}.")
        return self._steps_of(version)

    @property
    def _newer_steps(self) -> Steps:
        newest = self._steps_of(self.engine.newest[records.PROVISION_TENANT])
        return {name: step for name, step in newest.items() if name not in self._steps_built_with}

    @property
    def _recorded_steps(self) -> Steps:
        entries = {key.removeprefix(_ADDED): e for key, e in self.inventory.entries.items() if key.startswith(_ADDED)}
        found = {name: self._steps_of(entry.applied["version"]).get(name) for name, entry in entries.items()}
        return {name: step for name, step in found.items() if step}

    def _state_with(self, values: Json, inventory: Inventory) -> TenantState:
        state = TenantState(self._first_run, self.engine, self.all_values | values)
        state.inventory = inventory
        state.realm = replace(self.realm, inventory=inventory)  # which knows where a renamed realm is
        return state


def _comparable(resources: Sequence[Resource]) -> list[Resource]:
    """Returns the resources that can be compared. A plain call or message cannot, so no plan can bring it."""
    return [each for each in resources if type(each).compare is not Resource.compare]
