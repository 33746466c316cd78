"""The resources that import a backup's realm. Ids are unique in a Keycloak, so the present realm must go first."""

import secrets
from collections.abc import AsyncIterator
from dataclasses import dataclass

from app.archives.store import STORE
from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.base import MARK, attribute, first, merged
from app.keycloak.brokering import SECRET_HASH, hash_of
from app.keycloak.copying import contents, importing
from app.keycloak.copying.importing import Users
from app.keycloak.copying.renaming import Renaming, ids_in
from app.keycloak.realms import Realm
from app.keycloak.updates import MASKED
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate
from app.saga.run import NOTE, Json
from app.tenants.backups.records import REALM
from app.tenants.backups.stored import StoredBackup
from app.tenants.operations.restore.state import FromBackup, RestoreState
from app.tenants.platform import OWNERS_REALM
from app.tenants.spec import CLIENTS_ROTATION, ROTATED_CLIENTS
from app.wording import some_of

IMPORTED_BY = "tenantry.import"  # a realm's attribute until its run is past undoing: that run's id, and the backup's
FEDERATED = "Its realm has user federation, such as LDAP, which Tenantry cannot import."


@dataclass(frozen=True)
class RealmToImport:
    """A realm as it is given to Keycloak."""

    representation: Json
    users: Users


class TriedRealm(FromBackup):
    """An import of the backup's realm under another name, which is deleted again."""

    calls = (STORE, KEYCLOAK)

    def describe(self) -> str:
        return "Proof that Keycloak accepts the backup’s realm"

    async def ensure(self) -> Json:
        backup, trial = await self.t.open_backup(), self._trial
        found = (await backup.realm()).with_secrets()
        renaming = Renaming(self.t.run.id, found["realm"], trial.name, await ids_of(backup, found))
        await trial.delete()
        try:
            await importing.create(trial, renaming.realm(found), renamed_users(backup, renaming))
            await _require_not_newer(trial, found)
        finally:
            await trial.delete()
        return {}

    async def remove(self) -> None:
        await self._trial.delete()

    @property
    def _trial(self) -> Api:
        return self.t.services.keycloak.realm(f"tenantry_trial_{self.t.run.id.hex[:12]}")


class ImportedRealm(FromBackup):
    """The backup's realm with its users, disabled. Its undo imports the backup of the realm that it replaced."""

    calls = (STORE, KEYCLOAK)
    needs_undo = True

    def describe(self) -> str:
        return f"Realm {self.t.realm_name} as the backup has it"

    async def ensure(self) -> Json:
        new = await self.to_import(await self.t.open_backup())
        await self._import(new, self.t.backup)
        places = {_place_of(new.representation, path) for path in contents.masks_in(new.representation)}
        note = f"The backup lacks the secrets of these, so enter them again in Keycloak: {some_of(sorted(places))}."
        return {NOTE + "secrets": note} if places else {}

    async def to_import(self, backup: StoredBackup) -> RealmToImport:
        realm: Json = (await backup.realm()).with_secrets() | {"realm": self.t.realm_name}
        if backup.spec.get(CLIENTS_ROTATION) != self.t.get(CLIENTS_ROTATION):
            _replace_rotated_secrets(self.t, realm)
        if safety := await self._safety_backup():  # A secret that has been replaced since may have leaked.
            present = {
                each["clientId"]: each.get("secret") for each in (await safety.realm()).with_secrets()["clients"]
            }
            for client in (each for each in realm["clients"] if present.get(each["clientId"])):
                client["secret"] = present[client["clientId"]]
        _fill_in_known_secrets(self.t, realm)
        return RealmToImport(realm, backup.users)

    async def remove(self) -> None:
        realm = self.t.target.own_realm
        found = await realm.ours()
        if REALM not in self.t.creates and found and not self._is_this_runs(found):
            return
        if safety := await self._safety_backup():
            await self._import(await self.to_import(safety), str(safety.record.id))
            await remove_import_mark(realm)
        elif REALM in self.t.creates or self.t.safety_backup:  # There was no realm before.
            await realm.remove()
        else:
            raise Permanent(
                "The realm was replaced without a backup of the present state, so it cannot be put back.",
                "Abandon this run. The tenant stays suspended, and you can restore a backup again.",
                action="abandon",
            )

    async def preview_undo(self) -> list[Consequence]:
        why = "" if REALM in self.t.creates else "The realm that it replaced is imported from this run’s own backup."
        return [Consequence(Fate.REMOVED, self.describe(), why)]

    async def _import(self, new: RealmToImport, backup_id: str) -> None:
        realm, mark = self.t.target.own_realm, f"{self.t.run.id} {backup_id}"
        found, api = await realm.find(), self.t.services.keycloak.realm(self.t.realm_name)
        if found is None or attribute(found, IMPORTED_BY) != mark:
            if found:
                await realm.delete(found)
            marks = {"attributes": {MARK: self.t.tenant_id, IMPORTED_BY: mark}}
            await importing.create(api, merged(new.representation, marks), new.users)
        await _require_not_newer(api, new.representation)
        await importing.add_users(api, new.representation, new.users)
        realm.realm.forget()

    async def _safety_backup(self) -> StoredBackup | None:
        """Returns the backup of the realm that the run replaces, if there is one."""
        backup = await self.t.open_backup(self.t.safety_backup) if self.t.safety_backup else None
        return backup if backup and REALM in backup.record.parts else None

    def _is_this_runs(self, found: Json) -> bool:
        return (attribute(found, IMPORTED_BY) or "").startswith(str(self.t.run.id))


