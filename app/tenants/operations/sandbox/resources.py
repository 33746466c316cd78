"""What a sandbox has in the place of the original's names, ids and secrets."""

import secrets
from dataclasses import replace

from app.archives.store import STORE
from app.blueprint.parts import Part
from app.erp import identities
from app.erp.server import ERP_SERVER
from app.keycloak.copying.renaming import Renaming
from app.saga.inventory import Entry
from app.saga.run import Json
from app.tenants import sso
from app.tenants.backups.stored import StoredBackup
from app.tenants.operations.restore.realm import ImportedRealm, RealmToImport, ids_of, renamed_users
from app.tenants.operations.restore.state import FromBackup, RestoreState
from app.tenants.operations.restore.switch import SwitchRecord
from app.tenants.platform import OWNERS_REALM
from app.tenants.provision.state import TenantState


async def renaming_for(t: RestoreState, backup: StoredBackup) -> Renaming:
    original, realm = TenantState(None, t.engine, backup.spec), (await backup.realm()).masked
    texts = {original.tenant_id: t.tenant_id, original.app_url: t.app_url}
    texts |= {f"{word} {realm['realm']}": f"{word} {t.realm_name}" for word in ("Realm", "realm")}
    texts |= {
        original.clients[key].client_id: each.client_id for key, each in t.clients.items() if key in original.clients
    }
    return Renaming(t.id, realm["realm"], t.realm_name, await ids_of(backup, realm), texts)


class SandboxRealm(ImportedRealm):
    """The backup's realm with its own keys and secrets. It has no mail server, and no provider of the customer's."""

    async def to_import(self, backup: StoredBackup) -> RealmToImport:
        renaming = await renaming_for(self.t, backup)
        realm: Json = renaming.realm((await backup.realm()).without_secrets()) | {"smtpServer": {}}
        realm["attributes"].pop("frontendUrl", None)
        for client in (each for each in realm["clients"] if not (each["publicClient"] or each["bearerOnly"])):
            client["secret"] = secrets.token_urlsafe(24)
        providers = [each for each in realm.get("identityProviders", ()) if each["alias"] != sso.ALIAS]
        realm["identityProviders"] = [each | {"enabled": each["alias"] == OWNERS_REALM} for each in providers]
        mappers = realm.get("identityProviderMappers", ())
        realm["identityProviderMappers"] = [each for each in mappers if each["identityProviderAlias"] != sso.ALIAS]
        return RealmToImport(realm, renamed_users(backup, renaming))


class SandboxUserIds(FromBackup):
    """The sandbox's user ids, in the columns of the staging database that hold the original's."""

    calls = (STORE, ERP_SERVER)

    def describe(self) -> str:
        return "The users’ new ids, in the columns that the blueprint names"

    async def ensure(self) -> Json:
        t, backup = self.t, await self.t.open_backup()
        renaming, service_accounts = await renaming_for(t, backup), (await backup.realm()).masked.get("users", ())
        old_ids = [*[user["id"] async for user in backup.users()], *(each["id"] for each in service_accounts)]
        async with t.staging.login() as login:
            new_ids = {each: renaming.new_id(each) for each in old_ids}
            await identities.replace(login, new_ids, t.blueprint.backups.user_id_columns, t.has(Part.COMPANY_ROWS))
        return {}


class SandboxRecord(SwitchRecord):
    """The sandbox's inventory, which is the backup's with the sandbox's names and ids."""

    async def entries_in(self, backup: StoredBackup) -> list[Entry]:
        renaming = await renaming_for(self.t, backup)
        return [
            replace(
                each,
                key=renaming.text(each.key),
                what=renaming.text(each.what),
                id=renaming.new_id(each.id) if each.id and each.id in renaming.ids else each.id,
                applied=renaming.applied_to(each.applied, is_free_form=True),
            )
            for each in await super().entries_in(backup)
            if each.key not in ("frontend-url", "realm/settings:mail")
        ]
