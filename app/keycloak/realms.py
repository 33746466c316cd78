"""A realm and its settings."""

import asyncio
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.base import MARK, InRealm, Marked, attribute, first, merged
from app.keycloak.defaults import default_for
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Difference, Fate, Kind, Resource, mismatches
from app.saga.run import Json

_PASSWORD_HASH = "tenantry.passwordHash"
_LOOK_AGAIN_AFTER = (0.2, 1)  # seconds


@dataclass(frozen=True)
class Realm(Marked):
    NAMED_BY = "realm"
    difference_phrases: ClassVar = {
        "enabled": "is disabled",
        f"attributes.{MARK}": "has lost the mark that says whose it is",
    }

    display_name: str
    enabled: bool = field(default=True, kw_only=True)

    def describe(self) -> str:
        return f"Realm {self.realm.name}"

    @property
    def inventory_key(self) -> str | None:
        return self.realm.scope if self.owner else None

    def wanted(self) -> Json:
        return {"realm": self.realm.name, "enabled": self.enabled} | self.mark()

    async def look(self) -> Json | None:
        """One in which we have no rights comes back with its name and nothing else.

        So does our own, in the moment at which its creation commits, since the rights show a little later.
        """
        self.realm.follow(self.realm.name)
        found: Json | None = await self.realm.find()
        for pause in _LOOK_AGAIN_AFTER:
            if found is not None and "id" not in found:
                await asyncio.sleep(pause)
                self.realm.forget()
                found = await self.realm.find()
        return found

    async def look_by_id(self, known_id: str) -> Json | None:
        """Keycloak addresses realms by name alone. Listing them is slow, so it is done only for one that is missed."""
        listed = first(await self.realm.admin.root.get("realms", briefRepresentation=True), id=known_id)
        if listed is None:
            return None
        self.realm.follow(listed["realm"])
        return dict(await self.realm.get())

    async def create(self) -> None:
        await self.realm.admin.root.post("realms", body={"displayName": self.display_name} | self.wanted())
        self.realm.forget()

    async def correct(self, found: Json) -> None:
        await self.realm.put(body=merged({"attributes": found.get("attributes")}, self.wanted()))

    async def delete(self, found: Json) -> None:
        await self.realm.delete()

    async def _ours_given(self, named: Json | None) -> Json | None:
        found = await super()._ours_given(named)
        if found is None and named is not None and self.inventory_entry and not attribute(named, MARK):
            raise self._cannot_tell(named)
        return found

    def _cannot_tell(self, named: Json) -> Permanent:
        name = self.realm.name
        if "id" not in named:
            return Permanent(
                f"Tenantry’s service account has no rights in realm {name}, so it cannot tell whose that is.",
                f"In realm master, give the service account the roles of the client {name}-realm, such as "
                "manage-realm. Then try again.",
            )
        return Permanent(
            f"Realm {name} is not the one that Tenantry made and has no mark, so Tenantry cannot tell whose it is.",
            f"If it is this tenant’s, set its attribute {MARK} to {self.owner}; if not, to anything else.",
        )

    def _missing(self) -> Difference:
        sentence = (
            f"{self.describe()} is gone. A repair makes it anew, without its people: restore a backup if you can."
        )
        return replace(super()._missing(), sentence=sentence) if self.owner else super()._missing()

    def _difference(self, key: str, expected: Any, actual: Any) -> Difference:
        difference = super()._difference(key, expected, actual)
        if key == "realm":
            return replace(difference, sentence=f"{self.describe()} has been renamed to “{actual}”.")
        if key == "enabled" and not self.enabled:
            return replace(difference, sentence=f"{self.describe()} is enabled, although the tenant is suspended.")
        return (
            replace(difference, caution="A repair lets its people sign in again.") if key == "enabled" else difference
        )


