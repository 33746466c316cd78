"""Takes a backup of one tenant, as a resource that any saga's step can want."""

import json
from collections.abc import AsyncIterable, AsyncIterator
from dataclasses import asdict, dataclass, field
from datetime import timedelta
from functools import partial
from uuid import UUID

from app.archives.archive import Archive
from app.archives.store import STORE
from app.erp.copying import dumping
from app.erp.server import ERP_SERVER
from app.keycloak.admin import KEYCLOAK
from app.keycloak.copying import reading
from app.saga.commit import Commit
from app.saga.errors import NotYet, Permanent, Transient
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import NOTE, Json, Run
from app.saga.running.engine import Engine
from app.saga.status import FINAL, UNDOING, RunStatus
from app.saga.storage import run_store
from app.tenants import records as tenant_records
from app.tenants.backups import records, stored
from app.tenants.backups.records import DATABASE, REALM, Backup, Kind, State
from app.tenants.provision.existing import ExistingTenant
from app.tenants.records import TenantRecord
from app.tenants.spec import DatabaseSource

LONGEST = timedelta(hours=12)  # of a step that copies a tenant's data
NO_PASSWORDS = (
    "The backup has no passwords, second factors or signing keys, because Tenantry cannot read Keycloak’s database."
)
NOT_OURS = "The backup has only the realm, because Tenantry does not manage this tenant’s database."

_AT_WORK = (RunStatus.PENDING, RunStatus.RUNNING, RunStatus.RETRYING, RunStatus.COMPENSATING)
_TAKE_WHAT_IS_LEFT = (Kind.BEFORE_RESTORE, Kind.BEFORE_DELETION)


