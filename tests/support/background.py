"""An event loop in a thread, so that tests stay synchronous, as Playwright's are."""

import asyncio
import threading
from functools import cache

from app.database.connect import connection


@cache
def loop():
    running = asyncio.new_event_loop()
    threading.Thread(target=running.run_forever, daemon=True).start()
    return running


def spawn(coroutine):
    return asyncio.run_coroutine_threadsafe(coroutine, loop())


def do(coroutine):
    return spawn(coroutine).result(300)


def sql(url, statement, *arguments):
    async def fetch():
        async with connection(url) as db:
            return [dict(row) for row in await db.fetch(statement, *arguments)]

    return do(fetch())
