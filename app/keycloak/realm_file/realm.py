"""A realm that is created from a file, and the file's parts that only a creation applies."""

import secrets
from dataclasses import dataclass, field
from datetime import timedelta

from app.keycloak.admin import KEYCLOAK
from app.keycloak.base import attribute, merged
from app.keycloak.realm_file import creation_only, partial_exports
from app.keycloak.realm_file.applied import Applied
from app.keycloak.realm_file.contents import RealmFileContext
from app.keycloak.realm_file.creation_only import KEY_PROVIDERS
from app.keycloak.realm_file.live import RealmSnapshot
from app.keycloak.realm_file.model import ResourceType, resources_of
from app.keycloak.realm_file.withdrawn import withdrawn
from app.keycloak.realms import Realm
from app.saga.errors import Permanent, Transient
from app.saga.resource import Difference, Kind, Resource, Risk
from app.saga.run import NOTE, Json
from app.wording import counted, some_of

_IMPORTED = "tenantry.file"  # the attribute that says from which file


def resources(contents: RealmFileContext, may_lose: bool) -> list[Resource]:
    """Returns the resources that apply the file to a realm that exists."""
    applied = [Applied(contents, each) for each in contents.resources if each.key not in contents.file.late]
    return [*applied, *withdrawn(contents, may_lose), CreationOnlyParts(contents)]


def late_resources(contents: RealmFileContext) -> list[Resource]:
    """Returns the resources that must wait for the roles, groups and clients that the blueprint itself gives."""
    late = contents.file.late
    return [Applied(contents, each) for each in contents.resources if each.key in late] if late else []


@dataclass(frozen=True)
class RealmFromFile(Realm):
    """A realm that is created by importing the realm file."""

    contents: RealmFileContext = field(kw_only=True, repr=False, compare=False)

    @property
    def extra_time(self) -> timedelta:
        return timedelta(minutes=7)

    async def create(self) -> None:
        await self.contents.require_support()
        file = self.contents.file
        body = merged({"displayName": self.display_name} | file.to_import, self.wanted())
        try:
            await self.realm.admin.root.add("realms", body=merged(body, {"attributes": {_IMPORTED: file.file.digest}}))
        except Permanent as error:
            if "unable to read" in error.problem.cause:
                await self._explain_unreadable_file(body)
            raise
        except Transient as error:
            raise self._explained(error) from error
        finally:
            self.realm.forget()

    async def ensure(self) -> Json:
        known_id = self._inventory.id_of(self.inventory_key)
        facts = await super().ensure()
        found = await self.existing()
        if found["id"] == known_id or not attribute(found, _IMPORTED):
            return facts
        self._inventory.adoptable = None  # nobody else has had a hand in this one yet
        await partial_exports.add_built_in_scopes(self.realm, self.contents.file.to_import)
        for key in self.contents.entries:
            self._inventory.drop_alone(key)
        if attribute(found, _IMPORTED) == self.contents.file.file.digest:
            facts |= await self._record_import()
        for resource in self.contents.resources:
            if resource.key not in self.contents.file.late:
                facts |= await Applied(self.contents, resource).ensure()
        self.realm.forget()  # A file can change one type of resource through another, which the cache cannot tell.
        return facts

    async def _record_import(self) -> Json:
        """Records what the import made of the file as applied, so that no repair undoes Keycloak's migration of it."""
        contents, live, lost = self.contents, await self.contents.existing(), []
        imported = {each.key for each in resources_of(contents.file.to_import)}
        for resource in contents.file.base.resources:
            found = live.find_by_name(resource)
            # Keycloak drops resources only from an export that it migrates. Otherwise they are added, or refused.
            if resource.key in imported and (found or "keycloakVersion" in contents.file.realm):
                is_keycloaks = bool(
                    resource.type is ResourceType.MAPPER and resource.holder and resource.holder.is_built_in
                )
                changed = contents.remember(
                    resource, found, {"displayName": self.display_name}, is_keycloaks=is_keycloaks
                )
                if changed or not found:
                    lost.append(f"{resource.what} ({some_of(list(changed), 3) or 'dropped'})")
        await CreationOnlyParts(contents).ensure()
        note = (
            f"Keycloak changed {counted(len(lost), 'thing')} of the realm file as it imported them: {some_of(lost, 6)}."
        )
        return {NOTE + "import": note} if lost else {}

    async def _explain_unreadable_file(self, body: Json) -> None:
        """Raises an error that names the key which Keycloak cannot read.

        Keycloak names it only when a realm is changed, so a trial realm is made for that.
        """
        trial = Realm(self.realm.admin.realm(f"tenantry_trial_{secrets.token_hex(4)}"), "")
        try:
            await trial.create()
            await trial.realm.put(body=body | trial.wanted())
        except Permanent as error:
            remedy = "Fix the realm file, then retry."
            raise Permanent(f"The realm file cannot be read. {error.problem.cause}", remedy, clean=True) from error
        finally:
            await trial.realm.delete()

    def _explained(self, error: Transient) -> Transient:
        providers = self.contents.file.base.realm.get("identityProviders", ())
        plain = [each["alias"] for each in providers if any(v.startswith("http://") for v in each["config"].values())]
        if not (plain and error.status == 500):
            return error
        remedy = (
            f"Keycloak refuses an identity provider at a public http:// address. See {some_of(plain)}, and its log."
        )
        return Transient(error.problem.cause, remedy, error.problem.detail)


