"""Background tasks."""

import asyncio
from collections.abc import Collection
from typing import Any


async def cancel_all(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Cancels the tasks until they have ended, since redis-py and the brokers' clients can swallow a cancellation.

    A cancellation of the caller is held back until then, so that no task is left running.
    """
    cancellation = None
    while running := [task for task in tasks if task.cancel()]:
        try:
            await asyncio.wait(running, timeout=1)
        except asyncio.CancelledError as error:
            cancellation = error
    if cancellation:
        raise cancellation
