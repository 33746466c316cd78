"""The steps that a later version or the blueprint has added to provision-tenant, as they concern an existing tenant."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from app.orchestration.blueprint_step import BlueprintStep
from app.saga.definition import Saga, Step
from app.saga.errors import Refused
from app.saga.inventory import Entry, Inventory
from app.saga.resource import Difference, Resource, Wrapper
from app.saga.run import Json, Run
from app.saga.running.engine import Engine
from app.saga.status import StepStatus
from app.tenants import records
from app.tenants.provision.run_once import RunOnce, is_comparable, state_for_step
from app.tenants.provision.state import TenantState
from app.tenants.provision.step_records import records_in
from app.tenants.spec import AS_BUILT, changeable_values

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


def added_in(provision: Saga[Any]) -> Steps:
    """Returns the added steps of one version of provision-tenant."""
    return {name: step for name, step in provision.steps.items() if name not in ORIGINAL_STEPS}


def provisioning_saga(engine: Engine, version: int) -> Saga[Any]:
    if (records.PROVISION_TENANT, version) not in engine.sagas:
        raise Refused(f"This release of Tenantry lacks version {version} of {records.PROVISION_TENANT}.")
    return engine.sagas[records.PROVISION_TENANT, version]


async def learn_versions(engine: Engine, *versions: int) -> None:
    """Loads those versions of provision-tenant that another process has registered since this one last looked."""
    if engine.discover and any((records.PROVISION_TENANT, each) not in engine.sagas for each in versions):
        async with engine.autocommit_connection() as db:
            await engine.discover(db)


async def first_run_if_needed(t: TenantState) -> Run | None:
    """Returns the run that created the tenant, if any added step concerns the tenant."""
    recorded = [entry.applied["version"] for entry in _recorded(t.inventory).values()]
    recorded += [record.version for record in records_in(t.inventory.entries.values()).values()]
    versions = {_built_with(t), t.engine.newest[records.PROVISION_TENANT], *recorded}
    if versions == {1}:
        return None
    await learn_versions(t.engine, *versions)
    async with t.engine.autocommit_connection() as db:
        return await records.first_run_of(db, t.id)


@dataclass(frozen=True)
class AddedSteps:
    """The added steps that built a tenant, and the newer ones that have come since.

    Each keeps the values that it first got, by which it knows what it made.
    """

    t: TenantState
    # The steps know it as `t.run`, since they may have marked what they made with its id. Without it there are none.
    first_run: Run | None

    def resources(self) -> list[Resource]:
        """Returns what the steps want, in the order of the steps."""
        if self.first_run is None:
            return []
        steps, once = self._built_with | self._newer, self._run_once(self.first_run)
        return [
            each
            for name, resources in self._resources_of(self._built_with, self._newer).items()
            for each in (*_given_its_time(steps[name], resources), *([once[name]] if name in once else []))
        ]

    def record_newer(self, differing: Collection[str]) -> set[str]:
        """Enters the newer steps in the inventory, so that offboarding finds them even if the blueprint drops them.

        It takes the keys of the resources that differ, and returns those of the steps that have never been complete.
        """
        version, never_complete = self._newest_version, set[str]()
        for name, resources in self._resources_of({}, self._newer).items():
            keys, entry = {each.stable_key for each in resources}, _recorded(self.t.inventory).get(name)
            was_complete = keys.isdisjoint(differing) or bool(entry and entry.applied["was_complete"])
            never_complete |= set() if was_complete else keys
            if keys:
                applied = {"version": version, "values": self._given_to(name), "was_complete": was_complete}
                self.t.inventory.note(_ADDED + name, f"Step {name}", None, applied)
        return never_complete

    def resources_to_undo(self) -> dict[str, list[Resource]]:
        """Returns what each step may have made, by the step's name, in the order in which it was made."""
        if self.first_run is None:
            return {}
        made = self.first_run.to_undo()
        performed = {name: self._for_undo(step) for name, step in self._built_with.items() if name in made}
        entries = _recorded(self.t.inventory).items()
        by_step = self._resources_of(
            performed, {name: self._in(entry.applied["version"])[name] for name, entry in entries}
        )
        for name, record in records_in(self.t.inventory.entries.values()).items():
            step = self._for_undo(self._in(record.version)[name])
            if isinstance(step, BlueprintStep):
                comparable = [each for each in by_step.pop(name, []) if is_comparable(each)]
                by_step[name] = [*comparable, RunOnce(self.t, self.first_run, step, record.version)]
        return by_step

    def _run_once(self, first_run: Run) -> dict[str, RunOnce]:
        """Returns a resource for each of the blueprint's steps that cannot be compared and did not build the tenant."""
        found: dict[str, RunOnce] = {}
        skipped = [name for name, step in first_run.steps.items() if step.status is StepStatus.SKIPPED]
        for name, step in self._in(self._newest_version).items():
            if isinstance(step, BlueprintStep) and (name not in self._built_with or (step.is_call and name in skipped)):
                resource = RunOnce(self.t, first_run, step, self._newest_version, dict(found))
                found |= {} if resource.is_empty else {name: resource}
        return found

    def _for_undo(self, step: Step[TenantState]) -> Step[TenantState]:
        """Returns the step's newest definition if that makes the same, so that an undo can be added or corrected."""
        newest = self._in(self._newest_version).get(step.name)
        if isinstance(step, BlueprintStep) and isinstance(newest, BlueprintStep) and newest.does_the_same_as(step):
            return newest
        return step

    @property
    def _newest_version(self) -> int:
        return self.t.engine.newest[records.PROVISION_TENANT]

    @property
    def _built_with(self) -> Steps:
        return self._in(_built_with(self.t))

    @property
    def _newer(self) -> Steps:
        return {name: step for name, step in self._in(self._newest_version).items() if name not in self._built_with}

    def _in(self, version: int) -> Steps:
        return added_in(provisioning_saga(self.t.engine, version))

    def _resources_of(self, built_with: Steps, newer: Steps) -> dict[str, list[Resource]]:
        """Whatever a step that built the tenant names is ours. A newer one must not take over the tenant's own."""
        inventory = self.t.inventory
        as_built = self._state_with(self.t.all_values.get(AS_BUILT, {}), replace(inventory, adoptable=None))
        return {name: list(step.resources(as_built)) for name, step in built_with.items()} | {
            name: list(filter(is_comparable, step.resources(self._state_with(self._given_to(name), inventory))))
            for name, step in newer.items()
        }

    def _given_to(self, newer_step: str) -> Json:
        entry = _recorded(self.t.inventory).get(newer_step)
        return dict(entry.applied["values"]) if entry else changeable_values(self.t.all_values)

    def _state_with(self, values: Json, inventory: Inventory) -> TenantState:
        return state_for_step(self.t, self.first_run, values, inventory)


@dataclass(frozen=True)
class _WithTime(Wrapper):
    """A resource that brings its own step's time limit to the one step in which a repair applies all added steps."""

    time_limit: timedelta

    @property
    def extra_time(self) -> timedelta:
        return self.inner.extra_time + self.time_limit

    async def compare(self) -> list[Difference]:
        return await self.inner.compare()

    async def ensure(self) -> Json:
        return await self.inner.ensure()

    async def ensure_after(self, review: Callable[[list[Difference]], None]) -> Json:
        return await self.inner.ensure_after(review)


def _given_its_time(step: Step[TenantState], resources: list[Resource]) -> list[Resource]:
    if step.timeout <= Step.timeout:
        return resources
    return [_WithTime(each, step.timeout) for each in resources]


def _built_with(t: TenantState) -> int:
    """Returns the version that built the tenant. A migrated or adopted one has had no added step, as in version 1."""
    return int(t.all_values.get("provision_version") or 1)


def _recorded(inventory: Inventory) -> dict[str, Entry]:
    return {key.removeprefix(_ADDED): entry for key, entry in inventory.entries.items() if key.startswith(_ADDED)}
