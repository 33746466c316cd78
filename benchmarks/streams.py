"""From a step's commit to the change in Chromium's page, with 200 other streams open on the same console."""

import asyncio
import shutil
import time
from datetime import datetime
from typing import Any

import httpx
import psutil
from playwright.sync_api import sync_playwright

from benchmarks.rig import percentile, whole_stack
from tests.support.background import spawn
from tests.support.stack import Stack
from tests.support.waiting import until

STREAMS = 200
TENANTS = 4

_NOTE_ARRIVALS = """window.arrived = {};
new MutationObserver(() => {
    for (const row of document.querySelectorAll(".step.succeeded")) window.arrived[row.id] ??= Date.now();
}).observe(document.getElementById("live"), {subtree: true, attributes: true, childList: true})"""


def measure() -> dict[str, Any]:
    with whole_stack() as stack, sync_playwright() as playwright:
        for _ in range(2):
            stack.client.provision()  # Keycloak's first realms keep both cores busy
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(reduced_motion="reduce")
        page.goto(stack.login_link())
        cookies = {cookie["name"]: cookie["value"] for cookie in page.context.cookies()}
        idle = [f"/runs/{stack.client.order(payment='online')['run_id']}" for _ in range(60)]
        delays, connections = {}, {}
        for streams in (0, STREAMS):
            delays[streams] = []
            for _ in range(TENANTS):
                tenant = stack.client.reaches(stack.client.order(payment="online"), "waiting")
                path = f"/runs/{tenant['id']}"
                # Half watch the run that moves; the rest other runs, the lists and the overview.
                paths = ([path] * 100 + idle + ["/", "/tenants", "/runs", "/failures"] * 10)[:streams]
                delays[streams] += _follow(stack, page, path, paths, cookies)
            connections[streams] = _connections(stack)
    quiet, busy = (percentile(delays[streams], 0.95) for streams in (0, STREAMS))
    return {
        "p95_ms": round(busy),
        "p95_ms_with_no_other_stream": round(quiet),
        "ratio": round(busy / quiet, 2),
        "steps_timed": len(delays[STREAMS]),
        "database_connections": connections,
    }


def _follow(stack: Stack, page: Any, path: str, others: list[str], cookies: dict[str, str]) -> list[float]:
    opened: list[str] = []
    watching = spawn(_watch(stack.about["console_url"], others, cookies, opened))
    until(lambda: len(opened) == len(others))
    with page.expect_response(lambda response: "event-stream" in response.headers.get("content-type", "")):
        page.goto(stack.about["console_url"] + path)
    page.evaluate(_NOTE_ARRIVALS)
    began = time.time() * 1000
    stack.client.post(f"/api{path}/signals/payment")
    page.wait_for_selector("#situation.good")
    arrived = page.evaluate("window.arrived")
    watching.cancel()
    run = stack.client.get(f"/api{path}").json()
    ended = {
        f"step-{run['id']}-{step['name']}": datetime.fromisoformat(step["attempts"][-1]["finished_at"]).timestamp()
        * 1000
        for step in run["steps"]
    }
    return [arrived[row] - at for row, at in ended.items() if at > began and row in arrived]


async def _watch(url: str, paths: list[str], cookies: dict[str, str], opened: list[str]) -> None:
    """Bare sockets, so that these watchers take little of the two cores."""
    address = httpx.URL(url)
    cookie = "; ".join(f"{name}={value}" for name, value in cookies.items())

    async def watch(path: str) -> None:
        reader, writer = await asyncio.open_connection(address.host, address.port, limit=1 << 20)
        try:
            writer.write(
                f"GET {path} HTTP/1.1\r\nhost: x\r\naccept: text/event-stream\r\ncookie: {cookie}\r\n\r\n".encode()
            )
            await reader.readuntil(b"event: update")
            opened.append(path)
            while await reader.read(1 << 20):
                pass
        finally:
            writer.close()

    await asyncio.gather(*map(watch, paths))


def _connections(stack: Stack) -> int:
    """Those of the console's process."""
    port = httpx.URL(stack.env["TENANTRY_DATABASE_URL"]).port
    sockets = psutil.Process(stack.about["pids"]["web"]).net_connections()
    return sum(1 for each in sockets if each.raddr and each.raddr.port == port)
