"""The real worker, with one step wrapped: `faulty_worker [kill STEP | hang STEP | freeze PATH | unacknowledged]`."""

import asyncio
import json
import os
import signal
import sys
from pathlib import Path

import uvloop

from app.saga.delivery import inbox
from app.settings import load_settings
from app.wiring import wired
from jobs.worker import Worker
from tests.support import faults


async def main(kind=None, step=None):
    async with wired(load_settings()) as tenantry:
        if kind == "freeze":
            freeze_before_writing(tenantry.services.keycloak, step)
        elif kind == "unacknowledged":
            die_before_acknowledging()
        elif kind:
            faults.inject(tenantry.engine, step, {"kill": faults.Kills, "hang": faults.Gate}[kind]())
        stop = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stop.set)
        await Worker(tenantry).run(stop)


def die_before_acknowledging():
    take = inbox.take

    async def take_and_die(*arguments):
        await take(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    inbox.take = take_and_die


def freeze_before_writing(keycloak, path_end):
    """The worst moment: it has looked, and on waking it writes before any timer can stop it."""
    send = keycloak.send

    async def frozen(method, path, body, params):
        if method == "POST" and path.endswith(path_end):
            os.kill(os.getpid(), signal.SIGSTOP)
            keycloak._connection.get_token()
            assert keycloak._connection.raw_post(path, data=json.dumps(body)).status_code == 201
            Path(os.environ["WROTE"]).touch()
        return await send(method, path, body, params)

    keycloak.send = frozen


uvloop.run(main(*sys.argv[1:]))  # as `tenantry worker` does
