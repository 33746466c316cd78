"""The 500th tenant over three cells, against the 20th."""

import time
from collections import Counter
from typing import Any

from benchmarks.rig import order_many, own_lab, until_idle, whole_stack
from benchmarks.tenants import Round, longest_steps, median, one_round
from tests.support.client import unique
from tests.support.lab import Lab

CELLS = 3
WARMING = 45  # built and deleted first, or the early tenants would meet cold servers
AROUND = 4  # so many on either side are timed too


def measure() -> dict[str, Any]:
    with whole_stack(cells=CELLS) as stack, own_lab(stack) as lab:
        for name in _fill(lab, WARMING):
            lab.api.delete({"subdomain": name})
        early = _around(lab, 20)
        began = time.monotonic()
        late = _around(lab, 500)
        errors = lab.sql("SELECT error ->> 'cause' AS cause FROM attempts WHERE error IS NOT NULL")
        return {
            "ratio": round(median(late, "tenant") / median(early, "tenant"), 2),
            "empty_realm_ratio": round(median(late, "empty_realm") / median(early, "empty_realm"), 2),
            "requests_to_keycloak": [median(early, "requests"), median(late, "requests")],
            "tenants": {cell["name"]: cell["tenants"] for cell in lab.api.get("/api/cells").json()["items"]},
            "seconds_a_tenant": round((time.monotonic() - began) / 480, 1),
            "errors": Counter(row["cause"] for row in errors),
        }


def _fill(lab: Lab, total: int) -> list[str]:
    names = [unique() for _ in range(total - len(lab.sql("SELECT FROM tenants WHERE released_at IS NULL")))]
    order_many(lab.api, names)
    until_idle(lab.settings.database_url)
    return names


def _around(lab: Lab, number: int) -> list[Round]:
    _fill(lab, number - AROUND - 1)
    keycloaks = {name: cell.keycloak for name, cell in lab.tenantry.services.cells.items()}
    rounds = [one_round(lab.api, lab.settings.database_url, keycloaks) for _ in range(2 * AROUND + 1)]
    times = ", ".join(f"{name} {median(rounds, name):.2f} s" for name in ("tenant", "empty_realm", "check"))
    print(f"around number {number}: {times}; {longest_steps(rounds)}", flush=True)
    return rounds
