"""Writes decisions: any number of them in one statement, each only if its run is still as it was read."""

import asyncio
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import structlog
from pydantic_core import to_json
from sqlalchemy.ext.asyncio import AsyncConnection

from app.database.connect import DedicatedConnection
from app.saga import calls
from app.saga.deciding.decision_builder import Decision
from app.saga.run import Json, Run
from app.saga.storage.run_store import CHANNEL, as_row
from app.wording import first_line

log = structlog.get_logger()

# A run that someone else has locked is left out, as if it had changed, so that it holds up no other.
_SAVE = f"""
WITH given AS (
    SELECT * FROM json_to_recordset($1::text::json) AS given (
        id uuid, revision int, subject text, status text, step text, steps json, state jsonb, fence int,
        due_at timestamptz, signals jsonb, spent float8, idle float8, held bool, blocked_on text,
        updated_at timestamptz, finished_at timestamptz, attempts json)
), free AS (
    SELECT id FROM runs WHERE id = ANY (ARRAY(SELECT id FROM given)) FOR NO KEY UPDATE SKIP LOCKED
), won AS (
    UPDATE runs SET
        (revision, subject, status, step, steps, state, fence, due_at, signals, spent, idle, held, blocked_on,
         updated_at, finished_at) =
        (g.revision, g.subject, g.status, g.step, g.steps, coalesce(g.state, runs.state), g.fence, g.due_at, g.signals,
         g.spent, g.idle, g.held, g.blocked_on, g.updated_at, g.finished_at)
    FROM given AS g
    WHERE runs.id = ANY (ARRAY(SELECT id FROM free)) AND runs.id = g.id AND runs.revision = g.revision - 1
    RETURNING runs.id, runs.revision, runs.parent_id, g.attempts
), changes AS (
    SELECT won.id AS run_id, c.*,
           (SELECT id FROM attempts WHERE run_id = won.id AND step = c.step AND finished_at IS NULL) AS open
    FROM won, json_to_recordset(won.attempts) AS c (
        change text, step text, action text, ending text, error jsonb, given jsonb, made jsonb, summary jsonb,
        calls jsonb, effects jsonb)
), updated AS (
    UPDATE attempts AS a SET
        finished_at = CASE WHEN c.ending IS NOT NULL THEN clock_timestamp() END, ending = c.ending, error = c.error,
        given = a.given || coalesce(c.given, '{{}}'), made = a.made || coalesce(c.made, '{{}}'),
        summary = coalesce(c.summary, a.summary), effects = coalesce(c.effects, '{{}}') || a.effects,
        calls = jsonb_path_query_array(a.calls || coalesce(c.calls, '[]'), '$[last - {calls.MOST - 1} to last]')
    FROM changes AS c
    WHERE a.id = ANY (ARRAY(SELECT open FROM changes)) AND a.id = c.open AND c.change = 'update'
    RETURNING 1
), withdrawn AS (
    DELETE FROM attempts WHERE id = ANY (ARRAY(SELECT open FROM changes WHERE change = 'withdraw')) RETURNING 1
), started AS (
    -- Counting the other two makes them go first: a step has one open attempt at a time.
    INSERT INTO attempts (run_id, step, action)
    SELECT run_id, step, action FROM changes
    WHERE change = 'start' AND (SELECT count(*) FROM updated) + (SELECT count(*) FROM withdrawn) >= 0
)
SELECT id, revision, clock_timestamp() AS now, pg_notify('{CHANNEL}', coalesce(parent_id, id)::text) FROM won
"""


@dataclass
class Report:
    """What a worker can tell about an attempt besides its outcome. One that waits reports twice."""

    step: str
    given: Json = field(default_factory=dict)
    made: Json = field(default_factory=dict)
    summary: list[str] | None = None
    calls: list[Json] | None = None
    effects: Json | None = None


@dataclass(frozen=True)
class Checkpoint:
    """One decision to be written, with the run as it was read."""

    before: Run
    decision: Decision
    report: Report | None = None

    def as_json(self) -> Json:
        decision, run = self.decision, self.decision.run
        updates = {self.report.step: dict(vars(self.report))} if self.report else {}
        for step, (ending, problem) in decision.ended.items():
            updates.setdefault(step, {"step": step}).update(ending=ending, error=problem)
        attempts = [
            *({"change": "update"} | update for step, update in updates.items() if step not in decision.withdrawn),
            *({"change": "withdraw", "step": step} for step in decision.withdrawn),
            *({"change": "start", "step": step, "action": run.steps[step].direction} for step in decision.started),
        ]
        return as_row(run) | {"attempts": attempts, "state": None if run.state == self.before.state else run.state}


async def save(db: AsyncConnection, checkpoint: Checkpoint) -> bool:
    """Writes a checkpoint in the caller's transaction. Returns False if the run has changed since it was read."""
    return (await db.exec_driver_sql(_SAVE, (_encoded([checkpoint]),))).first() is not None


def _encoded(checkpoints: Iterable[Checkpoint]) -> str:
    return to_json([checkpoint.as_json() for checkpoint in checkpoints]).decode()


class SharedCommits:
    """Group commit: checkpoints that come while a commit is under way share the next one.

    Each caller waits for its own.
    """

    def __init__(self, line: DedicatedConnection) -> None:
        self._connection = line
        self._waiting: list[tuple[Checkpoint, asyncio.Future[datetime | None]]] = []
        self._writer: asyncio.Task[Any] | None = None

    async def save(self, checkpoint: Checkpoint) -> datetime | None:
        """Writes a checkpoint, and returns the database's time.

        Returns None unless it is known to be committed; the caller then locks the run and reads it.
        """
        written: asyncio.Future[datetime | None] = asyncio.get_running_loop().create_future()
        self._waiting.append((checkpoint, written))
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._write())
        return await written

    async def _write(self) -> None:
        while self._waiting:
            batch, self._waiting, won = self._waiting, [], {}
            try:
                rows = await self._connection.fetch(_SAVE, _encoded(checkpoint for checkpoint, _ in batch))
                won = {(row["id"], row["revision"]): row["now"] for row in rows}
            except Exception as error:  # one bad value must not fail the others, so each tries again alone
                log.warning("shared commit failed", cause=first_line(error))
            for checkpoint, written in batch:
                if not written.done():
                    # By revision too: one who has lost the run may be in the same batch as its holder.
                    written.set_result(won.get((checkpoint.before.id, checkpoint.decision.run.revision)))
