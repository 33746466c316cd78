"""A step of the blueprint that cannot be compared with anything, as a resource of a tenant that was built without it.

The inventory says whether the tenant has had the step. Several such steps share one step of a repair, and a later one
may fail, so each stores its record in a transaction of its own.
"""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta

from app.orchestration.blueprint_step import BlueprintStep
from app.orchestration.scope import RESULT, UndoByHand
from app.saga.commit import Commit
from app.saga.errors import Permanent, StepError, Transient
from app.saga.inventory import Inventory
from app.saga.resource import Consequence, Difference, Fate, Kind, Resource, Risk
from app.saga.run import NOTE, Json, Run, StepRun
from app.tenants.provision.state import TenantState
from app.tenants.provision.step_records import PREFIX, StepRecord, facts_of, records_in
from app.tenants.spec import changeable_values

_BY_HAND = "Do it for this tenant yourself, then run a repair to record that it is done."


def state_for_step(t: TenantState, first_run: Run | None, values: Json, inventory: Inventory) -> TenantState:
    """Returns what an added step sees of an existing tenant, with the results of the steps that it has had since."""
    facts = facts_of(records_in(inventory.entries.values()).values())
    state = TenantState(first_run, t.engine, t.all_values | facts | values)
    state.inventory = inventory
    state.realm = replace(t.realm, inventory=inventory)  # which knows where a renamed realm is
    return state


def is_comparable(resource: Resource) -> bool:
    return type(resource).compare is not Resource.compare


