"""migrate-tenant with 2,000 users against 200."""

import time
from typing import Any

from benchmarks.rig import whole_stack
from examples.legacy_database import build
from tests.support.background import do
from tests.support.stack import Stack

DECISIONS = {"2": {"email": None}, "4": {"email": None}, "5": {"name": "Five"}}


def measure() -> dict[str, Any]:
    with whole_stack() as stack:
        _migrate(stack, "warm", 300)
        before, large, after = (_migrate(stack, *each) for each in (("a", 200), ("b", 2000), ("c", 200)))
    small = (before + after) / 2
    return {"seconds_200": round(small, 1), "seconds_2000": round(large, 1), "ratio": round(large / small, 1)}


def _migrate(stack: Stack, name: str, users: int) -> float:
    do(build(stack.env["TENANTRY_DATABASE_URL"], f"legacy_{name}", users))
    wish = {"subdomain": f"legacy-{name}", "database": f"legacy_{name}", "decisions": DECISIONS}
    began = time.perf_counter()
    stack.client.reaches(stack.client.post("/api/tenants/migrate", json=wish).raise_for_status().json(), "completed")
    return time.perf_counter() - began
