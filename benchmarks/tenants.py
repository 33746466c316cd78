"""Real tenants: one against the time inside its requests, and twenty against a bare replay of those requests."""

import asyncio
import statistics
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import uuid4

import httpx
import psutil

from benchmarks.recording import Call, recording, seconds_inside
from benchmarks.replay import Replay
from benchmarks.rig import own_lab, whole_stack
from tests.support.background import spawn
from tests.support.lab import Lab

AT_ONCE = 20
CONCURRENCIES = (4, 8, 20)
ROUNDS = 4
OURS = "Tenantry"


def measure() -> dict[str, Any]:
    with whole_stack() as stack, own_lab(stack) as lab:
        _provision(lab, AT_ONCE)  # to warm Keycloak
        singles = [_one(lab) for _ in range(5)]
        took, inside, name, calls = sorted(singles, key=lambda single: single[0] / single[1])[2]
        kinds = Counter(call.kind for call in calls)
        print(f"one tenant: {took:.2f} s, {inside:.2f} s of it in requests; {kinds['keycloak']} to Keycloak")

        def bare(concurrency: int) -> float:
            return spawn(_replay(lab, calls, name, concurrency)).result()

        sides = {f"bare, {n} at a time": partial(bare, n) for n in CONCURRENCIES}
        means = _in_turns(sides | {OURS: partial(_provision, lab, AT_ONCE)})
    ours = means.pop(OURS)
    return {"one_tenant_ratio": round(took / inside, 2), "twenty_ratio": round(ours / min(means.values()), 2)}


def _in_turns(sides: dict[str, Callable[[], float]]) -> dict[str, float]:
    """Each side's mean seconds. Keycloak goes on warming for minutes, so every other round is taken backwards."""
    seconds: dict[str, list[float]] = {name: [] for name in sides}
    cpu: dict[str, Counter[str]] = {name: Counter() for name in sides}
    for number in range(ROUNDS):
        for name in reversed(sides) if number % 2 else sides:
            cpu[name].subtract(_cpu_by_program())
            seconds[name].append(sides[name]())
            cpu[name].update(_cpu_by_program())
    for name in sides:
        spent = ", ".join(f"{program} {total / ROUNDS:.1f}" for program, total in cpu[name].most_common(3))
        print(f"{name}: {', '.join(f'{each:.1f}' for each in seconds[name])} s; CPU seconds a round: {spent}")
    return {name: statistics.mean(each) for name, each in seconds.items()}


def _cpu_by_program() -> Counter[str]:
    """Of this process and the servers under it, with their children that have ended."""
    spent: Counter[str] = Counter()
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            spent[process.name()] += sum(process.cpu_times()[:4])
    return spent


def _name() -> str:
    return f"t{uuid4().hex[:10]}"


def _provision(lab: Lab, count: int, name: str = "") -> float:
    """From before the first POST until the last run's end, by the machine's clock."""
    began = time.time()
    for each in [name or _name() for _ in range(count)]:
        lab.api.order(subdomain=each, owner_email=f"{each}@example.com")
    query = "SELECT bool_and(status = 'completed') AS done, max(finished_at) AS at FROM runs"
    while True:
        time.sleep(3)  # seldom, so that looking is not part of what is measured
        if (found := lab.sql(query)[0])["done"]:
            return found["at"].timestamp() - began


def _one(lab: Lab) -> tuple[float, float, str, list[Call]]:
    name = _name()
    with recording() as calls:
        began = time.perf_counter()
        took = _provision(lab, 1, name)
    during = [call for call in calls if call.began < began + took]
    return took, seconds_inside(during), name, during


async def _replay(lab: Lab, calls: list[Call], recorded: str, concurrency: int) -> float:
    services, turns = lab.tenantry.services, asyncio.Semaphore(concurrency)
    async with httpx.AsyncClient(base_url=f"{services.keycloak.url}/", timeout=120) as http:
        replay = Replay(calls, recorded, http, services.mailer.port)

        async def one() -> None:
            async with turns:
                await replay.as_tenant(_name())

        async def keep_signed_in() -> None:
            while True:
                await services.keycloak.probe()
                http.headers.update(services.keycloak._connection.headers)
                signed_in.set()
                await asyncio.sleep(30)

        signed_in = asyncio.Event()
        signing_in = asyncio.create_task(keep_signed_in())
        await signed_in.wait()
        began = time.perf_counter()
        await asyncio.gather(*(one() for _ in range(AT_ONCE)))
        signing_in.cancel()
        return time.perf_counter() - began