@dataclass(frozen=True)
class NewBackup(Resource):
    """A backup of a tenant as its record has it now. An undo keeps it."""

    engine: Engine = field(repr=False)
    run: Run = field(repr=False)
    tenant_id: UUID
    kind: Kind
    has_database: bool
    fact: str = "backup"  # under which later steps find its id
    _taken: Json = field(default_factory=dict, repr=False)  # from `ensure`, for `record`

    @property
    def needs(self) -> tuple[str, ...]:
        """An undo must not wait for the store, whose outage may be the reason for it."""
        return () if self.run.status in UNDOING else (STORE, KEYCLOAK, *[ERP_SERVER] * self.has_database)

    @property
    def extra_time(self) -> timedelta:
        return LONGEST

    def describe(self) -> str:
        return "A backup of the tenant, read back from the store"

    async def ensure(self) -> Json:
        tenant, seen = await self._tenant_at_rest()
        if tenant.released_at:
            return {NOTE + "backup": "No backup was taken, because the tenant had been deleted."}
        t = await ExistingTenant.load(self.engine, tenant.spec)
        parts, is_complete = await self._parts(t)
        async with self.engine.db.begin() as db:
            backup = await records.add(db, tenant.id, self.run.id, self.kind)
        try:
            archive = await self._write(t, backup, parts)
            if (await self._tenant_at_rest())[1] != seen:
                raise NotYet  # A run has changed the tenant meanwhile, so the parts may not belong together.
        except Exception:
            async with self.engine.db.begin() as db:
                await records.advance(db, backup.id, State.WRITING, State.DISCARDED)
            raise
        has_credentials = archive.about["has_credentials"]
        self._taken.update(backup_id=backup.id, bytes=archive.size, parts=parts)
        self._taken.update(is_complete=is_complete, has_credentials=has_credentials)
        notes = [NO_PASSWORDS] * (REALM in parts and not has_credentials)
        notes += [NOT_OURS] * (t.database_spec.source in (DatabaseSource.EXTERNAL, DatabaseSource.LEGACY))
        return {self.fact: str(backup.id)} | ({NOTE + "backup": " ".join(notes)} if notes else {})

    async def record(self, tx: Commit) -> Json:
        if self._taken and not await records.advance(tx.db, before=State.WRITING, after=State.GOOD, **self._taken):
            raise Transient("The backup was discarded before it could be recorded.")
        await run_store.announce(tx.db, self.tenant_id)
        return {}

    async def remove(self) -> None:
        """Drops the copy of a blocked database, which only a killed worker leaves."""
        async with self.engine.db.connect() as db:
            tenant = await tenant_records.by_id(db, self.tenant_id)
        if tenant.spec.is_suspended and tenant.spec.database.source is DatabaseSource.ADOPTED:
            await dumping.drop(self.engine.services.in_cell(tenant.cell).erp, self._scratch)

    async def preview_undo(self) -> list[Consequence]:
        is_taken = self.run.state.get(self.fact)
        return [Consequence(Fate.KEPT, "The backup that this run took", "It expires like any other.")] * bool(is_taken)

    @property
    def _scratch(self) -> str:
        return f"tenantry_dump_{self.run.id.hex}"

    async def _tenant_at_rest(self) -> tuple[TenantRecord, object]:
        """Returns the tenant, and a value that changes with every step of another run that changes it."""
        async with self.engine.snapshot() as db:
            tenant = await tenant_records.by_id(db, self.tenant_id)
            latest = await run_store.load(db, tenant.run_id)
        if latest.id == self.run.id:
            return tenant, None
        if latest.status in _AT_WORK:
            raise NotYet
        if latest.status not in FINAL and latest.saga in tenant_records.REPLACING:
            raise Permanent(
                "The tenant is in the middle of a restore or a move, so a backup might hold half of each state.",
                "Finish or compensate that run, then retry.",
            )
        return tenant, (latest.id, latest.revision)

    async def _parts(self, t: ExistingTenant) -> tuple[list[str], bool]:
        """Returns the parts that exist, and whether those are all that should."""
        exists = {REALM: bool(await t.own_realm.ours())}
        if t.database_spec.is_managed:
            exists[DATABASE] = bool((await t.database.look())["database_name"])
        lost = [part for part in exists if not exists[part]]
        if lost and self.kind not in _TAKE_WHAT_IS_LEFT:
            remedy = "Restore it from the tenant’s last backup, which is kept until there is a newer one."
            raise Permanent(f"The tenant’s {lost[0]} is gone, so it cannot be backed up.", remedy, clean=True)
        return sorted(exists.keys() - lost), not lost

    async def _write(self, t: ExistingTenant, backup: Backup, parts: list[str]) -> Archive:
        archives = stored.archives_of(t.services)
        archive, database_url = archives.new(backup.folder), t.services.keycloak_database_url(t.get("cell"))
        tenant: Json = {"spec": t.all_values, "inventory": [asdict(each) for each in t.inventory.entries.values()]}
        if DATABASE in parts:  # First, so that every user whom a row names is in the realm's copy.
            name, write = (await t.database.look())["database_name"], partial(archive.write, stored.DUMP)
            info = await dumping.dump(t.services.erp, name, write, self._scratch, t.services.postgres_bin)
            tenant["database"] = info.as_json()
        if REALM in parts:
            async with reading.reader(t.realm, database_url) as realm:
                contents = await realm.contents()
                await archive.write(stored.USERS, _as_lines(realm.users()))
            await archive.write_json(stored.REALM, contents.masked)
            await archive.write_json(stored.SECRETS, contents.secrets)
        await archive.write_json(stored.TENANT, tenant)
        archive.about = {"tenant_id": t.tenant_id, "subdomain": t.subdomain, "taken_at": backup.taken_at.isoformat()}
        archive.about |= {"parts": parts, "has_credentials": REALM in parts and bool(database_url)}
        await archive.finish()
        await (await archives.open(backup.folder)).verify()
        return archive


async def _as_lines(values: AsyncIterable[Json]) -> AsyncIterator[bytes]:
    async for value in values:
        yield json.dumps(value).encode() + b"\n"
