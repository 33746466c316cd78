"""The same work in DBOS. For each number on standard input it runs that many workflows and prints the seconds."""

import asyncio
import sys
import time

from dbos import DBOS

STEPS = 28

DBOS(config={"name": "peer", "system_database_url": sys.argv[1], "log_level": "ERROR"})


@DBOS.step()
async def empty() -> None:
    return None


@DBOS.workflow()
async def workflow() -> None:
    for _ in range(STEPS):
        await empty()


async def main() -> None:
    DBOS.launch()
    while line := await asyncio.to_thread(sys.stdin.readline):
        began = time.perf_counter()
        await asyncio.gather(*(workflow() for _ in range(int(line))))
        print(time.perf_counter() - began, flush=True)
    DBOS.destroy()


asyncio.run(main())
