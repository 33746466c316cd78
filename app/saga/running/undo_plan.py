"""The preview of an undo, from the steps' own descriptions and lookups in the real systems."""

import asyncio

from app.saga.errors import Transient
from app.saga.resource import Consequence, Fate
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.saga.status import StepStatus

TIMEOUT = 20


async def plan(engine: Engine, run: Run) -> list[Consequence]:
    """Returns what an undo would do, in the order of undoing. Raises StepError if a system cannot be read."""
    saga = engine.saga_of(run)
    try:
        async with asyncio.timeout(TIMEOUT):
            state = await engine.loaded_state_of(run)
            return [line for name in run.to_undo() for line in await saga.steps[name].preview_undo(state)]
    except TimeoutError:
        raise Transient(f"The systems did not answer within {TIMEOUT} s.") from None


def by_fate(lines: list[Consequence]) -> dict[str, list[Consequence]]:
    return {fate: [line for line in lines if line.fate is fate] for fate in Fate}


def remains(engine: Engine, run: Run, children: list[Run]) -> list[str]:
    """Lists what an undo has yet to remove. It asks no other system, since that may be the one that failed."""
    return [
        resource.describe()
        for each in (*filter(engine.knows, children), run)
        for name in each.to_undo()
        for resource in engine.saga_of(each).steps[name].resources(engine.state_of(each))
        if resource.needs_undo
    ]


def irreversible(engine: Engine, run: Run) -> list[str]:
    """Lists what an undo could not take back. It asks no other system, so it suits a preview of many runs."""
    saga, state, lines = engine.saga_of(run), engine.state_of(run), []
    for name in run.to_undo():
        step = saga.steps[name]
        found = [each.describe() for each in step.resources(state) if each.is_irreversible]
        now = run.steps[name]
        doubt = "" if now.status is StepStatus.SUCCEEDED or now.wait_until else ", if it took effect"
        lines += [what + doubt for what in (found if step.has_undo else [f"The step “{step.title}”"])]
    return lines
