"""The CPU time of a read of the catalog without secrets, against that of `/readyz`."""

from statistics import median
from typing import Any

import psutil

from benchmarks.rig import order_many, until_idle, whole_stack
from tests.support.stack import Stack

TENANTS, REQUESTS, ROUNDS = 3, 500, 7


def measure() -> dict[str, Any]:
    with whole_stack() as stack:
        names = [f"tenant-{number}" for number in range(TENANTS)]
        order_many(stack.client, names)
        until_idle(stack.env["TENANTRY_DATABASE_URL"])
        paths = {
            "readyz": ["/readyz"],
            "catalog": [f"/api/tenants/{name}/connection?secrets=false" for name in names],
        }
        rounds = [{name: _milliseconds(stack, each) for name, each in paths.items()} for _ in range(ROUNDS)]
    medians = {name: median(each[name] for each in rounds) for name in paths}
    figures = {f"{name}_ms": round(each, 2) for name, each in medians.items()}
    return figures | {"ratio": round(medians["catalog"] / medians["readyz"], 2)}


def _milliseconds(stack: Stack, paths: list[str]) -> float:
    """Returns the CPU time for one request, in the console and in PostgreSQL together."""
    pids = stack.about["pids"]
    processes = [psutil.Process(pids["web"]), *psutil.Process(pids["postgres"]).children()]
    before = _seconds_of(processes)
    for number in range(REQUESTS):
        stack.client.get(paths[number % len(paths)]).raise_for_status()
    return sum(seconds - before[pid] for pid, seconds in _seconds_of(processes).items()) / REQUESTS * 1000


def _seconds_of(processes: list[psutil.Process]) -> dict[int, float]:
    return {each.pid: sum(each.cpu_times()[:2]) for each in processes if each.is_running()}
