"""One real tenant, and a check of it, against the same service account creating an empty realm."""

import json
import statistics
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from app.cells import MAIN
from app.keycloak.admin import Admin
from benchmarks.rig import order_many, until_idle, whole_stack
from tests.support.background import do, sql
from tests.support.client import Client, unique
from tests.support.stack import Stack

NEW_STACK = 11  # rounds with the first tenants
WARMING = 34
ROUNDS = 15
POLL_EVERY = 0.1

_ATTEMPTS = """
SELECT a.step, extract(epoch FROM a.finished_at - a.started_at)::float AS seconds, calls
FROM attempts a JOIN runs r ON r.id = run_id WHERE subject = $1 AND parent_id IS NULL
"""


@dataclass(frozen=True)
class Round:
    empty_realm: float
    tenant: float
    check: float
    requests: int
    steps: Counter[str]


def measure() -> dict[str, Any]:
    with whole_stack() as stack:
        api, url, keycloak = stack.client, stack.env["TENANTRY_DATABASE_URL"], service_account(stack)
        polled = [one_round(api, url, {MAIN: keycloak}, is_polled=True) for _ in range(NEW_STACK)]
        order_many(api, [unique() for _ in range(WARMING)])
        until_idle(url)
        warm = [one_round(api, url, {MAIN: keycloak}) for _ in range(ROUNDS)]
        do(keycloak.close())
    return {"new_stack": figures_of(polled), "warm": figures_of(warm)}


def service_account(stack: Stack) -> Admin:
    url, client, secret = (stack.env[f"TENANTRY_KEYCLOAK_{name}"] for name in ("URL", "CLIENT_ID", "CLIENT_SECRET"))
    return Admin(url, client_id=client, client_secret_key=secret)


def figures_of(rounds: list[Round]) -> dict[str, Any]:
    empty, tenant, check = (median(rounds, name) for name in ("empty_realm", "tenant", "check"))
    print(f"an empty realm {empty:.2f} s, a tenant {tenant:.2f} s, its check {check:.3f} s")
    print(longest_steps(rounds))
    ratios = {"tenant_ratio": round(tenant / empty, 2), "check_ratio": round(check / empty, 2)}
    return ratios | {"requests_to_keycloak": median(rounds, "requests")}


def one_round(api: Client, url: str, keycloaks: Mapping[str, Admin], is_polled: bool = False) -> Round:
    """A tenant is timed until its run's last commit, or else until a program that polls the API sees that."""
    began = time.time()
    tenant = api.order()
    while is_polled and api.tenant(tenant)["status"] not in ("completed", "failed"):
        time.sleep(POLL_EVERY)
    seen = time.time()
    until_idle(url)
    [run] = sql(url, "SELECT finished_at FROM runs WHERE id::text = $1 AND status = 'completed'", tenant["run_id"])
    seconds = (seen if is_polled else run["finished_at"].timestamp()) - began
    attempts = sql(url, _ATTEMPTS, tenant["subdomain"])
    calls = [call for each in attempts for call in json.loads(each["calls"] or "[]") if " /admin/" in call["request"]]

    checking = time.perf_counter()
    assert api.drift(tenant) == []
    check = time.perf_counter() - checking
    steps = Counter({each["step"]: each["seconds"] for each in attempts})
    return Round(_seconds_for_an_empty_realm(keycloaks[tenant["cell"]]), seconds, check, len(calls), steps)


def _seconds_for_an_empty_realm(keycloak: Admin) -> float:
    name, began = unique(), time.perf_counter()
    do(keycloak.root.add("realms", body={"realm": name, "enabled": True}))
    seconds = time.perf_counter() - began
    do(keycloak.realm(name).delete())
    return seconds


def median(rounds: list[Round], name: str) -> float:
    return statistics.median(getattr(each, name) for each in rounds)


def longest_steps(rounds: list[Round]) -> str:
    medians = Counter({step: statistics.median(each.steps[step] for each in rounds) for step in rounds[0].steps})
    return ", ".join(f"{step} {seconds:.2f} s" for step, seconds in medians.most_common(6))
