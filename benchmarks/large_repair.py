"""A repair that adds 300 clients and 2,000 roles and groups, against creating a tenant that has them from the start."""

import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from app.access.roles import Role
from benchmarks.rig import own_lab, until_idle, whole_stack
from tests.support.lab import Lab
from tests.support.products import Product
from tests.support.stack import Stack

CLIENTS, ROLES, GROUPS = 300, 1000, 1000

Json = dict[str, Any]


def large_realm(description: str) -> Json:
    """Each client has one of the roles, each group is given one, and nine groups in ten are subgroups."""
    names = [f"client-{number}" for number in range(CLIENTS)]
    roles = [{"name": f"role-{number}", "description": description} for number in range(ROLES)]

    def group(number: int) -> Json:
        role = [roles[number % ROLES]["name"]]
        given = {"clientRoles": {names[number]: role}} if number < CLIENTS else {"realmRoles": role}
        return {"name": f"group-{number}", "description": description} | given

    return {
        "clients": [
            {"clientId": name, "description": description, "redirectUris": [f"https://{name}.example/*"]}
            for name in names
        ],
        "roles": {"client": {name: [roles[number]] for number, name in enumerate(names)}, "realm": roles[CLIENTS:]},
        "groups": [
            group(top) | {"subGroups": [group(top + below) for below in range(1, 10)]} for top in range(0, GROUPS, 10)
        ],
    }


def measure() -> Json:
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder, whole_stack() as stack:
        product = Product(Path(folder), '[realm]\ntemplate = "realm.json"')
        with _deployed(stack, product, {}) as lab:
            tenant = lab.api.provision()
        with _deployed(stack, product, large_realm("First")) as lab:
            adding = _repair(lab, tenant, "adding")
            began = time.time()
            created = lab.api.order()
            creating = _seconds_until_completed(lab, created["run_id"], began)
            print(f"creating: {creating:.1f} s, load {os.getloadavg()[0]:.1f}", flush=True)
            lab.api.delete(created)
        with _deployed(stack, product, large_realm("Second")) as lab:
            updating = _repair(lab, tenant, "updating")
        with _deployed(stack, product, {}) as lab:
            removing = _repair(lab, tenant, "removing")
    repairs = {"ratio": adding, "updating_ratio": updating, "removing_ratio": removing}
    return {name: round(seconds / creating, 2) for name, seconds in repairs.items()}


@contextmanager
def _deployed(stack: Stack, product: Product, realm: Json) -> Iterator[Lab]:
    with own_lab(stack, {"TENANTRY_BLUEPRINT": str(product.write("realm.json", realm).path)}) as lab:
        yield lab


def _repair(lab: Lab, tenant: Json, name: str) -> float:
    """Returns the seconds from before the POST, which makes the plan, until the run's end."""
    browser = lab.browser(Role.ADMIN)
    check, differences = _timed(lambda: lab.api.drift(tenant))
    drift_page, _ = _timed(lambda: browser.get(f"/tenants/{tenant['subdomain']}/drift").raise_for_status())
    began = time.time()
    run = lab.api.start(tenant, "repair")
    seconds = _seconds_until_completed(lab, run["id"], began)
    assert lab.api.drift(tenant) == []
    run_page, _ = _timed(lambda: browser.get(f"/runs/{run['id']}").raise_for_status())
    step_page, _ = _timed(lambda: browser.get(f"/runs/{run['id']}/steps/ApplyRealmFile").raise_for_status())
    print(
        f"{name}: {len(differences)} changes in {seconds:.1f} s, load {os.getloadavg()[0]:.1f}; "
        f"the check {check:.1f} s, the drift page {drift_page:.1f} s, "
        f"the run's page {run_page:.1f} s, the step's page {step_page:.1f} s",
        flush=True,
    )
    return seconds


def _seconds_until_completed(lab: Lab, run_id: str, began: float) -> float:
    until_idle(lab.settings.database_url)
    [run] = lab.sql("SELECT status, finished_at FROM runs WHERE id::text = $1", run_id)
    assert run["status"] == "completed", lab.api.run(run_id)["error"]
    return float(run["finished_at"].timestamp() - began)


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result
