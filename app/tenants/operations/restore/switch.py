"""The resources around the switch: locking the tenant, recording what it is now, and catching up."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import cast

import sqlalchemy as sa

from app.archives.store import STORE
from app.erp.copying import staging
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms import frontend_url
from app.saga.commit import Commit
from app.saga.inventory import Entry
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import NOTE, Json
from app.saga.running.engine import Tx
from app.tenants import lifecycle, records
from app.tenants.backups.records import DATABASE, REALM
from app.tenants.backups.stored import StoredBackup
from app.tenants.operations.restore import former_copy
from app.tenants.operations.restore.database import MIGRATED, is_in_database
from app.tenants.operations.restore.former_copy import SERVERS
from app.tenants.operations.restore.realm import remove_import_mark
from app.tenants.operations.restore.state import FromBackup, RestoreState
from app.tenants.planning import desired, planner
from app.tenants.provision import realm
from app.tenants.spec import Stage
from app.wording import counted

_IN_THE_REALM = [
    step
    for step in desired.STEPS
    if step not in (realm.create_realm, *desired.DATABASE_STEPS, desired.apply_added_steps)
]


def is_in_realm(key: str) -> bool:
    """True for an inventory entry about what a realm's backup holds."""
    return key.partition("/")[0] in ("realm", frontend_url.KEY)


class VerifiedBackup(FromBackup):
    """The backup, read to its last byte."""

    @property
    def calls(self) -> tuple[str, ...]:  # type: ignore[override]
        return (STORE, ERP_SERVER) if DATABASE in self.t.restores else (STORE,)

    def describe(self) -> str:
        return "A backup that is whole, and that these servers can load"

    async def ensure(self) -> Json:
        backup = await self.t.open_backup()
        if DATABASE in self.t.restores:
            await staging.programs_for(self.t.services.erp, backup.dump_info, self.t.services.postgres_bin)
        await backup.verify()
        return {}


@dataclass(frozen=True)
class ManualLocks(Resource):
    """The parts that someone has locked, as in an incident. They are recorded before the run locks any."""

    t: RestoreState = field(repr=False)

    @property
    def needs(self) -> tuple[str, ...]:
        return tuple(SERVERS[part] for part in self.t.closes)

    def describe(self) -> str:
        return "Whether the realm and the database login are enabled"

    async def ensure(self) -> Json:
        source, locked = self.t.source, []
        if REALM in self.t.closes and (await source.own_realm.ours() or {}).get("enabled") is False:
            locked.append(REALM)
        # The role of a lost database may be one that this run has created, without a login.
        found = await source.database.look() if DATABASE in self.t.closes else None
        if found and found["database_name"] and found["can_log_in"] is False:
            locked.append(DATABASE)
        note = f"Someone had locked the {' and the '.join(locked)} before this run, and that has not been changed."
        return {"locked_by_hand": locked} | ({NOTE + "locked": note} if locked and not self.t.is_suspended else {})


@dataclass(frozen=True)
class Suspension(Resource):
    """The stage `suspended` for the time of the switch, which tells the application not to serve the tenant."""

    needs_undo = True

    t: RestoreState = field(repr=False)

    def describe(self) -> str:
        return "The tenant counts as suspended"

    async def record(self, tx: Commit) -> Json:
        await records.update(tx.db, self.t.id, suspended_at=sa.func.now())
        await lifecycle.enter(tx, self.t.id, Stage.SUSPENDED, "suspended")
        return {}

    async def unrecord(self, tx: Commit) -> None:
        if (await records.by_id(tx.db, self.t.id)).spec.is_suspended:
            await end_suspension(tx, self.t)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, "The suspension", "The tenant is active again.")]


async def end_suspension(tx: Commit, t: RestoreState, event: str = "resumed") -> None:
    await records.update(tx.db, t.id, suspended_at=None)
    await lifecycle.enter(tx, t.id, Stage.ACTIVE, event)


@dataclass(frozen=True)
class SwitchRecord(FromBackup):
    """The tenant's record and inventory, as they are for what has been restored."""

    _found: Json = field(default_factory=dict, repr=False)  # from `ensure`, for `record`

    @property
    def calls(self) -> tuple[str, ...]:  # type: ignore[override]
        return STORE, *(SERVERS[part] for part in self.t.restores)

    def describe(self) -> str:
        return "The tenant’s record and inventory, for what was restored"

    async def ensure(self) -> Json:
        t, backup, facts = self.t, await self.t.open_backup(), {}
        self._found["former_entries"] = [each for key, each in t.inventory.entries.items() if key in SERVERS]
        entries = await self.entries_in(backup)
        if DATABASE in t.restores:
            await t.staging.drop_former()
            (t.inventory.drop if DATABASE in t.creates else t.inventory.drop_alone)(DATABASE)
            t.inventory.replace_where(is_in_database, entries)
            await t.database.compare()  # which enters the new database
        if REALM in t.restores:
            t.inventory.replace_where(is_in_realm, entries)
            facts = {"realm_id": t.inventory.id_of(REALM), "user_id": t.inventory.id_of("realm/owner")}
            if backup.spec["owner_email"] != t.owner_email:  # That account is a former owner's.
                t.inventory.drop("realm/owner")
                facts["user_id"] = None
            await remove_import_mark(t.own_realm)
        self._found["facts"] = {name: value for name, value in facts.items() if value}
        return dict(self._found["facts"])

    async def entries_in(self, backup: StoredBackup) -> list[Entry]:
        if (migrated := self.t.all_values.get(MIGRATED)) is None:
            return backup.inventory
        return [*(each for each in backup.inventory if not is_in_database(each.key)), *(Entry(**e) for e in migrated)]

    async def record(self, tx: Commit) -> Json:
        t, tenant = self.t, await lifecycle.lock(tx.db, self.t.id)
        if t.changes_cell and t.restores and not (t.was_deleted or t.is_sandbox_run):
            await former_copy.start(cast(Tx, tx), tenant, t.restores, self._found["former_entries"])
        database = {"database_source": t.database_spec.source, "existing_database": t.database_spec.existing_name}
        await records.update(tx.db, t.id, cell=t.get("cell"), parts=t.get("parts"), **database)
        await records.add_facts(tx.db, t.id, self._found["facts"])
        return {}


@dataclass(frozen=True)
class CaughtUpRealm(Resource):
    """The safe changes that bring a restored realm to the present blueprint and spec."""

    needs = (KEYCLOAK,)

    t: RestoreState = field(repr=False)

    @property
    def extra_time(self) -> timedelta:
        return timedelta(minutes=30)

    def describe(self) -> str:
        return "What a roll-out would bring to the realm"

    async def ensure(self) -> Json:
        found, facts = await planner.plan(self.t, _IN_THE_REALM), Json()
        self.t.inventory.merge(found.inventory)
        await self.t.own_realm.find()  # which follows a realm that someone has renamed
        for step in _IN_THE_REALM:
            due = {each.resource for each in found.plan.safe.changes if each.step == step.name}
            for resource in (each for each in step.resources(self.t) if each.stable_key in due):
                facts |= await resource.ensure()
        if left := [each.sentence for each in found.plan.for_a_person]:
            facts[NOTE + "left"] = f"This run left {counted(len(left), 'difference')} to a person: {' '.join(left[:3])}"
        return facts
