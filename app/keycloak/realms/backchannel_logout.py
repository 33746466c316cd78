"""Tells a realm's applications that their users' sessions have ended."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta

from app.keycloak.admin import KEYCLOAK
from app.keycloak.realms.realm import Realm
from app.saga.resource import Resource
from app.saga.run import NOTE, Json

TIME_LIMIT = timedelta(minutes=1)
_AT_ONCE = 8


@dataclass(frozen=True)
class BackchannelLogout(Resource):
    """Ends the sessions of clients that have a logout address, one by one.

    Keycloak calls that address when one session is ended, but not when all are ended together. Each call waits for the
    application. After the time limit the run goes on with a note, so that an application which hangs cannot hold up a
    suspension.
    """

    needs = (KEYCLOAK,)

    realm: Realm

    @property
    def extra_time(self) -> timedelta:
        return TIME_LIMIT

    def describe(self) -> str:
        return f"Back-channel logout from the clients of realm {self.realm.realm.name}"

    async def ensure(self) -> Json:
        if not await self.realm.ours():
            return {}
        clients = [each for each in await self.realm.realm.get("clients") if _has_logout_address(each)]
        try:
            async with asyncio.timeout(TIME_LIMIT.total_seconds()):
                for client in clients:
                    await self._end_sessions(client, offline=False)
                    await self._end_sessions(client, offline=True)
        except TimeoutError:
            note = "The back-channel logout took too long, so an application may still have sessions of this tenant."
            return {NOTE + "logout": note}
        return {}

    async def _end_sessions(self, client: Json, offline: bool) -> None:
        api, ended = self.realm.realm, set[str]()
        api_path = ("clients", client["id"], "offline-sessions" if offline else "user-sessions")
        while due := {each["id"] for each in await api.get(*api_path, first=0, max=_AT_ONCE)} - ended:
            requests = (api.delete("sessions", each, isOffline=offline) for each in due)
            for result in await asyncio.gather(*requests, return_exceptions=True):
                if result is not None:
                    raise result
            ended |= due


def _has_logout_address(client: Json) -> bool:
    """True if the client has a back-channel logout address.

    A SAML client has several attributes for it, whose names begin alike.
    """
    addresses = ("backchannel.logout.url", "saml_single_logout_service_url")
    return any(value and name.startswith(addresses) for name, value in client.get("attributes", {}).items())
