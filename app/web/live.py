"""Live updates. One LISTEN connection serves all streams, and streams of the same page share each rendering."""

import asyncio
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from uuid import UUID

import structlog

from app.database.connect import UNREACHABLE
from app.saga.errors import NotFound
from app.saga.storage.notifications import changes

log = structlog.get_logger()

POLL = 10  # a notification is only a hint
HEARTBEAT = 10
RUN_PAUSE = 0.05  # between renderings of one run's page
LIST_PAUSE = 1  # and of a page about many


@dataclass(frozen=True)
class Rendering:
    """The rendered HTML of a page's live part."""

    html: str
    watched: frozenset[str] = frozenset()  # further ids whose changes it shows


class Feed:
    """The newest rendering of one page, for as long as anyone watches it."""

    def __init__(self, run_id: UUID | None, read: Callable[[], Awaitable[Rendering]]) -> None:
        self.topic = str(run_id) if run_id else None
        self.watched: frozenset[str] = frozenset()
        self.latest: bytes | None = None
        self.watchers: set[asyncio.Event] = set()
        self.stale = asyncio.Event()
        self._read = read

    async def keep_fresh(self) -> None:
        """Renders the page again whenever it is stale, for as long as anyone watches.

        It is never cancelled in the middle of a read, which could leak its connection.
        """
        while self.watchers:
            self.stale.clear()
            try:
                rendering = await self._read()
                message = _event("update", rendering.html)
                if rendering.watched != self.watched:  # one of the new ones may have changed during the read
                    self.watched = rendering.watched
                    self.stale.set()
            except Exception as error:
                log.warning(
                    "page not read", cause=repr(error), exc_info=not isinstance(error, (*UNREACHABLE, NotFound))
                )
                message = _event("trouble")
            if message != self.latest:
                self.latest = message
                for watcher in self.watchers:
                    watcher.set()
            await asyncio.sleep(RUN_PAUSE if self.topic else LIST_PAUSE)
            await _wait(self.stale, POLL)


class Hub:
    """Listens for database notifications, and streams updates to the pages that are open."""

    def __init__(self, database_url: str) -> None:
        self._database_url = database_url
        self._feeds: dict[Hashable, Feed] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._closing = False

    async def listen(self) -> None:
        async for changed in changes(self._database_url):
            for feed in self._feeds.values():
                if not changed or feed.topic in (None, changed) or changed in feed.watched:
                    feed.stale.set()

    def close(self) -> None:
        """Ends every stream. An open one would keep the server from stopping."""
        self._closing = True
        for feed in self._feeds.values():
            for watcher in feed.watchers:
                watcher.set()

    async def stream(
        self,
        key: Hashable,
        run_id: UUID | None,
        read: Callable[[], Awaitable[Rendering]],
        still_allowed: Callable[[], Awaitable[bool]],
    ) -> AsyncIterator[bytes]:
        news = asyncio.Event()
        feed = self._join(key, news, run_id, read)
        checked_at = monotonic()
        try:
            while not self._closing:
                fresh = await _wait(news, HEARTBEAT)
                news.clear()
                if monotonic() - checked_at >= HEARTBEAT:
                    checked_at = monotonic()
                    with suppress(*UNREACHABLE):
                        if not await asyncio.shield(asyncio.ensure_future(still_allowed())):
                            return  # the browser asks again, and is told why not
                yield feed.latest if fresh and feed.latest else _event("alive")
        finally:
            feed.watchers.discard(news)
            if not feed.watchers:
                del self._feeds[key]
                feed.stale.set()

    def _join(
        self, key: Hashable, news: asyncio.Event, run_id: UUID | None, read: Callable[[], Awaitable[Rendering]]
    ) -> Feed:
        feed = self._feeds.get(key)
        if feed is None:
            feed = self._feeds[key] = Feed(run_id, read)
            task = asyncio.create_task(feed.keep_fresh())
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
        elif feed.latest:
            news.set()
        feed.watchers.add(news)
        return feed


def _event(name: str, html: str = "") -> bytes:
    """Encodes a server-sent event, once for all watchers.

    The data is one line, which a browser parses faster than thousands.
    """
    return f"event: {name}\ndata: {json.dumps(html, ensure_ascii=False)}\n\n".encode()


async def _wait(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()
