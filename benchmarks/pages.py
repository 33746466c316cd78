"""Every page at 10,000 runs and at 100,000: two consoles, asked in turns so that noise hits both alike."""

import statistics
import subprocess
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from typing import Any

import httpx

from app.database.connect import UnpooledConnector, connection
from app.local import ports
from app.local.postgres import binaries
from app.saga.storage import tallies
from benchmarks.history import clone_until
from benchmarks.rig import percentile, whole_stack
from tests.support.background import do, sql
from tests.support.lab import with_database
from tests.support.stack import TENANTRY, Stack, clean_env, tenantry
from tests.support.waiting import until
from tests.support.world import World

SIZES = (10_000, 100_000)
REQUESTS = 60


def measure() -> dict[str, Any]:
    with whole_stack() as stack, ExitStack() as consoles:
        paths = _make_models(stack)
        clients = [_console(stack, size, consoles) for size in SIZES]
        ratios, slowest = {}, 0.0
        print(f"{'page':<28}{'median, small':>14}{'large':>9}{'ratio':>7}{'p95, large':>12}")
        for name, path in paths.items():
            rounds = [[_time(client, path) for client in clients] for _ in range(REQUESTS + 3)][3:]
            small, large = zip(*rounds, strict=True)
            medians = statistics.median(small), statistics.median(large)
            ratios[name], slowest = medians[1] / medians[0], max(slowest, percentile(large, 0.95))
            times = f"{medians[0]:>11.1f} ms{medians[1]:>6.1f} ms"
            print(f"{name:<28}{times}{ratios[name]:>7.2f}{percentile(large, 0.95):>9.1f} ms")
    worst = max(ratios, key=lambda name: ratios[name])
    return {"worst_ratio": round(ratios[worst], 2), "worst_page": worst, "slowest_p95_ms": round(slowest)}


def _make_models(stack: Stack) -> dict[str, str]:
    api = stack.client
    World(stack.about).send("POST", "", body={"realm": "model-failed"})
    done = api.provision(subdomain="model-completed")
    failed = api.reaches(api.order(subdomain="model-failed"), "failed")
    api.reaches(api.order(subdomain="model-waiting", payment="online"), "waiting")
    [cause] = sql(stack.env["TENANTRY_DATABASE_URL"], "SELECT id FROM causes")
    return {
        "overview": "/",
        "overview, 30 days": "/?span=month",
        "failures": "/failures",
        "one cause": f"/failures/{cause['id']}",
        "tenants": "/tenants",
        "tenants, deep": f"/tenants?after={datetime.now(UTC) - timedelta(15):%Y%m%dT%H%M%S}.0_{done['run_id']}",
        "tenants, failed": "/tenants?status=failed",
        "tenants, provisioning": "/tenants?stage=provisioning",
        "tenants, offboarding": "/tenants?stage=offboarding",
        "search": "/search?q=tenant-12",
        "saga": "/sagas/provision-tenant",
        "runs at a step": "/runs?saga=provision-tenant&step=CreateRealm",
        "tenants, a rare word": "/tenants?q=tenant-1234@",
        "tenants, a common word": "/tenants?q=company",
        "runs": "/runs",
        "runs, needing a person": "/runs?status=attention",
        "runs, a status with none": "/runs?status=paused",
        "runs, by saga": "/runs?saga=provision-erp",
        "runs, by id": f"/runs?q={done['run_id']}",
        "tenant": "/tenants/model-completed",
        "run": f"/runs/{done['run_id']}",
        "failed run": f"/runs/{failed['id']}",
        "step": f"/runs/{done['run_id']}/steps/CreateRealm",
        "correct input": f"/runs/{failed['id']}/actions/correct",
        "bulk preview": f"/bulk/retry?run={failed['id']}",
        "new tenant": "/tenants/new",
        "invoices": "/invoices",
        "invoices, refund due": "/invoices?status=refund_due",
        "invoices, void": "/invoices?status=void",
        "invoice": f"/invoices/{done['invoice']}",
        "batches": "/batches",
        "fleet": "/fleet",
        "access requests": "/access",
        "sagas": "/sagas",
        "messages": "/messages",
        "audit": "/audit",
        "audit, a search": "/audit?q=model",
        "tokens": "/tokens",
    }


def _console(stack: Stack, size: int, consoles: ExitStack) -> httpx.Client:
    source = stack.about["superuser_url"]
    url, port = with_database(source, f"runs_{size}"), ports.pick()
    sql(source, f"CREATE DATABASE runs_{size}")
    dump = subprocess.check_output([binaries() / "pg_dump", source])
    subprocess.run([binaries() / "psql", "-q", url], input=dump, check=True, capture_output=True)
    clone_until(url, size)
    env = stack.env | {"TENANTRY_DATABASE_URL": url, "TENANTRY_CONSOLE_URL": f"http://127.0.0.1:{port}"}
    do(_keep_house(env))
    console = subprocess.Popen(
        [TENANTRY, "serve", "--port", str(port)], env=clean_env() | env, stderr=subprocess.DEVNULL
    )
    consoles.callback(console.terminate)
    until(lambda: not ports.is_free(port))
    client = httpx.Client(base_url=env["TENANTRY_CONSOLE_URL"], timeout=60)
    client.get(tenantry("login-link", env=env).stdout.strip())
    return client


async def _keep_house(env: dict[str, str]) -> None:
    """As a worker would have, every minute."""
    async with UnpooledConnector().connect(env["TENANTRY_DATABASE_URL"]) as db, db.begin():
        await tallies.merge(db)
    async with connection(env["TENANTRY_DATABASE_URL"]) as admin:
        await admin.execute("VACUUM FULL tallies")


def _time(client: httpx.Client, path: str) -> float:
    began = time.perf_counter()
    client.get(path).raise_for_status()
    return (time.perf_counter() - began) * 1000
