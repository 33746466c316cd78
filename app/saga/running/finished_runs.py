"""What happens through the outbox once a run has ended."""

from functools import partial
from uuid import UUID

from app.saga.running.engine import RUN_FINISHED, TIDY, Engine
from app.saga.status import StepStatus
from app.saga.storage.outgoing import Message, Route


def routes(engine: Engine) -> dict[str, Route]:
    return {RUN_FINISHED: partial(_call_hook, engine), TIDY: partial(_tidy, engine)}


async def _call_hook(engine: Engine, message: Message) -> None:
    run = await engine.load(UUID(message.payload["run_id"]))
    if hook := engine.saga_of(run).on_finish:
        await hook(engine.state_of(run))


async def _tidy(engine: Engine, message: Message) -> None:
    """Repeats an undo's removals. Ownership marks keep them off a later tenant of the same name."""
    run = await engine.load(UUID(message.payload["run_id"]))
    for step in reversed(engine.saga_of(run).steps.values()):
        if run.steps[step.name].status is StepStatus.UNDONE:
            for resource in reversed(step.resources(await engine.loaded_state_of(run))):
                if resource.is_marked:
                    await resource.remove()
