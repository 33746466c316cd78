"""A realm's settings."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar

from app.keycloak.base import InRealm, defaults_for, merged
from app.keycloak.realms.defaults import default_for
from app.saga.errors import Permanent
from app.saga.run import Json

_PASSWORD_HASH = "tenantry.passwordHash"
_LOGIN = ("host", "port", "auth", "user", _PASSWORD_HASH)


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
        return defaults_for(entry.applied, self.values, found, default_for) if entry else {}


@dataclass(frozen=True)
class MailSettings(Settings):
    """A realm's mail server. The password reads back masked, so a keyed hash of it is kept beside it."""

    difference_phrases: ClassVar = {f"smtpServer.{_PASSWORD_HASH}": "has a different password from TENANTRY_SMTP_URL"}

    password: str = field(default="", repr=False)
    password_hash: str = ""

    def wanted(self) -> Json:
        return merged(self.values, {"smtpServer": {_PASSWORD_HASH: self.password_hash}} if self.password_hash else {})

    async def find(self) -> Json | None:
        """Looks up the settings.

        A tenant's realm from before the hash is taken to have the password of its first check.
        """
        found, entry = await super().find(), self.inventory_entry
        if found is None or not self.slot or _PASSWORD_HASH in (found.get("smtpServer") or {}):
            return found
        assumed = ((entry and entry.applied) or self.wanted())["smtpServer"].get(_PASSWORD_HASH)
        return merged(found, {"smtpServer": {_PASSWORD_HASH: assumed}})

    def join(self, new_realm: Json) -> None:
        new_realm |= self._body()

    async def correct(self, found: Json) -> None:
        """Updates the settings.

        The password is written only for another login, since someone may have replaced it, which cannot be seen.
        """
        body, present = self._body(), found.get("smtpServer") or {}
        is_same_login = all(present.get(key) == body["smtpServer"].get(key) for key in _LOGIN)
        if is_same_login and self.password_hash and present.get("password"):
            body["smtpServer"]["password"] = present["password"]  # the mask, which tells Keycloak to keep it
        await self.realm.put(body=body)

    def _body(self) -> Json:
        return {"smtpServer": self.wanted()["smtpServer"] | ({"password": self.password} if self.password else {})}

    def _withdrawn(self, found: Json) -> Json:
        return {}  # the map is replaced whole


@dataclass(frozen=True)
class Themes(Settings):
    """A realm's themes. Keycloak accepts a theme that it does not have, so that is checked first."""

    async def ensure(self) -> Json:
        await self.require_installed()
        return await super().ensure()

    async def can_join(self) -> bool:
        with suppress(Permanent):  # The theme's own step reports a missing theme, and may be skipped.
            await self.require_installed()
            return True
        return False

    async def require_installed(self) -> None:
        for key, name in self.values.items():
            kind = key.removesuffix("Theme")
            if not await self.realm.admin.has_theme(kind, name):
                raise Permanent(
                    f"Keycloak has no {kind} theme named “{name}”.",
                    (
                        "Install the theme or change the blueprint, then retry. "
                        "If you skip the step, the tenant keeps Keycloak’s default theme."
                    ),
                )


@dataclass(frozen=True)
class Events(Settings):
    """A realm's settings for events."""

    async def correct(self, found: Json) -> None:
        # It resets what it is not given, but for the types. Where none was chosen, it has listed its usual ones.
        present = await self.realm.get("events", "config")
        kept = {key: value for key, value in present.items() if key != "enabledEventTypes"}
        await self.realm.put("events", "config", body=kept | self.values)
