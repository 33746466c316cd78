"""One action on many runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from uuid import UUID

from app.saga.operating import actions, batches
from app.saga.operating.actions import Request
from app.saga.run import Json, Run
from app.saga.running import undo_plan
from app.saga.running.engine import Engine, Tx
from app.saga.status import Action
from app.saga.storage import audit, run_store
from app.tenants import previews
from app.tenants.operating import run_actions
from app.wording import counted

ACTIONS = (Action.RETRY, Action.PAUSE, Action.RESUME, Action.COMPENSATE)
MOST_RUNS = 1000


@dataclass(frozen=True)
class PreviewRow:
    """One run in the preview of a bulk action."""

    run: Run
    obstacle: str | None
    means: str = ""  # in the saga's own words
    stamp: str = ""  # of the run as it was shown
    irreversible: Sequence[str] = ()  # what an undo could not take back


async def preview(
    engine: Engine, action: Action, run_ids: list[UUID], roles: frozenset[str] | None = None
) -> list[PreviewRow]:
    async with engine.snapshot() as db:
        runs = [await engine.learn(db, run) for run in await run_store.whole_runs(db, run_ids)]
        newest = await audit.newest_of_each(db, run_ids)
    rows = []
    for run in runs:
        rule = actions.rule_for(engine, run, action)
        obstacle = rule.forbids(roles) or actions.obstacle(engine, run, action)
        stays = undo_plan.irreversible(engine, run) if action is Action.COMPENSATE and not obstacle else []
        rows.append(PreviewRow(run, obstacle, rule.means, _stamp(action, run, newest), stays))
    return rows


async def start(
    engine: Engine, action: Action, runs: Sequence[Run], request: Request, stamps: Mapping[UUID, str] | None = None
) -> UUID:
    """Starts a batch that applies the action to the runs, and returns its id.

    A run that no longer has the stamp of its preview is skipped.
    """
    for run in runs:
        actions.require(actions.rule_for(engine, run, action), request)
    title = f"{action.capitalize()} {counted(len(runs), 'run')}"
    items = [(run.subject, {"run_id": str(run.id), "stamp": (stamps or {}).get(run.id)}) for run in runs]
    async with engine.db.begin() as db:
        return await batches.create(db, action, title, items, request)


def _stamp(action: Action, run: Run, newest: Mapping[UUID, int]) -> str:
    """Returns a stamp that tells whether the run has changed since its preview.

    A payment or an action changes it. For an undo, so does getting further, since the undo would then remove more.
    """
    return f"{newest.get(run.id, 0)}.{run.step if action is Action.COMPENSATE else ''}"


async def _act(action: Action, tx: Tx, item: Json, request: Request) -> UUID:
    run = await run_store.load(tx.db, UUID(item["run_id"]))
    if run.parent_id:
        await tx.lock(run.parent_id)
    run = await tx.lock(run.id)
    if previews.is_outdated(item.get("stamp"), _stamp(action, run, await audit.newest_of_each(tx.db, [run.id]))):
        raise await actions.refusal(tx, run, "It was skipped, because it has changed since the preview.")
    await run_actions.act_in(tx, run.id, action, request)
    return run.id


HANDLERS: dict[str, batches.Handler] = {action: partial(_act, action) for action in ACTIONS}
