"""One small SQL migration rolled out to 200 tenants, against psql and Flyway, each at its best concurrency."""

import statistics
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from app.local.postgres import binaries
from benchmarks import flyway_peer
from benchmarks.rig import cpu_by_program, order_many, restart, until_checked, until_idle, whole_stack
from tests.support.background import sql
from tests.support.client import unique
from tests.support.products import Product
from tests.support.stack import Stack

TENANTS = 200
ROUNDS = 3
CONCURRENCIES = (2, 4, 8)
AT_ONCE = 16
MIGRATION = "CREATE TABLE {0} (id bigint PRIMARY KEY, title text NOT NULL); ALTER TABLE notes ADD {0}_id bigint;"


def measure() -> dict[str, Any]:
    flyway_peer.require_installed()
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder:
        product = Product(Path(folder), '[erp]\ncore = { sql = "sql" }')
        product.write("sql/V1__notes.sql", "CREATE TABLE notes (id bigint PRIMARY KEY);")
        with whole_stack({"TENANTRY_BLUEPRINT": str(product.path)}) as stack:
            order_many(stack.client, [unique() for _ in range(TENANTS)])
            until_idle(stack.env["TENANTRY_DATABASE_URL"])
            return compare(stack, product)


def compare(stack: Stack, product: Product) -> dict[str, Any]:
    tenants = sql(stack.env["TENANTRY_DATABASE_URL"], "SELECT subdomain FROM tenants")
    urls = [stack.client.connection(each)["database_url"] for each in tenants]
    seconds: dict[str, list[float]] = {}
    cpu: dict[str, Counter[str]] = {}

    def timed(name: str, work: Callable[[], float]) -> None:
        cpu.setdefault(name, Counter()).subtract(cpu_by_program())
        seconds.setdefault(name, []).append(work())
        cpu[name].update(cpu_by_program())

    with flyway_peer.flyway(stack.folder.with_name("flyway"), urls) as flyway:
        _flyway(flyway, CONCURRENCIES[0])  # which creates its history tables, and warms the JVM up
        for _ in range(ROUNDS):
            table = _new_table()
            product.write(f"sql/V{time.time():.0f}__more.sql", MIGRATION.format(table))
            restart(stack, "web", "worker")
            timed("preview", partial(_preview, stack))
            timed("roll-out", partial(_roll_out, stack))
            until_checked(stack.client)
            assert all(sql(url, f"SELECT {table}_id FROM notes") == [] for url in urls)
            for count in CONCURRENCIES:
                timed(f"psql, {count} at a time", partial(_psql, urls, count))
                timed(f"Flyway, {count} at a time", partial(_flyway, flyway, count))
    for name, times in seconds.items():
        spent = ", ".join(f"{program} {total / ROUNDS:.1f}" for program, total in cpu[name].most_common(3))
        print(f"{name}: {', '.join(f'{each:.1f}' for each in times)} s; CPU seconds a round: {spent}")
    medians = {name: statistics.median(times) for name, times in seconds.items()}
    psql, flyways = (min(medians[name] for name in medians if peer in name) for peer in ("psql", "Flyway"))
    return {
        "psql_ratio": round(medians["roll-out"] / psql, 2),
        "flyway_ratio": round(medians["roll-out"] / flyways, 2),
        "flyway_ratio_with_preview": round((medians["preview"] + medians["roll-out"]) / flyways, 2),
    }


def _new_table() -> str:
    return unique().replace("-", "_")


def _preview(stack: Stack) -> float:
    """From the restarted worker's first check until the preview is complete."""
    until_checked(stack.client)
    ended = time.time()
    [first] = sql(stack.env["TENANTRY_DATABASE_URL"], "SELECT min(checked_at) AS at FROM drift_checks")
    return float(ended - first["at"].timestamp())


def _flyway(migrate: flyway_peer.Migrate, count: int) -> float:
    began = time.perf_counter()
    migrate(MIGRATION.format(_new_table()), count)
    return time.perf_counter() - began


def _roll_out(stack: Stack) -> float:
    """From before the POST until the batch's end, by the machine's clock."""
    choices = {"preview": stack.client.get("/api/roll-outs/preview").json()["preview"], "at_once": AT_ONCE}
    began = time.time()
    started = stack.client.post("/api/roll-outs", json=choices).raise_for_status().json()
    ended = stack.client.get(f"/api/roll-outs/{started['id']}", params={"wait": 50}).json()
    assert ended["results"] == {"completed": TENANTS}, ended
    [batch] = sql(stack.env["TENANTRY_DATABASE_URL"], "SELECT max(finished_at) AS at FROM batches")
    return float(batch["at"].timestamp() - began)


def _psql(urls: list[str], count: int) -> float:
    """As each tenant's own role, in one transaction."""
    psql = [str(binaries() / "psql"), "-Xq1", "-vON_ERROR_STOP=1", "-c", MIGRATION.format(_new_table())]
    began = time.perf_counter()
    subprocess.run(["xargs", "-0n1", f"-P{count}", *psql], input="\0".join(urls), text=True, check=True)
    return time.perf_counter() - began
