"""A realm and its settings."""

from dataclasses import dataclass, field

from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.base import InRealm, Marked, first, merged
from app.saga.errors import Permanent
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json


@dataclass(frozen=True)
class Realm(Marked):
    display_name: str

    def describe(self) -> str:
        return f"Realm {self.realm.name}"

    def wanted(self) -> Json:
        return {"enabled": True}

    async def look(self) -> Json | None:
        found: Json | None = await self.realm.find()  # someone else's comes back nearly empty, so unmarked
        return found

    async def create(self) -> None:
        body = {"realm": self.realm.name, "displayName": self.display_name} | self.mark()
        await self.realm.admin.root.post("realms", body=body | self.wanted())
        self.realm.forget()

    async def correct(self, found: Json) -> None:
        await self.realm.put(body=self.wanted())

    async def delete(self, found: Json) -> None:
        await self.realm.delete()


@dataclass(frozen=True)
class RealmDisabled(Resource):
    """Its undo enables the realm again. A realm that is gone, or someone else's, is left as it is."""

    needs = (KEYCLOAK,)
    needs_undo = True

    realm: Api
    owner: str

    def describe(self) -> str:
        return f"The block on realm {self.realm.name}"

    async def ensure(self) -> Json:
        await self._set(enabled=False)
        return {}

    async def remove(self) -> None:
        await self._set(enabled=True)

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.REMOVED, self.describe(), "People can sign in again.")]

    async def _set(self, enabled: bool) -> None:
        if await Realm(self.realm, "", owner=self.owner).ours():
            await Settings(self.realm, self.describe(), {"enabled": enabled}).ensure()


@dataclass(frozen=True)
class Settings(InRealm):
    """Some keys of the realm's representation."""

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

    async def correct(self, found: Json) -> None:
        # Only our keys: secrets read back masked. Within a map, keys that are not sent would be erased.
        whole = merged(found, self.values)
        await self.realm.put(body={key: whole[key] for key in self.values})


@dataclass(frozen=True)
class MailSettings(Settings):
    password: str = field(default="", repr=False)  # reads back masked, so it is sent but not compared

    async def correct(self, found: Json) -> None:
        secret = {"password": self.password} if self.password else {}
        await self.realm.put(body={"smtpServer": self.values["smtpServer"] | secret})


@dataclass(frozen=True)
class Themes(Settings):
    """Keycloak accepts a theme that it does not have, so that is checked first."""

    async def ensure(self) -> Json:
        await self.require_installed()
        return await super().ensure()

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
        await self.realm.put("events", "config", body=found | self.values)  # it resets what it is not given


@dataclass(frozen=True)
class ProfileAttribute(InRealm):
    """Keycloak drops attributes that the user profile does not declare."""

    name: str
    title: str

    def describe(self) -> str:
        return f"User attribute {self.name}, which only administrators can edit"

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
