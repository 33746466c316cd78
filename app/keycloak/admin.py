"""Keycloak's admin API, over python-keycloak's connection.

`KeycloakAdmin` is not used: it keeps the realm as shared state and does not quote the parts of a path.
"""

import asyncio
import base64
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from typing import Any
from urllib.parse import quote, unquote, urlencode

import httpx
from keycloak import KeycloakOpenIDConnection
from keycloak.exceptions import KeycloakError

from app.keycloak import updates
from app.keycloak.read_cache import Read, ReadCache
from app.saga import calls
from app.saga.errors import Permanent, StepError, Transient
from app.saga.inventory import Inventory
from app.saga.run import Json
from app.wording import trouble_with

KEYCLOAK = "keycloak"  # its name as a dependency
SHARED_KEYCLOAK = "shared keycloak"  # the one with the owners' realm, where a tenant's own is another
SHARED = "shared"  # the scope of that realm
TIMEOUT = 180  # steps have shorter ones of their own

WAS_DELETED = (
    "It was deleted or renamed after Tenantry had made it. If it was renamed, put its name back and retry. "
    "Otherwise compensate the run, because one that you make by hand cannot take its place."
)
_REMEDIES = {
    400: "Check the blueprint and the tenant's details against Keycloak's reply, then retry.",
    401: "Check TENANTRY_KEYCLOAK_CLIENT_ID and TENANTRY_KEYCLOAK_CLIENT_SECRET, or the cell’s own.",
    403: "Tenantry's service account lacks a right. `tenantry doctor` says which.",
    404: WAS_DELETED,
}


class Admin:
    """A session with one Keycloak's admin API.

    It signs in to `master` with `client_id` and `client_secret_key`, or `username` and `password`.
    """

    def __init__(self, url: str, **credentials: Any) -> None:
        self.url = url.rstrip("/")
        self._connection = KeycloakOpenIDConnection(
            server_url=self.url + "/", realm_name="master", timeout=TIMEOUT, **credentials
        )
        self._signing_in = asyncio.Lock()
        self._installed: set[tuple[str, str]] = set()

    def realm(
        self, name: str, inventory: Inventory | None = None, scope: str = "realm", cache: ReadCache | None = None
    ) -> "Api":
        """Returns the API of one realm.

        What is ensured in it enters the inventory, under keys that begin with `scope`.
        """
        return Api(self, ("realms", name), cache or ReadCache(), inventory=inventory or Inventory(), scope=scope)

    @property
    def root(self) -> "Api":
        return Api(self, ())

    async def has_theme(self, kind: str, name: str) -> bool:
        wanted = (f"{kind} theme", name)
        return wanted in await self.installed(lambda known: wanted in known)

    async def installed(self, is_enough: Callable[[set[tuple[str, str]]], bool]) -> set[tuple[str, str]]:
        """Returns the installed themes and providers, by kind and name.

        The list is large, so it is cached while it `is_enough`.
        """
        if not is_enough(self._installed):
            about = await self.root.get("serverinfo")
            themes = {(f"{kind} theme", each["name"]) for kind, listed in about["themes"].items() for each in listed}
            providers = about.get("providers") or {}
            self._installed = themes | {(kind, name) for kind in providers for name in providers[kind]["providers"]}
        return self._installed

    async def probe(self) -> None:
        """Asks for a new token, which needs both the server and its database."""
        await self._sign_in(again=True)

    async def token_claims(self) -> Json:
        await self._sign_in()
        payload = (self._connection.token or {})["access_token"].split(".")[1]
        return dict(json.loads(base64.urlsafe_b64decode(payload + "==")))

    async def close(self) -> None:
        await self._connection.aclose()
        await self._connection.keycloak_openid.connection.aclose()

    async def send(self, method: str, path: str, body: Any, params: Json) -> httpx.Response:
        """Sends a request. After a 400 it probes Keycloak and sends the request once more.

        A Keycloak that loses its database midway may blame the request: “Could not create user”, “Cannot parse the
        JSON”.
        """
        response = await self._send_once(method, path, body, params)
        if response.status_code == 400:
            await self.probe()
            return await self._send_once(method, path, body, params)
        return response

    async def _send_once(self, method: str, path: str, body: Any, params: Json) -> httpx.Response:
        await self._sign_in()
        send = getattr(self._connection, f"a_raw_{method.lower()}")
        data = {"data": json.dumps(body)} if method in ("POST", "PUT") or body is not None else {}
        with calls.call(KEYCLOAK, f"{method} /{path}?{urlencode(params, safe='@/')}".removesuffix("?")) as call:
            try:
                response: httpx.Response = await send(path, **data, **params)
            except KeycloakError as error:
                raise self._failure(error) from error
            missed = method == "GET" and response.status_code == 404  # an answer, and no refusal
            call.end(
                response.status_code, "" if response.is_success or missed else response.text or response.reason_phrase
            )
        return response

    async def _sign_in(self, again: bool = False) -> None:
        async with self._signing_in:  # python-keycloak would have every waiting task fetch its own token
            expires_at = self._connection.expires_at
            if again or expires_at is None or expires_at <= datetime.now(UTC):
                with calls.call(KEYCLOAK, "POST /realms/master/protocol/openid-connect/token") as call:
                    try:
                        await self._connection.a_get_token()
                    except KeycloakError as error:
                        call.end(error.response_code, str(error))
                        raise self._failure(error) from error
                    call.end(200)

    def _failure(self, error: KeycloakError) -> StepError:
        if error.response_code in (400, 401):
            if name := self._connection.username:
                return Permanent(f"Keycloak did not accept the password of {name}.", detail=str(error))
            return Permanent("Keycloak did not accept Tenantry's credentials.", _REMEDIES[401], str(error))
        if error.response_code:
            remedy = "If it is not just starting, check the path in TENANTRY_KEYCLOAK_URL: some servers have /auth."
            return Transient(f"Keycloak at {self.url} answered {error.response_code} to a sign-in.", remedy, str(error))
        return Transient(
            trouble_with(f"Keycloak at {self.url}", error),
            "Check that Keycloak is running and that the worker can reach it.",
            repr(error.__cause__) if error.__cause__ else str(error),
        )


