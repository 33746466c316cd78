"""Shows that a slow start is moving."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from time import monotonic


def say(text: str = "", end: str = "\n") -> None:
    with suppress(OSError):  # a closed terminal must not keep us from stopping the children
        print(text, end=end, flush=True)


@asynccontextmanager
async def doing(what: str) -> AsyncIterator[None]:
    async def dots() -> None:
        while True:
            say(".", end="")
            await asyncio.sleep(2)

    say(f"{what} ", end="")
    began, ticking = monotonic(), asyncio.create_task(dots())
    try:
        yield
        say(f" {monotonic() - began:.1f} s", end="")
    finally:
        ticking.cancel()
        say()
