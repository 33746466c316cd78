"""A step that a remote worker performs, on a DO or UNDO command."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal
from uuid import UUID

from pydantic import field_validator
from sqlalchemy.ext.asyncio import AsyncConnection

from app.messaging.brokers.base import BROKER
from app.messaging.bus import Bus
from app.messaging.envelopes import AnyCase, Enveloped
from app.orchestration.document import StepDocument
from app.orchestration.scope import RESULT
from app.orchestration.templates import filled
from app.saga import calls
from app.saga.commit import Commit
from app.saga.deciding.events import LandedLate
from app.saga.delivery.inbox import Receipt, ignored
from app.saga.errors import NotFound, Refused, Transient
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json, Run, Signal
from app.saga.running.engine import Tx
from app.saga.status import FINAL
from app.saga.storage import outgoing, run_store

REPLIES = "orchestrator.response.result"

Heir = Callable[[AsyncConnection, Run], Awaitable[UUID | None]]


def topics_of(saga: str, step: StepDocument) -> dict[str, str]:
    base = f"orchestrator.{saga}.{step.step_name}"
    return {"DO": base if step.legacy else f"{base}.do", "UNDO": f"{base}.undo"}


def reply_signal(step_name: str, action: str) -> str:
    return f"{step_name}.{action}"


@dataclass(frozen=True)
class Command(Resource):
    """The effect of a command to a remote worker, as a resource."""

    needs = (BROKER,)

    bus: Bus
    saga: str
    step: StepDocument
    seq: int
    scope: Json

    @property
    def needs_undo(self) -> bool:
        return self.step.has_undo

    @property
    def is_irreversible(self) -> bool:
        return self.step.undo_is_in_doubt or not self.step.has_undo

    def describe(self) -> str:
        return f"What the worker on {topics_of(self.saga, self.step)['DO']} does"

    # The command itself goes through the outbox. While the broker is down, these two make the run wait, which
    # would otherwise count the reply as lost.
    async def ensure(self) -> Json:
        await self._probe()
        return {}

    async def remove(self) -> None:
        await self._probe()

    async def record(self, tx: Commit) -> Json:
        await self._send(tx, "DO")
        return {}

    async def unrecord(self, tx: Commit) -> None:
        await outgoing.withdraw(tx.db, topics_of(self.saga, self.step)["DO"], UUID(self.scope["flowId"]))
        if self.step.has_undo:
            await self._send(tx, "UNDO")

    async def preview_undo(self) -> list[Consequence]:
        if self.is_irreversible:
            return [Consequence(Fate.IRREVERSIBLE, self.describe(), "The definition declares no undo for it.")]
        return [Consequence(Fate.REMOVED, self.describe(), "By an UNDO command to that worker.")]

    async def _probe(self) -> None:
        with calls.call(BROKER, "Ask whether it is up"):
            await self.bus.broker.probe()

    async def _send(self, tx: Commit, action: str) -> None:
        headers = {
            "flowId": self.scope["flowId"],
            "stepName": self.step.step_name,
            "action": action,
            "seq": self.seq,
            "orchestrationName": self.saga,
        } | calls.trace_headers()
        headers |= {"objectType": self.step.object_type} if self.step.object_type else {}
        payload = self.scope["input"] if self.step.payload is None else filled(self.step.payload, self.scope)
        topic = topics_of(self.saga, self.step)[action]
        await tx.publish(topic, {"headers": headers, "payload": payload}, UUID(self.scope["flowId"]), outside=True)


class Headers(AnyCase):
    """The headers of a remote worker's reply."""

    flow_id: str
    step_name: str
    action: Literal["DO", "UNDO"] = "DO"
    status: bool
    error_message: str | None = None

    @field_validator("action", mode="before")
    @classmethod
    def _as_workers_write_it(cls, given: Any) -> str:
        return str(given or "DO").upper()


class Reply(Enveloped):
    """A remote worker's reply to a command."""

    headers: Headers
    payload: Any = None


async def on_reply(tx: Tx, message: Json, heir_of: Heir | None = None) -> Receipt:
    headers = Reply.model_validate(message).headers
    try:
        run = await run_store.load(tx.db, UUID(headers.flow_id))
    except (ValueError, NotFound):
        return ignored("No run has this flowId.")
    # An UNDO carries the flowId of its DO, even where a later run has sent it.
    heir = await heir_of(tx.db, run) if heir_of and run.status in FINAL and headers.action == "UNDO" else None
    run = await tx.lock(heir or run.id)
    tx.engine.saga_of(run)  # if we lack its version, the reply is set aside for a replay
    try:
        await tx.apply(run, Signal(reply_signal(headers.step_name, headers.action), message))
    except Refused:
        if headers.action == "DO" and headers.status and headers.step_name in run.steps:
            with suppress(Refused):
                await tx.apply(run, LandedLate(headers.step_name))
                return Receipt(f"{headers.step_name} has succeeded late, so it is undone again.", run.id)
        return ignored(f"{headers.step_name} awaits no {headers.action} reply: it is a duplicate, or late.", run.id)
    return Receipt(f"Gave the {headers.action} reply to {headers.step_name}.", run.id)


def read_reply(message: Json) -> Json:
    reply = Reply.model_validate(message)
    if not reply.headers.status:
        cause = reply.headers.error_message or "It gave no cause."
        # A worker that reports a failure has cleaned up after itself.
        raise Transient(f"The worker answered with a failure: {cause}", "Look in that worker’s log.", clean=True)
    return {RESULT + reply.headers.step_name: reply.payload} if reply.headers.action == "DO" else {}
