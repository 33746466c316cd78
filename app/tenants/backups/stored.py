"""A backup in the store: which files it has, and what is in them."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from uuid import UUID

from app.archives.archive import Archive, Archives, Damaged
from app.erp.copying.dumping import DumpInfo
from app.keycloak.copying.contents import RealmContents
from app.saga.errors import Refused
from app.saga.inventory import Entry
from app.saga.run import Json
from app.tenants.backups import records
from app.tenants.backups.records import Backup, State
from app.tenants.services import Services

TENANT, DUMP, REALM, SECRETS, USERS = "tenant.json", "database.dump", "realm.json", "secrets.json", "users.jsonl"


def archives_of(services: Services) -> Archives:
    if services.archives is None:
        raise Refused("This needs backups, which are not set up. Set TENANTRY_BACKUP_URL and TENANTRY_BACKUP_KEY.")
    return services.archives


@dataclass(frozen=True)
class StoredBackup:
    """A backup whose manifest has been read and found in order."""

    services: Services
    record: Backup
    archive: Archive
    tenant: Json  # the content of `TENANT`

    @classmethod
    async def open(cls, services: Services, tenant_id: UUID, backup_id: UUID | str) -> "StoredBackup":
        async with services.db.connect() as db:
            record = await records.of_tenant(db, tenant_id, backup_id)
        try:
            archive = await archives_of(services).open(record.folder)
            return cls(services, record, archive, await archive.read_json(TENANT))
        except Damaged:
            await _mark(services, record, State.GOOD, State.DAMAGED)
            raise

    async def verify(self) -> None:
        """Reads every byte. A backup that was found damaged counts again once its files have been put back."""
        try:
            await self.archive.verify()
        except Damaged:
            await _mark(self.services, self.record, State.GOOD, State.DAMAGED)
            raise
        await _mark(self.services, self.record, State.DAMAGED, State.GOOD)

    @property
    def spec(self) -> Json:
        """The tenant's spec at the time, as `Spec.as_state` gives it."""
        return dict(self.tenant["spec"])

    @property
    def inventory(self) -> list[Entry]:
        return [Entry(**each) for each in self.tenant["inventory"]]

    @property
    def dump_info(self) -> DumpInfo:
        return DumpInfo.from_json(self.tenant["database"])

    def dump(self) -> AsyncIterator[bytes]:
        return self.archive.read(DUMP)

    async def realm(self) -> RealmContents:
        masked, secrets = await self.archive.read_json(REALM), await self.archive.read_json(SECRETS)
        return RealmContents(masked, secrets, self.record.has_credentials)

    def users(self) -> AsyncIterator[Json]:
        return self.archive.read_json_lines(USERS)


async def _mark(services: Services, record: Backup, before: State, after: State) -> None:
    async with services.db.begin() as db:
        await records.advance(db, record.id, before, after)