async def remove_import_mark(realm: Realm) -> None:
    attributes = (await realm.existing())["attributes"]
    if attributes.pop(IMPORTED_BY, None):
        await realm.realm.put(body={"attributes": attributes})


async def ids_of(backup: StoredBackup, representation: Json) -> set[str]:
    return ids_in(representation) | {user["id"] async for user in backup.users()}


def renamed_users(backup: StoredBackup, renaming: Renaming) -> Users:
    async def users() -> AsyncIterator[Json]:
        async for user in backup.users():
            yield renaming.user(user)

    return users


async def _require_not_newer(imported: Api, representation: Json) -> None:
    await Realm(imported, "").look()  # which waits while Keycloak hides a new realm from its creator
    importing.require_not_newer(representation["keycloakVersion"], (await imported.export() or {})["keycloakVersion"])


def _replace_rotated_secrets(t: RestoreState, realm: Json) -> None:
    """Takes the secrets that have been rotated since the backup out of it, also where no present ones are left."""
    for client in (each for each in realm["clients"] if each["clientId"] in (t.get(ROTATED_CLIENTS) or ())):
        client["secret"] = secrets.token_urlsafe(24)
        client["attributes"] = {k: v for k, v in client["attributes"].items() if not k.startswith("client.secret.")}
    if provider := first(realm.get("identityProviders"), alias=OWNERS_REALM):
        provider["config"]["clientSecret"] = MASKED  # which gets the present one next


def _fill_in_known_secrets(t: RestoreState, realm: Json) -> None:
    """Replaces those masks of a backup without credentials for which Tenantry itself has the secret."""
    mail, mailer = realm.get("smtpServer", {}), t.services.mailer
    if mail.get("password") == MASKED and (mail.get("host"), mail.get("user")) == (mailer.host, mailer.username):
        mail["password"] = mailer.password
    for provider in realm.get("identityProviders", ()):
        config = provider["config"]
        given = first(t.target.contents().file.realm.get("identityProviders"), alias=provider["alias"]) or {
            "config": {}
        }
        if provider["alias"] == OWNERS_REALM and config.get("clientSecret") == MASKED:
            config |= {"clientSecret": t.broker_secret, SECRET_HASH: hash_of(t.broker_secret)}
        elif given["config"].get("clientId") == config.get("clientId"):
            config |= {key: value for key, value in given["config"].items() if config.get(key) == MASKED}


def _place_of(realm: Json, path: contents.Path) -> str:
    holder = contents.at(realm, path[:-2]) if path[2:] else {"name": "the mail server"}
    return str(holder.get("alias") or holder.get("clientId") or holder.get("name") or path[0])
