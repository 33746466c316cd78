"""The resources that restore a database beside the live one, migrate it, and switch the two."""

from collections.abc import Iterable
from dataclasses import asdict

from app.archives.store import STORE
from app.erp.extensions import Extensions
from app.erp.migrating.own_schema import OwnSchema
from app.erp.schema import Schema
from app.erp.server import ERP_SERVER, Login
from app.saga.inventory import Entry
from app.saga.resource import Consequence, Fate
from app.saga.run import NOTE, Json
from app.tenants.backups.records import DATABASE
from app.tenants.erp.saga import ErpState, provision_erp
from app.tenants.operations.restore.state import FromBackup
from app.tenants.provision.existing import ExistingTenant

MIGRATED = "migrated_entries"  # a fact: the inventory's entries about the database, after its migrations


def is_in_database(key: str) -> bool:
    """True for an inventory entry about what a dump holds."""
    return key.startswith("database/") and key != "database/connection-limit"


def with_entries(t: ExistingTenant, entries: Iterable[Entry]) -> ExistingTenant:
    """Returns a scratch copy of a state, with a backup's entries about the database in the place of its own."""
    copy = t.scratch_copy()
    copy.inventory.replace_where(is_in_database, entries)
    return copy


class StagedDatabase(FromBackup):
    """The backup's database, restored under another name."""

    calls = (STORE, ERP_SERVER)
    needs_undo = True

    def describe(self) -> str:
        return f"The backup’s database as {self.t.staging.name}, with as many rows as were backed up"

    async def ensure(self) -> Json:
        backup = await self.t.open_backup()
        notes = await self.t.staging.restore(backup.dump_info, backup.dump, self.t.services.postgres_bin)
        return {NOTE + "database": " ".join(notes)} if notes else {}

    async def remove(self) -> None:
        await self.t.staging.drop()
        if DATABASE in self.t.creates:
            await self.t.target.database.remove()

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, "The database that was restored from the backup")]


class _InStaging(ErpState):
    """The state of a tenant's database, with a login to the staging database in the place of its own."""

    login: Login = None  # type: ignore[assignment]


class StagedMigrations(FromBackup):
    """The blueprint's migrations, in the staging database."""

    calls = (STORE, ERP_SERVER)

    def describe(self) -> str:
        return "The migrations that the backup’s database lacks"

    async def ensure(self) -> Json:
        erp = _InStaging.of(with_entries(self.t.target, (await self.t.open_backup()).inventory))
        assert erp
        async with self.t.staging.login() as erp.login:
            for resource in (each for step in provision_erp.phases[0].steps for each in step.resources(erp)):
                if isinstance(resource, Extensions | Schema | OwnSchema):
                    await resource.ensure()
        return {MIGRATED: [asdict(each) for key, each in erp.inventory.entries.items() if is_in_database(key)]}


class SwitchedDatabase(FromBackup):
    """The staging database, under the name of the tenant's own."""

    calls = (ERP_SERVER,)
    needs_undo = True

    def describe(self) -> str:
        return f"The restored database under the name {self.t.target.database.name}"

    async def ensure(self) -> Json:
        await self.t.staging.switch()
        return {}

    async def remove(self) -> None:
        await self.t.staging.switch_back()

    async def preview_undo(self) -> list[Consequence]:
        back = Consequence(Fate.KEPT, "The tenant’s former database", "It gets its name back, with all its data.")
        return [] if DATABASE in self.t.creates else [back]