@dataclass(frozen=True)
class CreationOnlyParts(Resource):
    """The parts of the file that only a realm's creation applies.

    `ensure` records them as they are in the file now: for a new realm, or after a person has changed them by hand.
    """

    needs = (KEYCLOAK,)
    KEY = "realm/at-creation"

    contents: RealmFileContext

    @property
    def stable_key(self) -> str:
        return self.KEY

    def describe(self) -> str:
        return "The parts of the realm file that only a new realm gets"

    async def ensure(self) -> Json:
        self.contents.inventory.note(self.KEY, self.describe(), None, self.contents.file.at_creation)
        return {}

    async def compare(self) -> list[Difference]:
        if (live := await self.contents.look()) is None:
            return []
        wanted = self.contents.file.at_creation
        clients = {each.name for each in self.contents.resources if each.type is ResourceType.CLIENT}
        applied = {
            name: checksum
            for name, checksum in (await self._applied(live)).items()
            if " of client " not in name or name.partition(" of client ")[2] in clients
        }
        return [
            Difference(
                self.describe(),
                name,
                "as in the file",
                "as at its creation",
                Kind.NOT_ROLLED_OUT,
                f"Not rolled out: a change to the {name}.",
                (
                    "Only new tenants get it. "
                    "Make this change in Keycloak yourself, then run a repair to record that it is done."
                ),
                Risk.MANUAL,
            )
            for name in sorted(applied.keys() | wanted.keys())
            if applied.get(name) != wanted.get(name)
        ]

    async def _applied(self, live: RealmSnapshot) -> Json:
        """Returns the checksums on record, after adding those of the parts that the realm has as the file wants them.

        An adopted realm has none on record, and a person may have made a change by hand. Earlier versions recorded
        no key providers, so for their tenants only later changes to those count.
        """
        inventory, file = self.contents.inventory, self.contents.file
        recorded = inventory.entries[self.KEY].applied if self.KEY in inventory.entries else {}
        unsure = {name for name, checksum in file.at_creation.items() if recorded.get(name) != checksum}
        settled = unsure & ({KEY_PROVIDERS} - recorded.keys())
        if wanted := {name: file.creation_only[name] for name in unsure - settled}:
            settled |= await creation_only.matching(live, wanted, file.realm_name)
        applied = recorded | {name: file.at_creation[name] for name in settled}
        if settled:
            inventory.note(self.KEY, self.describe(), None, applied)
        return applied