@dataclass(frozen=True)
class RealmDisabled(Resource):
    """Its undo puts the realm back as it was. One that is gone, or someone else's, is left as it is."""

    needs = (KEYCLOAK,)
    needs_undo = True

    realm: Api
    owner: str
    was_enabled: bool = True

    def describe(self) -> str:
        return f"The block on realm {self.realm.name}"

    async def ensure(self) -> Json:
        await self._set(enabled=False)
        return {}

    async def remove(self) -> None:
        if self.was_enabled:
            await self._set(enabled=True)

    async def preview_undo(self) -> list[Consequence]:
        if self.was_enabled:
            return [Consequence(Fate.REMOVED, self.describe(), "People can sign in again.")]
        return [Consequence(Fate.KEPT, self.describe(), "It was disabled before.")]

    async def _set(self, enabled: bool) -> None:
        if await Realm(self.realm, "", owner=self.owner).ours():
            await Settings(self.realm, self.describe(), {"enabled": enabled}).ensure()


@dataclass(frozen=True)
class RealmEnabled(Resource):
    needs = (KEYCLOAK,)
    needs_undo = True

    realm: Realm

    def describe(self) -> str:
        return f"Sign-in to realm {self.realm.realm.name}"

    async def ensure(self) -> Json:
        await self.realm.existing()
        return await Settings(self.realm.realm, self.describe(), {"enabled": True}).ensure()

    async def remove(self) -> None:
        await RealmDisabled(self.realm.realm, str(self.realm.owner)).ensure()

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe())]


@dataclass(frozen=True)
class SessionsEnded(Resource):
    """Or they would go on when the realm is enabled again. Offline tokens from before stop working too."""

    needs = (KEYCLOAK,)

    realm: Realm

    def describe(self) -> str:
        return f"The end of every session in realm {self.realm.realm.name}"

    async def ensure(self) -> Json:
        if await self.realm.ours():
            await self.realm.realm.post("logout-all", body=None)
        return {}

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.IRREVERSIBLE, self.describe(), "People sign in anew.")]


@dataclass(frozen=True)
class Settings(InRealm):
    """Some keys of the realm's representation. With a slot, one that is no longer given returns to its default."""

    label: str
    values: Json

    def describe(self) -> str:
        return self.label

    def wanted(self) -> Json:
        return self.values

    async def find(self) -> Json | None:
        found: Json | None = await self.realm.find()
        return found

    async def create(self) -> None:
        await self.existing()

    def join(self, new_realm: Json) -> None:
        new_realm |= merged(new_realm, self.wanted())
        self._remember({})

    async def correct(self, found: Json) -> None:
        # Only our keys: secrets read back masked. Within a map, keys that are not sent would be erased.
        values = merged(self._withdrawn(found), self.values)
        whole = merged(found, values)
        await self.realm.put(body={key: whole[key] for key in values})

    def _id_in(self, found: Json) -> None:
        return None

    def _withdrawn(self, found: Json) -> Json:
        entry = self.inventory_entry
        return _defaults_for(entry.applied, self.values, found) if entry else {}

    def _differences(self, found: Json) -> list[Difference]:
        said = "{}: the blueprint no longer sets {}, which returns to Keycloak’s default."
        return [
            *super()._differences(found),
            *(
                Difference(self.label, *each, Kind.TO_REMOVE, said.format(self.label, each[0]))
                for each in mismatches(self._withdrawn(found), found)
            ),
        ]


def _defaults_for(applied: Json, wanted: Json, found: Json) -> Json:
    """For the keys that we applied and no longer want. One that the tenant has set since is the tenant's."""
    defaults = {}
    for key, value in applied.items():
        if isinstance(value, dict):
            if inner := _defaults_for(value, wanted.get(key, {}), found.get(key) or {}):
                defaults[key] = inner
        elif key not in wanted and not any(mismatches({key: value}, found)):
            defaults[key] = default_for(key, value)
    return defaults


