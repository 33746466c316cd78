"""One real tenant, and a check of it, against the same service account creating an empty realm."""

import json
import statistics
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

from benchmarks.rig import order_many, own_lab, until_idle, whole_stack
from tests.support.background import do
from tests.support.client import unique
from tests.support.lab import Lab

WARMING = 40
ROUNDS = 15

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
    with whole_stack() as stack, own_lab(stack) as lab:
        order_many(lab.api, [unique() for _ in range(WARMING)])
        until_idle(lab.settings.database_url)
        rounds = [one_round(lab) for _ in range(ROUNDS + 5)][5:]
    empty, tenant, check = (median(rounds, name) for name in ("empty_realm", "tenant", "check"))
    print(f"an empty realm {empty:.2f} s, a tenant {tenant:.2f} s, its check {check:.3f} s")
    print(longest_steps(rounds))
    ratios = {"tenant_ratio": round(tenant / empty, 2), "check_ratio": round(check / empty, 2)}
    return ratios | {"requests_to_keycloak": max(each.requests for each in rounds)}


def one_round(lab: Lab) -> Round:
    began = time.time()
    tenant = lab.api.order()
    until_idle(lab.settings.database_url)
    [run] = lab.sql("SELECT finished_at FROM runs WHERE id::text = $1 AND status = 'completed'", tenant["run_id"])
    attempts = lab.sql(_ATTEMPTS, tenant["subdomain"])
    calls = [call for each in attempts for call in json.loads(each["calls"] or "[]") if call["system"] == "keycloak"]

    checking = time.perf_counter()
    assert lab.api.drift(tenant) == []
    keycloak, name = lab.tenantry.services.in_cell(tenant["cell"]).keycloak, unique()
    creating = time.perf_counter()
    do(keycloak.root.add("realms", body={"realm": name, "enabled": True}))
    created = time.perf_counter()
    do(keycloak.realm(name).delete())
    steps = Counter({each["step"]: each["seconds"] for each in attempts})
    return Round(created - creating, run["finished_at"].timestamp() - began, creating - checking, len(calls), steps)


def median(rounds: list[Round], name: str) -> float:
    return statistics.median(getattr(each, name) for each in rounds)


def longest_steps(rounds: list[Round]) -> str:
    medians = Counter({step: statistics.median(each.steps[step] for each in rounds) for step in rounds[0].steps})
    return ", ".join(f"{step} {seconds:.2f} s" for step, seconds in medians.most_common(6))
