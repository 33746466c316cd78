"""The backup and the restore of a database of 1 GB, against `pg_dump` and `pg_restore` alone."""

import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import psutil

from app.local.postgres import binaries
from benchmarks.rig import seconds_of_run, seconds_of_steps, whole_stack
from tests.support.background import sql
from tests.support.backups import backups_of
from tests.support.lab import with_database
from tests.support.stack import Stack

MEGABYTES = int(os.environ.get("MEGABYTES", "1024"))
ROUNDS = int(os.environ.get("ROUNDS", "3"))

_TABLE = """
CREATE TABLE entries (id bigint PRIMARY KEY, account int, amount numeric, at timestamptz, reference uuid, memo text)
"""
_ROWS = """
INSERT INTO entries SELECT n, random() * 5000, round((random() * 9999)::numeric, 2), now() - n * interval '1 second',
    gen_random_uuid(), repeat('Invoice ' || md5(n::text) || ' was paid in full. ', 3)
FROM generate_series($1::bigint, $1 + 99999) AS n
"""

Json = dict[str, Any]


def measure() -> Json:
    with whole_stack() as stack, tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder:
        tenant = stack.client.provision()
        _fill(stack.client.connection(tenant)["database_url"])
        worker = psutil.Process(stack.about["pids"]["worker"])
        before, peak, is_over = worker.memory_info().rss, [0], threading.Event()

        def watch() -> None:
            while not is_over.wait(0.05):
                peak[0] = max(peak[0], worker.memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        rounds = [_round(stack, tenant, Path(folder) / "dump") for _ in range(ROUNDS)]
        is_over.set()
    seconds = {name: round(median(each[name] for each in rounds), 1) for name in rounds[0]}
    return seconds | {
        "backup_ratio": round(seconds["backup"] / seconds["pg_dump"], 2),
        "restore_ratio": round(seconds["restore_without_its_backup"] / seconds["pg_restore"], 2),
        "whole_restore_ratio": round(seconds["restore"] / (seconds["pg_restore"] + seconds["pg_dump"]), 2),
        "memory_growth_mb": round((peak[0] - before) / 2**20),
    }


def _fill(url: str) -> None:
    sql(url, _TABLE)
    sql(url, "CREATE INDEX ON entries (account, at)")
    first = 0
    while sql(url, "SELECT pg_database_size(current_database()) AS size")[0]["size"] < MEGABYTES * 2**20:
        sql(url, _ROWS, first)
        first += 100_000
    sql(url, "VACUUM ANALYZE entries")


def _round(stack: Stack, tenant: Json, file: Path) -> dict[str, float]:
    """A restore first backs up the present state. That step is given apart, since `pg_restore` does no such thing."""
    api, superuser = stack.client, stack.about["superuser_url"]

    def timed(work: Callable[[], float]) -> float:
        sql(superuser, "CHECKPOINT")  # so that nothing pays for the writes of what came before it
        return work()

    def program(name: str, database: str, *options: object) -> float:
        began = time.perf_counter()
        command = [binaries() / name, "--dbname", with_database(superuser, database), *map(str, options)]
        subprocess.run(command, check=True)
        return time.perf_counter() - began

    sql(superuser, "CREATE DATABASE reference")
    seconds = {
        "pg_dump": timed(lambda: program("pg_dump", tenant["database"], "--format=custom", "--file", file)),
        "backup": timed(lambda: seconds_of_run(stack, lambda: api.start(tenant, "backups"))),
        "pg_restore": timed(lambda: program("pg_restore", "reference", "--no-owner", file)),
    }
    sql(superuser, "DROP DATABASE reference")
    backup = backups_of(api, tenant)[0]["id"]
    seconds["restore"] = timed(lambda: seconds_of_run(stack, lambda: api.start(tenant, "restore", backup=backup)))
    steps = seconds_of_steps(api.run(api.tenant(tenant)))
    seconds["restore_without_its_backup"] = seconds["restore"] - steps["BackUp"]
    print({name: round(value, 1) for name, value in (seconds | steps).items()}, flush=True)
    return seconds
