"""The engine against DBOS, on the same PostgreSQL with fsync on, in alternating rounds."""

import asyncio
import statistics
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from app.local.postgres import Postgres
from benchmarks.empty import STEPS, bench
from benchmarks.rig import database_and_queue
from tests.support.background import do, spawn

RUNS = 200


def measure() -> dict[str, Any]:
    if find_spec("dbos") is None:
        raise SystemExit("This needs DBOS: scripts/install-peers")
    with database_and_queue() as (postgres, settings):
        do(postgres.create_database("peer"))
        return spawn(compare(postgres, settings, "DBOS", ["benchmarks.dbos_peer", postgres.url("peer")])).result()


async def compare(
    postgres: Postgres, settings: dict[str, str], name: str, module: Sequence[str], rounds: int = 7, singles: int = 31
) -> dict[str, Any]:
    """Compares the engine with a peer, which is a module and its arguments. It ends when its input is closed."""
    await postgres.create_database("ours")
    pipes: dict[str, Any] = {"stdin": asyncio.subprocess.PIPE, "stdout": asyncio.subprocess.PIPE}
    peer = await asyncio.create_subprocess_exec(sys.executable, "-m", *module, **pipes)
    assert peer.stdin and peer.stdout

    async def peers_seconds_for(runs: int) -> float:
        peer.stdin.write(b"%d\n" % runs)
        return float(await peer.stdout.readline())

    try:
        async with bench(settings | {"database_url": postgres.url("ours")}) as ours:

            async def medians(runs: int, rounds: int) -> list[float]:
                times = [(await ours.seconds_for(runs), await peers_seconds_for(runs)) for _ in range(rounds)]
                return [statistics.median(side) for side in zip(*times, strict=True)]

            await medians(50, 1)  # to warm both
            many, one = await medians(RUNS, rounds), await medians(1, singles)
    finally:
        peer.stdin.close()
        await peer.wait()
    rates = [round(RUNS * STEPS / seconds) for seconds in many]
    print(f"{RUNS} runs at once: {rates[0]} steps/s, {name} {rates[1]}")
    print(f"one run: {one[0] * 1000:.0f} ms, {name} {one[1] * 1000:.0f} ms")
    return {"throughput_ratio": round(many[1] / many[0], 2), "latency_ratio": round(one[0] / one[1], 2)}
