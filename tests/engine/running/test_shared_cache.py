from dataclasses import dataclass

from app.saga.definition import OnFailure, Step
from app.saga.errors import Transient
from app.saga.resource import Resource
from tests.support.faults import Fails, toy_saga
from tests.support.lab import QUICK


@dataclass
class Reader(Resource):
    """Logs which steps have filled the cache so far, and adds its own."""

    name: str
    cache: dict
    log: list

    def describe(self):
        return self.name

    async def ensure(self):
        self.log.append(f"{self.name} sees {''.join(self.cache) or 'nothing'}")
        self.cache[self.name] = True
        return {}

    async def remove(self):
        await self.ensure()


def reading(name, log, *others, shares_cache=True):
    return Step(
        name, name, lambda state: [Reader(name, state.cache, log), *others], retry=QUICK, shares_cache=shares_cache
    )


def test_a_step_that_does_not_share_the_cache_ends_it(lab):
    log = []
    steps = [reading(name, log, shares_cache=name != "D") for name in "ABCDEF"]

    lab.api.reaches(lab.start(toy_saga(*steps)), "completed")

    assert log == ["A sees nothing", "B sees A", "C sees AB", "D sees nothing", "E sees nothing", "F sees E"]


def test_a_retry_begins_without_the_cache(lab):
    log = []
    steps = [reading("A", log), reading("B", log, Fails(Transient("It hiccuped."), times=1)), reading("C", log)]

    lab.api.reaches(lab.start(toy_saga(*steps)), "completed")

    assert log == ["A sees nothing", "B sees A", "B sees nothing", "C sees B"]


def test_each_undo_begins_without_the_cache(lab):
    log = []
    saga = toy_saga(reading("A", log), reading("B", log, Fails()), on_failure=OnFailure.UNDO)

    lab.api.reaches(lab.start(saga), "compensated")

    assert log == ["A sees nothing", "B sees A", "B sees nothing", "A sees nothing"]
