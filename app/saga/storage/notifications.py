"""Listens for PostgreSQL's notifications that runs have changed."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from app.database.connect import UNREACHABLE, connection
from app.saga.storage.run_store import CHANNEL

CHECK_EVERY = 2


async def changes(database_url: str) -> AsyncIterator[str]:
    """Yields the id of each top-level run that changes, or "" where anything may have. It reconnects."""
    heard: asyncio.Queue[str] = asyncio.Queue()
    while True:
        with suppress(*UNREACHABLE):
            async with connection(database_url, application_name="tenantry-listener") as listener:
                await listener.add_listener(CHANNEL, lambda *notification: heard.put_nowait(notification[-1]))
                yield ""
                while True:
                    try:
                        async with asyncio.timeout(CHECK_EVERY):
                            changed = await heard.get()
                    except TimeoutError:
                        await listener.execute("SELECT 1", timeout=5)
                    else:
                        yield changed
        await asyncio.sleep(1)
