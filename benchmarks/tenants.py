"""Real tenants: one against the time inside its requests, and twenty against a bare replay of those requests."""

import asyncio
import statistics
import time
from collections import Counter
from typing import Any
from uuid import uuid4

import httpx

from benchmarks.recording import Call, recording, seconds_inside
from benchmarks.replay import Replay
from benchmarks.rig import own_lab, whole_stack
from tests.support.background import spawn
from tests.support.lab import Lab

AT_ONCE = 20


def measure() -> dict[str, Any]:
    with whole_stack() as stack, own_lab(stack) as lab:
        _provision(lab, 12)  # to warm Keycloak
        singles = [_one(lab) for _ in range(5)]
        took, inside, name, calls = sorted(singles, key=lambda single: single[0] / single[1])[2]
        kinds = Counter(call.kind for call in calls)
        print(f"one tenant: {took:.2f} s, {inside:.2f} s of it in requests; {kinds['keycloak']} to Keycloak")
        bare, ours = {}, []
        for concurrency in (2, 4, 20):
            bare[concurrency] = spawn(_replay(lab, calls, name, concurrency)).result()
            if concurrency < 20:
                ours.append(_provision(lab, AT_ONCE))
    print(f"{AT_ONCE} at once: {', '.join(f'{seconds:.1f} s' for seconds in ours)}")
    print(f"bare, by concurrency: {', '.join(f'{n}: {seconds:.1f} s' for n, seconds in bare.items())}")
    return {
        "one_tenant_ratio": round(took / inside, 2),
        "twenty_ratio": round(statistics.mean(ours) / min(bare.values()), 2),
    }


def _name() -> str:
    return f"t{uuid4().hex[:10]}"


def _provision(lab: Lab, count: int, name: str = "") -> float:
    """From before the first POST until the last run's end, by the machine's clock."""
    began = time.time()
    for each in [name or _name() for _ in range(count)]:
        lab.api.order(subdomain=each, owner_email=f"{each}@example.com")
    query = "SELECT bool_and(status = 'completed') AS done, max(finished_at) AS at FROM runs"
    while True:
        time.sleep(3 if count == 1 else 0.5)  # seldom, so that looking is not part of what is measured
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
