"""Stopping and allowing sign-in to a whole realm."""

from dataclasses import dataclass
from datetime import timedelta

from app.keycloak.admin import KEYCLOAK, Api
from app.keycloak.realms.backchannel_logout import BackchannelLogout
from app.keycloak.realms.realm import Realm
from app.keycloak.realms.settings import Settings
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json


@dataclass(frozen=True)
class RealmDisabled(Resource):
    """Disables a realm.

    Its undo puts the realm back as it was. One that is gone, or someone else's, is left as it is.
    """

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
    """Enables a realm. Its undo disables it."""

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
    """Ends a realm's sessions, which would otherwise go on when it is enabled again.

    Earlier offline tokens stop working too.
    """

    needs = (KEYCLOAK,)

    realm: Realm

    @property
    def extra_time(self) -> timedelta:
        return BackchannelLogout(self.realm).extra_time

    def describe(self) -> str:
        return f"The end of every session in realm {self.realm.realm.name}"

    async def ensure(self) -> Json:
        notes = await BackchannelLogout(self.realm).ensure()
        if await self.realm.ours():
            await self.realm.realm.post("logout-all", body=None)
        return notes

    async def preview_undo(self) -> list[Consequence]:
        return [Consequence(Fate.IRREVERSIBLE, self.describe(), "People will have to sign in again.")]
