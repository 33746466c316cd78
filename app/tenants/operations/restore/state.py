"""The state of a run that builds a tenant from a backup."""

from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property
from typing import ClassVar
from uuid import UUID

from app.erp.copying.staging import Staging
from app.saga.commit import Commit
from app.saga.resource import Consequence, Resource, Wrapper
from app.saga.run import Json
from app.saga.state import Value
from app.saga.status import UNDOING
from app.tenants.backups.stored import StoredBackup
from app.tenants.backups.taking import LONGEST
from app.tenants.provision.existing import ExistingTenant

_SOURCE = "source "  # before a need that the tenant's former cell serves


class RestoreState(ExistingTenant):
    """Its values are the spec that the tenant has afterwards. The lists name parts of a backup."""

    backup = Value[str]()
    safety_backup = Value[str | None]()  # of the tenant as it was just before the switch
    restores = Value[list[str]]()
    closes = Value[list[str]]()  # which are locked until the switch
    creates = Value[list[str]]()  # which get a place that was not the tenant's before, so that an undo removes them
    former = Value[Json]()  # the values of the spec that the run replaces
    was_deleted = Value[bool | None]()
    sandbox_of = Value[str | None]()
    locked_by_hand = Value[list[str] | None]()  # which were locked before the run, and stay so

    @cached_property
    def source(self) -> ExistingTenant:
        """The tenant where it was when the run began."""
        source = ExistingTenant(self.run, self.engine, self.all_values | self.former)
        source.inventory = self.inventory
        return source

    @cached_property
    def target(self) -> ExistingTenant:
        """The tenant that is being built. What is done to it enters no inventory, since the run may yet be undone."""
        target = ExistingTenant(self.run, self.engine, self.all_values)
        target.inventory = self.inventory.scratch_copy()
        return target

    @property
    def staging(self) -> Staging:
        return Staging(self.target.database, self.run.id.hex, is_copy=self.is_sandbox_run)

    @property
    def is_sandbox_run(self) -> bool:
        return bool(self.sandbox_of)

    @property
    def changes_cell(self) -> bool:
        return "cell" in self.former

    def stays_locked(self, part: str) -> bool:
        return self.is_suspended or part in (self.locked_by_hand or ())

    async def open_backup(self, backup_id: str | None = None) -> StoredBackup:
        return await StoredBackup.open(self.services, UUID(self.sandbox_of or self.tenant_id), backup_id or self.backup)

    def server_for(self, need: str) -> str:
        in_source = need.removeprefix(_SOURCE)
        return super().server_for(need) if in_source == need else self.source.server_for(in_source)


@dataclass(frozen=True)
class FromBackup(Resource):
    """The base class of the resources that are made from the run's backup."""

    calls: ClassVar[tuple[str, ...]]

    t: RestoreState = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:
        """An undo does not wait for a server that is down. It fails, so that a person can open the tenant."""
        return () if self.t.run.status in UNDOING else self.calls

    @property
    def extra_time(self) -> timedelta:
        return LONGEST


class InSource(Wrapper):
    """A resource in the cell where the tenant was when the run began."""

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(_SOURCE + each for each in self.inner.needs)

    @property
    def needs_undo(self) -> bool:
        return self.inner.needs_undo

    async def ensure(self) -> Json:
        return await self.inner.ensure()

    async def record(self, tx: Commit) -> Json:
        return await self.inner.record(tx)

    async def remove(self) -> None:
        await self.inner.remove()

    async def preview_undo(self) -> list[Consequence]:
        return await self.inner.preview_undo()
