"""A Tenantry of a test's own: its own database, queue, console and workers, on the shared real servers."""

import asyncio
import signal
import socket
import subprocess
import sys
from contextlib import AsyncExitStack
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import httpx
import sqlalchemy as sa

from app.access import tokens
from app.access.roles import Principal, Role
from app.access.sessions import csrf_token
from app.database.connect import dsn
from app.local import ports
from app.saga.definition import Retry
from app.server import Server
from app.settings import PREFIX, Settings
from app.wiring import wired
from jobs.worker import Worker
from tests.support import faults
from tests.support.background import do, spawn, sql
from tests.support.client import ENDED, Client
from tests.support.stack import clean_env
from tests.support.waiting import until

QUICK = Retry(attempts=3, first_delay=timedelta(milliseconds=20))

# A drift check that is due or under way. A worker that takes one puts it off by five minutes until it has a result.
# A new tenant's first check, ten minutes after it was built, is neither.
_IS_OPEN = """
state = 'unchecked' AND error IS NULL
AND due_at <= now() + interval '5 minutes' AND due_at <> created_at + interval '10 minutes'
"""
# The checks that are open, and those of the tenants in $1 that have no result. A tenant that a run holds gets no check.
_AWAITED = f"""
SELECT FROM drift_checks checks
WHERE ({_IS_OPEN} OR tenant_id = ANY($1) AND state = 'unchecked' AND error IS NULL) AND NOT EXISTS (
    SELECT FROM tenants JOIN runs ON runs.id = tenants.run_id
    WHERE tenants.id = checks.tenant_id AND runs.status <> ALL($2)
)
"""


def with_database(url, name, **login):
    return dsn(sa.make_url(url).set(database=name, **login))


class Lab:
    def __init__(self, env):
        self.port = ports.pick()
        self.url = f"http://127.0.0.1:{self.port}"
        self.env = env | {"TENANTRY_CONSOLE_URL": self.url}
        self.settings = Settings(**{name.removeprefix(PREFIX).lower(): value for name, value in self.env.items()})
        self._exit = AsyncExitStack()
        self.tenantry = do(self._exit.enter_async_context(wired(self.settings)))
        self.engine = self.tenantry.engine
        do(self.tenantry.catalog.extend(self.tenantry.blueprint.steps))
        self._workers, self._processes = [], []
        self.start_console()
        self.api = self.client(Role.ADMIN)

    def client(self, *roles):
        token = tokens.generate()
        do(tokens.register(self.tenantry.db, token, "-".join(roles) or "nobody", roles, "test"))
        return Client(self.url, token, self.await_checks)

    def session_cookie(self, *roles, name="nora"):
        value = do(self.tenantry.sessions.open(Principal(name, frozenset(roles))))
        return {"name": f"tenantry_session_{self.port}", "value": value, "url": self.url}

    def browser(self, *roles):
        """A signed-in HTTP client for pages. Its `csrf` goes into forms."""
        cookie = self.session_cookie(*roles)
        client = httpx.Client(base_url=self.url, cookies={cookie["name"]: cookie["value"]}, timeout=60)
        client.csrf = csrf_token(cookie["value"])
        return client

    def sql(self, statement, *arguments):
        return sql(self.settings.database_url, statement, *arguments)

    def start(self, saga, state=None, key=None):
        """Registers a saga of the test's own and starts a run of it."""

        async def start():
            async with self.engine.transaction() as tx:
                return (await tx.start(saga.name, key or faults.fresh_key(), state or {}))[0].id

        self.engine.register([saga])
        return do(start())

    def inject(self, step, fault, **options):
        """The step does all that it would, and then meets the fault. `step` is `saga/Step` or `Step`."""
        faults.inject(self.engine, step, fault, **options)
        return fault

    def retry_quickly(self, retry=QUICK):
        for saga in list(self.engine.sagas.values()):
            self.engine.register([faults.changed(saga, lambda step: replace(step, retry=retry, undo_retry=retry))])

    def settle(self):
        """Waits until nothing more will happen by itself soon."""
        busy = """
        SELECT FROM runs WHERE held OR due_at < now() + interval '2 minutes'
        UNION ALL SELECT FROM outbox WHERE delivered_at IS NULL AND (tries > 0 OR due_at < now())
        UNION ALL SELECT FROM batches WHERE finished_at IS NULL
        """
        until(lambda: not self.sql(busy))
        self.await_checks()

    def await_checks(self, tenant_ids=()):
        """Waits until the worker has no drift check due or under way, and has a result for each of these tenants.

        The start of a worker and the end of a run make checks due. `start_worker`, `settle` and the lab's clients
        therefore call this, so that a test never changes a tenant under a check that it did not ask for.
        """
        if self._workers:
            until(lambda: not self.sql(_AWAITED, tenant_ids, ENDED))

    def roll_out(self):
        """Rolls out what the latest checks listed, as an operator, and waits for the end. A refusal fails the test."""
        self.client(Role.OPERATOR).start_roll_out()
        self.settle()

    def end_leases(self):
        """Stands for the ten seconds that a dead worker's lease has left."""
        self.sql("UPDATE runs SET due_at = now() WHERE held")

    def start_console(self):
        listener = socket.create_server(("127.0.0.1", self.port))
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.console = Server(self.tenantry)
        self._serving = spawn(self.console.serve([listener]))
        until(lambda: self.console.started)

    def stop_console(self):
        self.console.should_exit = True
        self._serving.result(30)

    def start_worker(self):
        """Starts a worker in this process, and waits for the checks with which it begins."""

        async def work():
            await Worker(self.tenantry).run(stop)

        built = [row["tenant_id"] for row in self.sql("SELECT tenant_id FROM drift_checks")]
        if built and not self._workers:  # This stands for the five minutes after which a broken-off check is retried.
            self.sql(f"UPDATE drift_checks SET due_at = now() WHERE {_IS_OPEN}")
        stop = asyncio.Event()
        self._workers.append((stop, spawn(work())))
        if built:
            self.await_checks(built)
            self.api.preview()  # It also waits for the results that another blueprint has outdated.
        return self

    def stop_workers(self):
        async def set_(event):
            event.set()

        while self._workers:
            stop, working = self._workers.pop()
            do(set_(stop))
            working.result(30)

    def spawn_worker(self, *fault):
        """A worker in a process of its own, which can be killed. See `faulty_worker` for the arguments."""
        command = [sys.executable, "-m", "tests.support.faulty_worker", *fault]
        process = subprocess.Popen(command, env=clean_env() | self.env, cwd=Path(__file__).parents[2])
        self._processes.append(process)
        return process

    def crash_at_each(self, saga, *steps):
        """A worker is killed between each step's effect and its commit. Then one is started that lives."""
        for step in steps:
            assert self.spawn_worker("kill", f"{saga}/{step}").wait(120) == -signal.SIGKILL, step
            self.end_leases()
        return self.start_worker()

    def close(self):
        for process in self._processes:
            process.send_signal(signal.SIGKILL)
            process.wait()
        self.stop_workers()
        self.stop_console()
        do(self._exit.aclose())