@dataclass(frozen=True)
class Api:
    """A client for one path of the admin API, for the length of one attempt. Each part of a path is quoted.

    It caches what it has read, so the resources of a step can each look up the client or group that they depend on,
    and Keycloak is asked once.
    """

    admin: Admin
    parts: tuple[str, ...]
    _cache: ReadCache = field(default_factory=ReadCache, compare=False, repr=False)
    _now_named: list[str] = field(default_factory=list, compare=False, repr=False)
    inventory: Inventory = field(default_factory=Inventory, compare=False, repr=False)
    scope: str = "realm"

    @property
    def name(self) -> str:
        return self.parts[-1]

    @property
    def needs(self) -> tuple[str]:
        return (SHARED_KEYCLOAK if self.scope == SHARED else KEYCLOAK,)

    def at(self, *parts: str) -> "Api":
        return replace(self, parts=self.parts + parts)

    def follow(self, name: str) -> None:
        """Sends further requests to the realm of this name, which is the same realm after a rename."""
        if name != next(iter(self._now_named), self.name):
            self._now_named[:] = [name]
            self.forget()

    def forget(self) -> None:
        self._cache.clear()

    async def get(self, *parts: str, **params: Any) -> Any:
        return (await self._send("GET", parts, params=params)).json()

    async def find(self, *parts: str, **params: Any) -> Any:
        """Like `get`, but returns None if the resource does not exist."""
        response = await self._send("GET", parts, params=params, also_fine=404)
        return None if response.status_code == 404 else response.json()

    async def post(self, *parts: str, body: Any) -> str | None:
        """Creates a resource, and returns its id if Keycloak names it.

        A 409 proves nothing and is let through: callers read back.
        """
        return _created_id(await self._send("POST", parts, body, also_fine=409))

    async def add(self, *parts: str, body: Any) -> str | None:
        """Like `post`, but a 409 is an error, with Keycloak's reason."""
        return _created_id(await self._send("POST", parts, body))

    async def export(self) -> Json | None:
        """Exports the realm without its people, and with its secrets masked. Returns None if it does not exist."""
        whole = {"exportClients": "true", "exportGroupsAndRoles": "true"}
        try:
            response = await self._send("POST", ("partial-export",), params=whole, also_fine=404)
        except Transient as error:
            if error.status != 500:
                raise
            # An export edits Keycloak's cached copy of the realm, so one of two that run at the same time can fail.
            response = await self._send("POST", ("partial-export",), params=whole, also_fine=404)
        return None if response.status_code == 404 else dict(response.json())

    async def put(self, *parts: str, body: Any = None, **params: Any) -> None:
        """Updates a resource.

        The settings that an update of a realm leaves out keep their values, and so do a client's masked secrets.
        """
        match (*self.parts, *parts):
            case ("realms", _):
                body = updates.for_realm(body, await self.get(*parts))
            case ("realms", _, "clients", _):
                body = updates.for_client(body)
        await self._send("PUT", parts, body, params)

    async def delete(self, *parts: str, body: Any = None, **params: Any) -> None:
        await self._send("DELETE", parts, body, params, also_fine=404)

    async def _send(
        self,
        method: str,
        parts: tuple[str, ...],
        body: Any = None,
        params: Json | None = None,
        also_fine: int = 0,
    ) -> httpx.Response:
        prefix = ("realms", *self._now_named, *self.parts[2:]) if self._now_named else self.parts
        path = "/".join(quote(part, safe="") for part in ("admin", *prefix, *parts))
        inner = (*self.parts, *parts)[2:]
        read, send = Read(inner, f"{path}?{params or {}}"), partial(self.admin.send, method, path, body, params or {})
        if method == "GET":
            response = await self._cache.get(read, send)
        elif method == "DELETE":
            self._cache.clear()
            response = await send()
        else:
            self._cache.invalidate(inner)
            response = await send()
            if method == "PUT" and response.status_code == 200:  # The reply is the resource as it was stored.
                self._cache.put(read, response)
        if response.is_success or response.status_code == also_fine:
            return response
        raise _refusal(method, path, response)


def _created_id(response: httpx.Response) -> str | None:
    return str(response.headers.get("location", "")).rpartition("/")[2] or None


def _refusal(method: str, path: str, response: httpx.Response) -> StepError:
    status = response.status_code
    try:
        reply = response.json()
        said = reply.get("errorMessage") or reply.get("error") or response.reason_phrase
        if status < 500 and "server log" not in reply.get("error_description", "server log"):
            said = f"{said}: {reply['error_description']}"
    except (ValueError, AttributeError):
        said = response.reason_phrase
    cause = f"Keycloak answered {status}: {str(said).rstrip('.')}."
    if status == 404 and "Realm not found" in cause:
        cause = f"Keycloak has no realm named {unquote(path.split('/')[2])}."
    detail = f"{method} /{path}\n{status} {response.text}"
    remedy = "Look in Keycloak's log, then retry."
    if status >= 500 or status in (408, 409, 429) or "Database operation failed" in cause:
        error: StepError = Transient(cause, remedy, detail)
    else:
        error = Permanent(cause, _REMEDIES.get(status, remedy), detail)
    error.status = status
    return error
