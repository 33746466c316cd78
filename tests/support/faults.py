"""Faults are resources that a test adds to a step. The product has no switch for them."""

import asyncio
import os
import signal
import threading
from dataclasses import replace
from uuid import uuid4

from app.saga.definition import Phase, Saga, Skip, Step
from app.saga.errors import Permanent
from app.saga.resource import Resource
from app.saga.state import State


class Effect(Resource):
    """Counts what is done to it."""

    def __init__(self, log=None, name=""):
        self.done = self.undone = 0
        self.log, self.name = [] if log is None else log, name

    def describe(self):
        return f"Effect {self.name}".strip()

    async def ensure(self):
        self.done += 1
        self.log.append(f"do {self.name}")
        return {}

    async def remove(self):
        self.undone += 1
        self.log.append(f"undo {self.name}")


class Fails(Effect):
    """Raises, `times` times or until it is mended."""

    def __init__(self, error=None, times=float("inf"), on="ensure"):
        super().__init__()
        self.error, self.times, self.on = error or Permanent("The disk is full.", "Free some space."), times, on

    def mend(self):
        self.times = 0

    async def ensure(self):
        await super().ensure()
        return self._raise("ensure")

    async def remove(self):
        await super().remove()
        self._raise("remove")

    def _raise(self, on):
        if on == self.on and self.times > 0:
            self.times -= 1
            raise self.error
        return {}


class Gate(Effect):
    """Holds its step in flight until it is opened."""

    def __init__(self):
        super().__init__()
        self.reached, self.opened = threading.Event(), threading.Event()

    async def ensure(self):
        await super().ensure()
        self.reached.set()
        while not self.opened.is_set():
            await asyncio.sleep(0.01)
        return {}


class Kills(Effect):
    """Once every effect of the step is made, those in Tenantry's own database too, and before its commit."""

    async def record(self, tx):
        os.kill(os.getpid(), signal.SIGKILL)


def changed(saga, change):
    phases = [Phase(phase.title, *(tuple(map(change, stage)) for stage in phase.stages)) for phase in saga.phases]
    return replace(saga, phases=phases)


def inject(engine, where, fault, first=False, **options):
    saga_name, _, name = where.rpartition("/")
    saga = next(saga for saga in engine.sagas.values() if saga.name == (saga_name or "provision-tenant"))
    assert name in saga.steps, name

    def change(step):
        def wants(state):
            wanted = step.wants(state)
            if isinstance(wanted, Skip):
                return wanted
            return [fault, *wanted] if first else [*wanted, fault]

        return replace(step, wants=wants, **options) if step.name == name else step

    engine.register([changed(saga, change)])


def fresh_key():
    return str(uuid4())


def toy_step(name, *resources, **options):
    return Step(name, name, lambda state: resources, **options)


def toy_saga(*stages, name="toy", version=1, **options):
    return Saga(name, "A toy", version, State, [Phase("All", *stages)], **options)