@dataclass(frozen=True)
class RunOnce(Resource):
    """The resources of one step that cannot be compared. They are built when they are used, to see earlier results."""

    t: TenantState = field(repr=False)
    first_run: Run = field(repr=False)  # its id is the step's `flowId`, so an idempotency key never changes
    step: BlueprintStep
    version: int  # of provision-tenant, which has this definition of the step
    earlier: Mapping[str, "RunOnce"] = field(default_factory=dict, repr=False)  # by the names of their steps

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple({name for each in self._resources() for name in each.needs})

    @property
    def extra_time(self) -> timedelta:
        return sum((each.extra_time for each in self._resources()), self.step.timeout)

    @property
    def stable_key(self) -> str:
        return PREFIX + self.step.name

    def describe(self) -> str:
        return f"Step {self.step.name}"

    @property
    def is_empty(self) -> bool:
        """True if the step leaves nothing for this resource to do."""
        if self.step.wait:
            return self.step.is_skipped(self._state())
        return not self._resources()

    async def compare(self) -> list[Difference]:
        if self._is_done:
            return []
        name, missing = self.step.name, Difference(self.describe(), "", "done", "missing", Kind.BEHIND)
        if why := self._why_by_hand:
            sentence = f"Not rolled out: the step {name}, which {why}."
            return [replace(missing, kind=Kind.NOT_ROLLED_OUT, sentence=sentence, caution=_BY_HAND, risk=Risk.MANUAL)]
        sentence = f"The step {name} has {'begun but not finished' if self._record else 'not run'} for this tenant."
        caution = self._why_held
        return [replace(missing, sentence=sentence, caution=caution, risk=Risk.MANUAL if caution else Risk.SAFE)]

    async def ensure(self) -> Json:
        if self._is_done:
            return {}
        before = self._record
        position = before.position if before else len(records_in(self.t.inventory.entries.values()))
        begun = StepRecord(self.version, position, self._present_values)
        if self._why_by_hand:
            await self._store(replace(begun, facts={}, by_hand=True))
            return {NOTE + self.stable_key: f"The step {self.step.name} was not run. It is recorded as done by hand."}
        resources = self._resources(StepRun(dirty=before is not None, progress=self.t.run.current.progress))
        await self._store(begun)
        try:
            facts = await self._perform(resources)
        except StepError as error:
            if error.problem.clean and len(resources) == 1:
                await self._store(before)
            if not (error.permanent or self.needs):  # the engine decides whether a dependency's failure is an outage
                self._apply_retry_policy(error)
            raise
        async with self.t.engine.transaction() as tx:
            for each in resources:
                facts |= await each.record(tx)
            await self._store_in(tx, replace(begun, facts=facts))
        return facts

    async def remove(self) -> None:
        if (record := self._record) is None:
            return
        if record.by_hand:
            raise UndoByHand(f"The step {self.step.name} was done by hand for this tenant.", "Undo it yourself.")
        resources = self._resources(values=record.values)[::-1]
        async with asyncio.timeout(self.extra_time.total_seconds()):
            for each in resources:
                await each.remove()
        async with self.t.engine.transaction() as tx:
            for each in resources:
                await each.unrecord(tx)
            await self._store_in(tx, None)

    async def preview_undo(self) -> list[Consequence]:
        if (record := self._record) is None:
            return []
        if record.by_hand:
            return [
                Consequence(Fate.KEPT, self.describe(), "It was done by hand, so you will have to undo it by hand.")
            ]
        return [line for each in self._resources(values=record.values) for line in await undo_preview_of(each)]

    @property
    def _present_values(self) -> Json:
        return changeable_values(self.t.all_values) | {"own_fields": self.t.own_fields}  # with their defaults

    @property
    def _record(self) -> StepRecord | None:
        return records_in([self.t.inventory.entries.get(self.stable_key)]).get(self.step.name)

    @property
    def _is_done(self) -> bool:
        return bool(self._record and self._record.is_done)

    @property
    def _why_by_hand(self) -> str:
        """Why no repair can perform the step, if none can. It completes “the step X, which …”."""
        if self.step.wait:
            return f"waits for {self.step.wait.what}"
        known = self._state().all_values
        for name in sorted(self.step.results_used):
            giver = self.earlier.get(name)
            will_come = giver and giver.step.is_call and not (giver._is_done or giver._why_by_hand)
            if RESULT + name not in known and not will_come:
                return f"needs a result of {name} that this tenant lacks"
        return ""

    @property
    def _why_held(self) -> str:
        """Why only a person's repair may perform the step, if that is so."""
        if unfit := self.step.unfit_input(self._state()):
            return f"{unfit} Give this tenant another value with “Change” first."
        if self.step.name in self.first_run.steps:
            return "An operator skipped it when the tenant was built. A repair runs it."
        for name in sorted({self.step.document.after, *self.step.results_used} & self.earlier.keys()):
            other = self.earlier[name]
            if not other._is_done and (other._why_by_hand or other._why_held):
                return f"It follows the step {name}, which needs a person. A repair runs it after that one."
        return ""

    def _state(self, so_far: StepRun | None = None, values: Json | None = None) -> TenantState:
        run = self.first_run
        run = replace(run, steps=run.steps | {self.step.name: so_far or StepRun()})
        return state_for_step(self.t, run, values or self._present_values, self.t.inventory)

    def _resources(self, so_far: StepRun | None = None, values: Json | None = None) -> list[Resource]:
        if self.step.wait:
            return []
        return [each for each in self.step.resources(self._state(so_far, values)) if not is_comparable(each)]

    async def _perform(self, resources: Sequence[Resource]) -> Json:
        facts: Json = {}
        seconds = self.extra_time.total_seconds()
        try:
            async with asyncio.timeout(seconds) as limit:
                for each in resources:
                    facts |= await each.ensure()
        except TimeoutError:
            if not limit.expired():
                raise
            cause = f"The step {self.step.name} did not finish within {seconds:g} s."
            raise Transient(cause, "Check how busy the system that it calls is.") from None
        return facts

    def _apply_retry_policy(self, error: StepError) -> None:
        """Keeps the repair from trying the step more often, or sooner, than the blueprint allows."""
        retry, tries, problem = self.step.retry, self.t.run.current.tries + 1, error.problem
        if tries >= retry.attempts:
            raise Permanent(problem.cause, problem.remedy, problem.detail) from error
        delay = retry.delay(tries, self.step.name).total_seconds()
        error.problem = replace(problem, retry_after=max(delay, problem.retry_after or 0))

    async def _store(self, record: StepRecord | None) -> None:
        async with self.t.engine.transaction() as tx:
            await self._store_in(tx, record)

    async def _store_in(self, tx: Commit, record: StepRecord | None) -> None:
        inventory = self.t.inventory
        if record:
            inventory.note(self.stable_key, self.describe(), None, record.as_json())
        else:
            inventory.drop_alone(self.stable_key)
        await self.t.store_memory(tx)
        inventory.changes.clear()


async def undo_preview_of(resource: Resource) -> list[Consequence]:
    """A plug-in's resource may remove something without saying what. Then its description has to do."""
    kind = type(resource)
    if kind.preview_undo is Resource.preview_undo and kind.remove is not Resource.remove:
        return [Consequence(Fate.REMOVED, resource.describe())]
    return await resource.preview_undo()
