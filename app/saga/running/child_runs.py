"""Undoing a run that another run started."""

from dataclasses import dataclass

from app.saga.deciding.events import Recalled
from app.saga.errors import NotYet, Permanent
from app.saga.resource import Consequence
from app.saga.run import Run
from app.saga.running.engine import Engine
from app.saga.running.undo_plan import plan
from app.saga.status import FINAL, UNDOING, RunStatus
from app.saga.storage import run_store


@dataclass(frozen=True)
class Children:
    """The runs that one run has started."""

    engine: Engine
    parent: Run

    async def undo(self, step: str) -> None:
        """Undoes the child runs, and raises NotYet until all are undone.

        `step` is the parent's step that is being undone.
        """
        async with self.engine.transaction() as tx:
            await tx.lock(self.parent.id)
            # A child's failed undo is tried again only by an attempt that began after it failed.
            attempts = [a for a in await run_store.attempts_of(tx.db, self.parent.id) if a.step == step]
            children = []
            for child in await run_store.children(tx.db, self.parent.id):
                child = await tx.lock(child.id)
                stale = child.status is RunStatus.COMPENSATION_FAILED and child.updated_at < attempts[-1].started_at
                if stale or child.status not in UNDOING | {RunStatus.ABANDONED}:
                    child = await tx.apply(child, Recalled())
                children.append(child)
        for child in children:
            if child.status is RunStatus.COMPENSATION_FAILED and child.problem:
                cause = f"{child.saga} could not undo {child.step}: {child.problem.cause}"
                raise Permanent(cause, child.problem.remedy, child.problem.detail)
        if any(child.status not in FINAL for child in children):
            raise NotYet

    async def preview_undo(self) -> list[Consequence]:
        async with self.engine.db.connect() as db:
            children = await run_store.children(db, self.parent.id)
        return [line for child in children for line in await plan(self.engine, child)]
