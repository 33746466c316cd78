"""Calls to the company's own services, and only to those."""

import codecs
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cached_property
from http.cookiejar import DefaultCookiePolicy
from typing import Any
from urllib.parse import urljoin

import httpx

from app.saga import calls
from app.saga.errors import Invalid, Permanent, Transient
from app.saga.storage.json_limits import storable
from app.wording import trouble_with

LARGEST_REPLY = 1_000_000


@dataclass(frozen=True)
class Reply:
    """The response to an HTTP call."""

    status: int
    body: Any  # parsed, if it is JSON
    retry_after: float | None
    location: str | None = None  # absolute

    @property
    def is_success(self) -> bool:
        return 200 <= self.status < 300 or self.status == 303  # “see other” follows a request that has been carried out


@dataclass(frozen=True)
class Caller:
    """An HTTP client that calls only the allowed hosts."""

    allowed_hosts: Sequence[str]  # each `host` or `host:port`
    secrets: Mapping[str, str] = field(repr=False)

    def why_not(self, url: str) -> str | None:
        try:
            address = httpx.URL(url)
        except httpx.InvalidURL as error:
            return f"Is not an address: {error}"
        if address.scheme not in ("http", "https") or address.userinfo:
            return "Must begin with http:// or https://, and hold no user name or password."
        port = address.port or {"http": 80, "https": 443}[address.scheme]
        if not {address.host, f"{address.host}:{port}"} & set(self.allowed_hosts):
            return f"The host {address.host} is not in TENANTRY_HTTP_ALLOWED_HOSTS."
        return None

    async def call(self, method: str, url: str, headers: Mapping[str, str], body: Any) -> Reply:
        """Sends a request.

        It follows no redirect, which could lead to a host that is not allowed. The step limits the time.
        """
        if reason := self.why_not(url):
            raise Permanent(reason, "Change the setting or the definition.", clean=True)
        with calls.call("http", f"{method} {url}") as call:
            reply = await self._exchange(method, url, {**calls.trace_headers(call), **headers}, body)
            said = reply.body if isinstance(reply.body, str) else json.dumps(reply.body, ensure_ascii=False)
            call.end(reply.status, "" if reply.is_success else said or "The reply was empty.")
        return reply

    async def _exchange(self, method: str, url: str, headers: Mapping[str, str], body: Any) -> Reply:
        host, received = httpx.URL(url).netloc.decode(), b""
        try:
            async with self._client.stream(method, url, headers=headers, json=body) as response:
                async for chunk in response.aiter_bytes():
                    received += chunk
                    if len(received) > LARGEST_REPLY:
                        raise Permanent(
                            f"The reply of {host} is larger than 1 MB.",
                            "Change that service so that its reply is smaller.",
                        )
        except httpx.LocalProtocolError:  # its text would quote the header, which may hold a secret
            raise Permanent(
                "A header’s value cannot be sent.",
                "Check the values that the header’s placeholders are given.",
                clean=True,
            ) from None
        except httpx.HTTPError as error:
            unsent = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
            raise Transient(
                trouble_with(host, error) if unsent else f"{host} did not answer.",
                "Check that it is running.",
                repr(error),
                clean=unsent,
            ) from error
        body, said = self._read(received, response.charset_encoding), response.headers
        location = urljoin(url, said["location"]) if "location" in said else None
        return Reply(response.status_code, body, _seconds(said.get("retry-after", "")), location)

    async def close(self) -> None:
        if "_client" in vars(self):
            await self._client.aclose()

    @cached_property
    def _client(self) -> httpx.AsyncClient:
        client = httpx.AsyncClient(timeout=httpx.Timeout(None, connect=10))
        client.cookies.jar.set_policy(DefaultCookiePolicy(allowed_domains=[]))  # or one run would get another's
        return client

    def _read(self, received: bytes, charset: str | None) -> Any:
        encoding: str = json.detect_encoding(received)  # by its byte-order mark, or its zeros
        if encoding == "utf-8" and (charset or "").lower().startswith(("iso-8859-", "windows-125")):
            with suppress(LookupError):
                encoding = codecs.lookup(charset or "").name
        text = received.decode(encoding, errors="replace").replace("\0", "")
        for secret in self.secrets.values():  # a service may echo it, and the reply is stored
            text = text.replace(secret, "[secret]")
        with suppress(ValueError, RecursionError, Invalid):
            return storable({"reply": json.loads(text)})["reply"]
        return text


def _seconds(retry_after: str) -> float | None:
    if retry_after.isascii() and retry_after.isdecimal():
        return float(retry_after[:9])
    with suppress(ValueError, TypeError):
        return (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds()
    return None
