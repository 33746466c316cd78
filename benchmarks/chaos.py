"""Thirty tenants while workers and servers are killed at random, then an audit of the real systems."""

import os
import random
import signal
import threading
import time
from collections import Counter
from typing import Any

import httpx

from app.local.ports import answers
from benchmarks.rig import whole_stack
from tests.support.background import do
from tests.support.client import an_order
from tests.support.stack import Stack
from tests.support.waiting import until
from tests.support.world import OWNERS, World

TENANTS = 30
UNDONE = 6  # of them, at a random moment
KILLS = ["worker"] * 8 + ["redis", "postgres", "keycloak"] * 2


def measure() -> dict[str, Any]:
    dice = random.Random(int(os.environ.get("SEED", "1")))
    with whole_stack() as stack:
        world, began = World(stack.about), time.monotonic()
        model = world.shape_of(stack.client.provision())
        orders = [an_order(subdomain=f"chaos-{number:02}") for number in range(TENANTS)]
        victims = dice.sample(KILLS, len(KILLS))
        undone: set[str] = set()
        for turn, victim in enumerate(victims):
            for order in orders[turn :: len(victims)]:
                tenant = _insist(stack, "/api/tenants", order).json()
                if orders.index(order) % (TENANTS // UNDONE) == 0:
                    threading.Timer(dice.uniform(0.5, 4), _undo, [stack, tenant, undone]).start()
            time.sleep(dice.uniform(1, 5))
            _kill(stack, victim)
        until(lambda: all(_at_rest(stack, order) for order in orders), within=900)
        findings = _audit(stack, world, orders, undone, model)
        endings = world.sql("SELECT ending, count(*) FROM attempts GROUP BY 1", database="tenantry")
    for kind, names in findings.items():
        print(f"{kind}: {', '.join(names) or 'none'}")
    if any(names for kind, names in findings.items() if kind != "mail_sent_twice"):
        raise SystemExit("The audit failed.")
    return {
        "tenants": TENANTS,
        "compensated": len(undone),
        "kills": Counter(victims),
        "attempts": {row["ending"]: row["count"] for row in endings},
        "seconds": round(time.monotonic() - began),
    } | {kind: len(names) for kind, names in findings.items()}


def _kill(stack: Stack, name: str) -> None:
    pid = stack.about["pids"][name]
    print(f"kill -9 {name}", flush=True)
    os.kill(pid, signal.SIGKILL)
    until(lambda: stack.about["pids"][name] != pid)
    if name == "keycloak":  # or the rest of the run would only ever find it down
        realm = f"{stack.env['TENANTRY_KEYCLOAK_URL']}/realms/master"
        until(lambda: do(answers(realm)), within=300)


def _insist(stack: Stack, path: str, body: dict[str, str]) -> httpx.Response:
    return until(lambda: (reply := stack.client.post(path, json=body)).status_code < 500 and reply)


def _undo(stack: Stack, tenant: dict[str, str], undone: set[str]) -> None:
    if _insist(stack, f"/api/runs/{tenant['run_id']}/compensate", {}).is_success:
        undone.add(tenant["subdomain"])


def _at_rest(stack: Stack, order: dict[str, str]) -> bool:
    status = stack.client.get(f"/api/tenants/{order['subdomain']}").json().get("status")
    return status in ("completed", "compensated", "failed", "compensation_failed")


def _audit(
    stack: Stack, world: World, orders: list[dict[str, str]], undone: set[str], model: Any
) -> dict[str, list[str]]:
    tenants = {order["subdomain"]: stack.client.tenant(order) for order in orders}
    kept = {name: tenant for name, tenant in tenants.items() if name not in undone}
    invoices = world.sql("SELECT subdomain FROM invoices JOIN tenants t ON t.id = tenant_id", database="tenantry")
    found = [
        *(realm["realm"] for realm in world.get("", briefRepresentation=True)),
        *(client["clientId"].removesuffix("-broker") for client in world.get(OWNERS, "clients")),
        *(group["name"] for group in world.get(OWNERS, "groups")),
        *(row["name"] for row in world.sql("SELECT translate(substr(datname, 5), '_', '-') AS name FROM pg_database")),
        *(row["name"] for row in world.sql("SELECT translate(substr(rolname, 5), '_', '-') AS name FROM pg_roles")),
        *(name for name, tenant in tenants.items() if world.user(OWNERS, tenant["owner_email"])),
    ]
    counts = Counter(name for name in found if name.startswith("chaos-"))
    stuck = [name for name, t in tenants.items() if t["status"] != ("completed" if name in kept else "compensated")]
    lost = [name for name, t in kept.items() if counts[name] < 6 or len(world.mail_to(t["owner_email"])) < 2]
    return {
        "stuck": stuck,
        "lost": lost,
        "doubled": [name for name, times in Counter(row["subdomain"] for row in invoices).items() if times > 1],
        "unlike_a_clean_run": [n for n, t in kept.items() if n not in stuck + lost and world.shape_of(t) != model],
        "orphaned": [name for name in counts if name not in kept],
        "mail_sent_twice": [name for name, tenant in kept.items() if len(world.mail_to(tenant["owner_email"])) > 2],
    }
