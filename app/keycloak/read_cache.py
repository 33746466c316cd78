"""Caches what has been read from one realm, until a write may have changed it."""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable
from typing import NamedTuple

import httpx

_PROFILE = ("users", "profile")


class Read(NamedTuple):
    """The key of one cached reply."""

    path: tuple[str, ...]  # inside the realm
    address: str  # the whole path, with the query


class ReadCache:
    """Replies to GET requests. Several tasks that ask for the same one at once share a request."""

    def __init__(self) -> None:
        self._replies: dict[Read, httpx.Response] = {}
        self._reading: dict[Read, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def get(self, read: Read, send: Callable[[], Awaitable[httpx.Response]]) -> httpx.Response:
        async with self._reading[read]:
            if read not in self._replies:
                self._replies[read] = await send()
            return self._replies[read]

    def put(self, read: Read, reply: httpx.Response) -> None:
        self._replies[read] = reply

    def invalidate(self, written: tuple[str, ...]) -> None:
        """Drops the replies that a write to this path may change."""
        for read, reply in list(self._replies.items()):
            if _is_changed_by(written, read.path, reply):
                del self._replies[read]

    def clear(self) -> None:
        self._replies.clear()


def _is_changed_by(written: tuple[str, ...], read: tuple[str, ...], reply: httpx.Response) -> bool:
    """True if a write may change a read. As a rule, it changes its own type of resource and the realm's settings."""
    is_same_type = read[:1] == written[:1]
    match written:
        case ("users", _, "groups", *_):  # a membership is no part of the account itself
            return read[:2] == written[:2] and len(read) > 2
        case ("users", *_):  # the profile decides what accounts show, but no account changes the profile
            return is_same_type and (read != _PROFILE or written == _PROFILE)
        case ("clients", client, "default-client-scopes", _):
            return is_same_type and (client in read or client in reply.text)
    return is_same_type or not read
