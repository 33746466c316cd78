"""A step that is an HTTP call, with perhaps another that undoes it."""

import json
from dataclasses import dataclass

from app.messaging.http import Caller, Reply
from app.orchestration.document import Call, StepDocument
from app.orchestration.scope import RESULT
from app.orchestration.templates import filled, filled_text, filled_url, references
from app.saga.errors import Permanent, Transient
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json


@dataclass(frozen=True)
class HttpCall(Resource):
    caller: Caller
    step: StepDocument
    scope: Json

    @property
    def needs_undo(self) -> bool:
        return self.step.undo is not None

    def describe(self) -> str:
        return f"What {self.step.calls['do'].method} {self.step.calls['do'].url} does"

    async def ensure(self) -> Json:
        reply = await self._send("do")
        # After a 5xx the undo is called too, unless it needs an id that only a success would have given.
        self._require_success("do", reply, clean=reply.status < 500 or self._undo_needs_the_result)
        return {RESULT + self.step.step_name: reply.body}

    async def remove(self) -> None:
        if not self.step.undo:
            return
        if self._undo_needs_the_result and self.step.step_name not in self.scope["steps"]:
            raise Permanent(
                f"{self.step.step_name} may have taken effect, but its reply never came, and its undo needs that.",
                f"Look in that service for Idempotency-Key {self._key('do')}, undo it there, then abandon this run.",
                action="abandon",
            )
        reply = await self._send("undo")
        if reply.status not in (404, 410):  # already gone
            self._require_success("undo", reply, clean=False)

    async def preview_undo(self) -> list[Consequence]:
        if undo := self.step.undo:
            return [Consequence(Fate.REMOVED, self.describe(), f"By {undo.method} {undo.url}.")]
        return [Consequence(Fate.IRREVERSIBLE, self.describe(), "The definition gives no undo for it.")]

    @property
    def _undo_needs_the_result(self) -> bool:
        used = references(self.step.undo.model_dump() if self.step.undo else None)
        return any(path[:2] == ["steps", self.step.step_name] for path in used)

    def _key(self, which: str) -> str:
        return f"{self.scope['flowId']}.{self.step.step_name}.{which}"

    async def _send(self, which: str) -> Reply:
        call: Call = self.step.calls[which]
        with_secrets = self.scope | {"secrets": self.caller.secrets}
        headers = {name: filled_text(value, with_secrets) for name, value in call.headers.items()}
        if not all(value.isascii() and value.isprintable() for value in headers.values()):
            raise Permanent("A header’s value is not plain ASCII.", "Send it in the body instead.", clean=True)
        default = None if call.method in ("GET", "DELETE") else self.scope["input"]
        body = default if call.body is None else filled(call.body, self.scope)
        url = filled_url(call.url, self.scope)
        return await self.caller.call(call.method, url, headers | {"Idempotency-Key": self._key(which)}, body)

    def _require_success(self, which: str, reply: Reply, clean: bool) -> None:
        if 200 <= reply.status < 300:
            return
        call = self.step.calls[which]
        cause = f"{call.method} {call.url} answered {reply.status}."
        detail = reply.body if isinstance(reply.body, str) else json.dumps(reply.body, indent=2, ensure_ascii=False)
        if reply.status >= 500 or reply.status in (408, 429):
            raise Transient(cause, "Look in that service’s log.", detail, clean=clean, retry_after=reply.retry_after)
        raise Permanent(cause, "Read that service’s reply, below.", detail, clean=clean)
