"""One action on many runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from uuid import UUID

from app.saga import actions, batches
from app.saga.actions import Request
from app.saga.engine import Engine, Tx
from app.saga.run import Json, Run
from app.saga.status import Action
from app.tenants import lists, recovery
from app.wording import counted

ACTIONS = (Action.RETRY, Action.PAUSE, Action.RESUME, Action.COMPENSATE)
MOST_RUNS = 1000


@dataclass(frozen=True)
class Line:
    run: Run
    obstacle: str | None


async def preview(engine: Engine, action: Action, run_ids: list[UUID]) -> list[Line]:
    async with engine.db.connect() as db:
        runs = [await engine.learn(db, run) for run in await lists.whole_runs(db, run_ids)]
    return [Line(run, actions.obstacle(engine, run, action)) for run in runs]


async def start(engine: Engine, action: Action, runs: Sequence[Run], request: Request) -> UUID:
    title = f"{action.capitalize()} {counted(len(runs), 'run')}"
    async with engine.db.begin() as db:
        return await batches.create(
            db, action, title, [(run.subject, {"run_id": str(run.id)}) for run in runs], request
        )


async def _act(action: Action, tx: Tx, item: Json, request: Request) -> UUID:
    run_id = UUID(item["run_id"])
    await recovery.act_in(tx, run_id, action, request)
    return run_id


HANDLERS: dict[str, batches.Handler] = {action: partial(_act, action) for action in ACTIONS}
