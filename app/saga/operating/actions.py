"""What operators do to runs. Each action and its audit entry share one transaction."""

from dataclasses import dataclass
from uuid import UUID

from app.saga.authority import Rule
from app.saga.deciding.decide import why_not
from app.saga.deciding.events import Commanded
from app.saga.errors import Forbidden, Invalid, Refused
from app.saga.run import Json, Run, Signal
from app.saga.running.engine import Engine, Tx
from app.saga.status import DONE, FINAL, Action, Direction
from app.saga.storage import audit, run_store

PART_OF_ANOTHER = "This run is part of another run. Compensate, abandon or correct that one instead."


@dataclass(frozen=True)
class Request:
    """Who asks for an action, and why."""

    actor: str
    reason: str = ""
    # The newest audit entry that the operator's page showed. If there is a newer one, someone got in first.
    seen: int | None = None
    roles: frozenset[str] | None = None  # None where they were checked before, or it is no person's request
    identities: frozenset[str] = frozenset()  # by which the same person is recognized, should this need a second one
    approval_id: UUID | None = None  # of the request for approval that this carries out
    approved_by: str = ""


def require(rule: Rule, request: Request) -> None:
    if reason := rule.forbids(request.roles):
        raise Forbidden(reason)


def obstacle(engine: Engine, run: Run, action: Action) -> str | None:
    if run.parent_id and action in (Action.COMPENSATE, Action.ABANDON, Action.CORRECT):
        return PART_OF_ANOTHER
    try:
        saga = engine.saga_of(run)
        if reason := why_not(saga, run, action):
            return reason
        state = engine.state_of(run)
        if action is Action.MARK_UNDONE and saga.steps[run.step].has_records(state):
            return (
                "This step also changes Tenantry’s own records, so only Tenantry can undo it. Fix the cause and retry."
            )
        return saga.rule(action).unless(state)
    except Refused as refusal:
        return str(refusal)


def rule_for(engine: Engine, run: Run, action: Action) -> Rule:
    """Returns an action's rule in the words that are true of this run."""
    try:
        return engine.saga_of(run).rule(action).worded_for(engine.state_of(run))
    except Refused:  # This release lacks the run's version, or the installation lacks its cell.
        return Rule()


async def lock_for(tx: Tx, run_id: UUID, request: Request) -> Run:
    run = await tx.lock(run_id)
    if request.seen is not None:
        newest = await audit.of_runs(tx.db, run_id, limit=1)
        if newest and newest[0].id > request.seen:
            raise Refused(f"Nothing was done, because the run has changed. {_latest(tx.engine, newest[0], run)}")
    return run


async def refusal(tx: Tx, run: Run, reason: str) -> Refused:
    """Builds the error for a refused action. It names the latest action, which tells the loser of a race who won."""
    newest = await audit.of_runs(tx.db, run.id, limit=1)
    return Refused(f"{reason} {_latest(tx.engine, newest[0], run)}" if newest else reason)


async def admit(tx: Tx, run: Run, action: Action, request: Request) -> None:
    """Checks that the action is allowed.

    Raises Forbidden if this person may not take it, and Refused if nobody may now.
    """
    require(tx.engine.saga_of(run).rule(action), request)
    if reason := obstacle(tx.engine, run, action):
        raise await refusal(tx, run, reason)


def admit_signal(engine: Engine, run: Run, name: str, request: Request) -> None:
    rule = engine.saga_of(run).signal_rule(name)
    require(rule, request)
    if reason := rule.unless(engine.state_of(run)):
        raise Refused(reason)


async def command(tx: Tx, run: Run, action: Action, request: Request, changes: Json | None = None) -> Run:
    """Takes an operator's action on a run, and audits it. The caller must have locked the run."""
    await admit(tx, run, action, request)
    detail: Json = {"step": run.step}
    if changes:
        used = used_inputs(tx.engine, run, await run_store.attempts_of(tx.db, run.id))
        if errors := {name: f"{used[name]} has already used this." for name in changes if name in used}:
            raise Invalid(errors)
        detail |= {"before": {name: run.state.get(name) for name in changes}, "after": changes}
    after = await tx.apply(run, Commanded(action, changes or {}))
    await audit.record(tx.db, request.actor, action, run, request.reason, detail)
    if action is Action.ABANDON:
        await abandon_children(tx, run.id)
    return after


async def signal(tx: Tx, run: Run, sent: Signal, request: Request) -> Run:
    admit_signal(tx.engine, run, sent.name, request)
    after = await tx.apply(run, sent)
    await audit.record(tx.db, request.actor, "signal", run, request.reason, {"signal": sent.name, "step": run.step})
    return after


def used_inputs(engine: Engine, run: Run, attempts: list[run_store.Attempt]) -> dict[str, str]:
    """Maps each value that a step has acted on, or may have, to that step's name."""
    in_doubt = {attempt.step for attempt in attempts if attempt.in_doubt}
    used: dict[str, str] = {}
    for name, step in reversed(run.steps.items()):
        if step.direction is Direction.DO and (step.status in DONE or step.wait_until or name in in_doubt):
            state = engine.state_of(run)
            engine.saga_of(run).steps[name].resources(state)
            used |= dict.fromkeys(state.read, name)
    return used


async def abandon_children(tx: Tx, run_id: UUID) -> None:
    for child in await run_store.children(tx.db, run_id):
        child = child if child.status in FINAL else await tx.lock(child.id)
        for action in (Action.PAUSE, Action.ABANDON):
            if child.status not in FINAL and not why_not(tx.engine.saga_of(child), child, action):
                child = await tx.apply(child, Commanded(action))


def _latest(engine: Engine, entry: audit.Entry, run: Run) -> str:
    seconds = max(0, round((run.as_of - entry.at).total_seconds()))
    when = f"{seconds} s ago" if seconds < 120 else f"at {entry.at:%Y-%m-%d %H:%M} UTC"
    return f"The last action on it was “{engine.label_of(entry)}”, by {entry.actor}, {when}."
