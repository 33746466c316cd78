"""200 tenants into one Keycloak through the service account, then a restart of it, and one more."""

import os
import signal
import time
from collections import Counter
from typing import Any

from benchmarks.recording import recording
from benchmarks.rig import own_lab, whole_stack
from tests.support.lab import Lab
from tests.support.waiting import until

TENANTS = 200


def measure() -> dict[str, Any]:
    with whole_stack() as stack, own_lab(stack) as lab:
        lab.api.provision()
        first = _requests_of_one(lab)
        began, rows = (
            time.monotonic(),
            [f"scale-{n},Company {n},Owner,owner{n}@example.com" for n in range(TENANTS - 3)],
        )
        lab.api.post(
            "/api/tenants/import", content="\n".join(["subdomain,company,owner,email", *rows])
        ).raise_for_status()
        while lab.sql("SELECT FROM batches WHERE finished_at IS NULL") or lab.sql(
            "SELECT FROM runs WHERE due_at IS NOT NULL"
        ):
            time.sleep(2)
        each = (time.monotonic() - began) / len(rows)
        last = _requests_of_one(lab)
        statuses = Counter(row["status"] for row in lab.sql("SELECT status FROM runs WHERE parent_id IS NULL"))
        errors = lab.sql("SELECT error ->> 'cause' AS cause FROM attempts WHERE error IS NOT NULL")

        pid = stack.about["pids"]["keycloak"]
        os.kill(pid, signal.SIGTERM)
        until(lambda: stack.about["pids"]["keycloak"] != pid)
        began = time.monotonic()
        lab.api.provision()
    return {
        "runs": statuses,
        "errors": Counter(row["cause"] for row in errors),
        "keycloak_requests_of_tenant_2_and_200": [first, last],
        "seconds_a_tenant": round(each, 1),
        "seconds_from_restart_to_next_tenant": round(time.monotonic() - began),
    }


def _requests_of_one(lab: Lab) -> int:
    with recording() as calls:
        tenant = lab.api.provision()
    ours = (tenant["subdomain"], "business-owners")
    paths = [call.arguments[2] for call in calls if call.kind == "keycloak"]
    return sum(path == "admin/realms" or any(f"/{name}" in path for name in ours) for path in paths)
