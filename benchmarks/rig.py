"""What the benchmarks share: throwaway servers, and a few statistics."""

import gc
import os
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from app.local.folder import locked
from app.local.ports import answers
from app.local.postgres import Postgres
from app.local.small_servers import start_valkey
from app.local.supervisor import Supervisor
from app.tenants import next_check
from tests.support.background import do, sql
from tests.support.client import Client
from tests.support.lab import Lab, with_database
from tests.support.stack import Stack, tenantry
from tests.support.waiting import until

_UNFINISHED = "SELECT FROM batches WHERE finished_at IS NULL UNION ALL SELECT FROM runs WHERE due_at IS NOT NULL"


@contextmanager
def whole_stack(env: dict[str, str] | None = None, cells: int = 1) -> Iterator[Stack]:
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as folder:
        Path(folder).chmod(0o711)
        stack = Stack(Path(folder) / "stack", env, "--cells", str(cells)).start()
        try:
            yield stack
        finally:
            stack.stop()


@contextmanager
def database_and_queue() -> Iterator[tuple[Postgres, dict[str, str]]]:
    """For measurements that never call Keycloak or send mail. Yields the settings but for `database_url`."""
    with tempfile.TemporaryDirectory(prefix="tenantry-bench-") as path, locked(Path(path)) as folder:
        supervisor, postgres = Supervisor(folder), Postgres(folder)
        try:
            do(postgres.start(supervisor))
            unused = f"127.0.0.1:{folder.port('nothing')}"
            yield (
                postgres,
                do(start_valkey(folder, supervisor))
                | {
                    "secret_key": folder.secret("key"),
                    "keycloak_url": f"http://{unused}",
                    "keycloak_client_secret": folder.secret("client"),
                    "smtp_url": f"smtp://{unused}",
                    "log_level": "ERROR",
                },
            )
        finally:
            do(supervisor.stop_all())


@contextmanager
def own_lab(stack: Stack, changes: dict[str, str] | None = None) -> Iterator[Lab]:
    """A console and a worker in this process, where their requests can be watched. It checks nothing for drift.

    `changes` are environment variables. A later lab on the same stack has the tenants of the earlier one.
    """
    url = stack.about["superuser_url"]
    if not sql(url, "SELECT FROM pg_database WHERE datname = 'lab'"):
        sql(url, "CREATE DATABASE lab")
    env = stack.env | {
        "TENANTRY_DATABASE_URL": with_database(url, "lab"),
        "TENANTRY_REDIS_URL": stack.env["TENANTRY_REDIS_URL"][:-1] + "1",
    }
    tenantry("migrate", env=env).check_returncode()
    lab = Lab(env | (changes or {}))
    gc.freeze()  # as the `tenantry` command does
    with patch.object(next_check, "FIRST_AFTER", timedelta(days=1)):
        try:
            yield lab.start_worker()
        finally:
            lab.close()


def restart(stack: Stack, *names: str, signum: int = signal.SIGTERM) -> None:
    """`up` starts them again, and they read the blueprint anew."""
    before = stack.about["pids"]
    for name in names:
        os.kill(before[name], signum)
    until(lambda: all(stack.about["pids"][name] != before[name] for name in names))
    until(lambda: do(answers(f"{stack.about['console_url']}/readyz")))


def order_many(api: Client, names: Sequence[str]) -> None:
    rows = ["subdomain,company,owner,email", *(f"{name},Company,Owner,{name}@example.com" for name in names)]
    api.post("/api/tenants/import", content="\n".join(rows)).raise_for_status()


def until_idle(url: str, within: float = 7200) -> None:
    """Or until the time is up. It looks seldom, so that looking is not part of what is measured."""
    end = time.monotonic() + within
    while sql(url, _UNFINISHED) and time.monotonic() < end:
        time.sleep(2)


def seconds_of_run(stack: Stack, start: Callable[[], dict[str, Any]]) -> float:
    """Returns the time from before the request that starts a run until the run has completed."""
    url, began = stack.env["TENANTRY_DATABASE_URL"], time.time()
    run_id = start()["id"]
    while sql(url, "SELECT FROM runs WHERE id::text = $1 AND due_at IS NOT NULL", run_id):
        time.sleep(2)
    [run] = sql(url, "SELECT status, finished_at FROM runs WHERE id::text = $1", run_id)
    assert run["status"] == "completed", stack.client.run(run_id)["error"]
    return float(run["finished_at"].timestamp() - began)


def seconds_of_steps(run: dict[str, Any]) -> dict[str, float]:
    """Returns the duration of the last attempt of each step that had one."""
    last = {step["name"]: step["attempts"][-1] for step in run["steps"] if step["attempts"]}
    return {
        name: (datetime.fromisoformat(each["finished_at"]) - datetime.fromisoformat(each["started_at"])).total_seconds()
        for name, each in last.items()
    }


def until_checked(api: Client) -> dict[str, Any]:
    """Returns the roll-out's preview."""
    return until(
        lambda: not (found := api.get("/api/roll-outs/preview?wait=30").json())["checking"] and found, within=900
    )


def cpu_by_program() -> Counter[str]:
    """Of the processes under this one, and its own, with their children that have ended."""
    spent: Counter[str] = Counter()
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            spent[process.name()] += sum(process.cpu_times()[:4])
    return spent


def as_env(settings: dict[str, str]) -> dict[str, str]:
    return {f"TENANTRY_{name.upper()}": value for name, value in settings.items()}


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(len(values) * share))]