@dataclass(frozen=True)
class MailSettings(Settings):
    """The password reads back masked, so a keyed hash of it is kept beside it."""

    difference_phrases: ClassVar = {f"smtpServer.{_PASSWORD_HASH}": "has another password than TENANTRY_SMTP_URL"}

    password: str = field(default="", repr=False)
    password_hash: str = ""

    def wanted(self) -> Json:
        return merged(self.values, {"smtpServer": {_PASSWORD_HASH: self.password_hash}} if self.password_hash else {})

    async def find(self) -> Json | None:
        """A tenant's realm from before the hash is taken to have the password of its first check."""
        found, entry = await super().find(), self.inventory_entry
        if found is None or not self.slot or _PASSWORD_HASH in (found.get("smtpServer") or {}):
            return found
        assumed = (entry.applied if entry else self.wanted())["smtpServer"].get(_PASSWORD_HASH)
        return merged(found, {"smtpServer": {_PASSWORD_HASH: assumed}})

    def join(self, new_realm: Json) -> None:
        new_realm |= self._body()

    async def correct(self, found: Json) -> None:
        await self.realm.put(body=self._body())

    def _body(self) -> Json:
        return {"smtpServer": self.wanted()["smtpServer"] | ({"password": self.password} if self.password else {})}

    def _withdrawn(self, found: Json) -> Json:
        return {}  # the map is replaced whole


@dataclass(frozen=True)
class Themes(Settings):
    """Keycloak accepts a theme that it does not have, so that is checked first."""

    async def ensure(self) -> Json:
        await self.require_installed()
        return await super().ensure()

    def join(self, new_realm: Json) -> None:
        return None  # its step may be skipped

    async def require_installed(self) -> None:
        for key, name in self.values.items():
            kind = key.removesuffix("Theme")
            if not await self.realm.admin.has_theme(kind, name):
                raise Permanent(
                    f"Keycloak has no {kind} theme named “{name}”.",
                    "Install the theme or change the blueprint, then retry. Skipping keeps Keycloak's own.",
                )


@dataclass(frozen=True)
class Events(Settings):
    async def find(self) -> Json | None:
        found: Json | None = await self.realm.find("events", "config")
        return found

    async def correct(self, found: Json) -> None:
        # It resets what it is not given, but for the types. Where none was chosen, it has listed its usual ones.
        kept = {key: value for key, value in found.items() if key != "enabledEventTypes"}
        await self.realm.put("events", "config", body=kept | self.values)


@dataclass(frozen=True)
class ProfileAttribute(InRealm):
    """Keycloak drops attributes that the user profile does not declare."""

    name: str
    title: str

    def describe(self) -> str:
        return f"User attribute {self.name}, which only administrators can edit"

    @property
    def inventory_name(self) -> str:
        return f"profile/attribute:{self.name}"

    def wanted(self) -> Json:
        return {"name": self.name, "permissions": {"view": ["admin"], "edit": ["admin"]}}

    async def find(self) -> Json | None:
        profile = await self.realm.find("users", "profile") or {}
        return first(profile.get("attributes"), name=self.name)

    async def create(self) -> None:
        profile = await self.realm.get("users", "profile")
        others = [each for each in profile["attributes"] if each["name"] != self.name]
        profile["attributes"] = [*others, self.wanted() | {"displayName": self.title}]
        await self.realm.put("users", "profile", body=profile)


@dataclass(frozen=True)
class NamesAsTyped(InRealm):
    """By default Keycloak refuses `Bob & Sally`, and stops a person with one name at a form."""

    NAMES = ("firstName", "lastName")
    VALIDATOR = "person-name-prohibited-characters"
    inventory_name = "profile/names"
    difference_phrases: ClassVar = {"restricted": "is wanted, but names are required or restricted"}

    def describe(self) -> str:
        return "A user profile that takes names as people write them"

    def wanted(self) -> Json:
        return {"restricted": []}

    async def find(self) -> Json | None:
        profile = await self.realm.find("users", "profile")
        if profile is None:
            return None
        names = [each for each in profile["attributes"] if each["name"] in self.NAMES]
        restricted = [n["name"] for n in names if "required" in n or self.VALIDATOR in n.get("validations", {})]
        return {"restricted": restricted}

    async def create(self) -> None:
        profile = await self.realm.get("users", "profile")
        for each in profile["attributes"]:
            if each["name"] in self.NAMES:
                each.pop("required", None)
                each.get("validations", {}).pop(self.VALIDATOR, None)
        await self.realm.put("users", "profile", body=profile)
