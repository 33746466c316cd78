"""A step that is an HTTP call, with perhaps another that undoes it."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

from app.messaging.http import Caller, Reply
from app.orchestration.document import Call, StepDocument
from app.orchestration.scope import RESULT, UndoByHand
from app.orchestration.templates import filled, filled_text, filled_url, references
from app.saga.errors import NotYet, Permanent, Transient
from app.saga.resource import Consequence, Fate, Resource
from app.saga.run import Json, StepRun

_STILL_AT_WORK = (409, 425)  # to a repeated Idempotency-Key, while the first request is being carried out
_MOST_ASKS = 240  # half a second apart
_GATEWAY_TIMEOUT = 504  # the service behind it may be at work still


@dataclass(frozen=True)
class HttpCall(Resource):
    """The effect of a step's HTTP call, as a resource."""

    caller: Caller
    step: StepDocument
    scope: Json
    so_far: StepRun = field(default_factory=StepRun)

    @property
    def needs_undo(self) -> bool:
        return self.step.undo is not None

    @property
    def is_irreversible(self) -> bool:
        return self.step.undo is None

    @property
    def stable_key(self) -> str:
        return f"What {self.step.calls['do'].method} {self.step.calls['do'].url} does"

    def describe(self) -> str:
        return f"The effect of {self._shown('do')}"

    async def ensure(self) -> Json:
        reply = await self._send("do")
        if reply.status in _STILL_AT_WORK and self.so_far.dirty:
            self._ask_again(reply)
        # After a 5xx the undo is called too, unless it needs an id that only a success would have given.
        clean = 400 <= reply.status < 500 or (reply.status >= 500 and self._undo_needs_the_result)
        self._require_success("do", reply, clean=clean and reply.status != _GATEWAY_TIMEOUT)
        return {RESULT + self.step.step_name: _result_of(reply)}

    async def remove(self) -> None:
        if not self.step.undo:
            return
        name = self.step.step_name
        if self._lacks_the_result:
            raise UndoByHand(
                f"{name} may have taken effect, but its result never came, and its undo needs that.",
                f"Look in that service for Idempotency-Key {self._key('do')}, and undo it there.",
            )
        reply = await self._send("undo")
        if reply.status not in (404, 410):
            self._require_success("undo", reply, clean=False)
        elif self._may_land_yet:
            raise Permanent(
                f"The undo of {name} found nothing, but its call was never answered and may take effect yet.",
                f"Look in that service for Idempotency-Key {self._key('do')}. Once that call has ended, retry.",
            )

    async def preview_undo(self) -> list[Consequence]:
        if self._lacks_the_result:
            why = "Its result never came, and its undo needs that. You will have to undo it by hand."
            return [Consequence(Fate.IRREVERSIBLE, self.describe(), why)]
        if self.step.undo:
            return [Consequence(Fate.REMOVED, self.describe(), f"By {self._shown('undo')}.")]
        return [Consequence(Fate.IRREVERSIBLE, self.describe(), "The definition gives no undo for it.")]

    @property
    def _undo_needs_the_result(self) -> bool:
        used = references(self.step.undo.model_dump() if self.step.undo else None)
        return any(path[:2] == ["steps", self.step.step_name] for path in used)

    @property
    def _lacks_the_result(self) -> bool:
        return self._undo_needs_the_result and self.step.step_name not in self.scope["steps"]

    @property
    def _may_land_yet(self) -> bool:
        """True if the call was never answered and may still take effect.

        A person who retries after being told so is taken to have checked.
        """
        error, told = self.so_far.error, self.so_far.undo_error
        return bool(self.so_far.dirty and error and not error.settled and not (told and told.permanent))

    def _ask_again(self, reply: Reply) -> None:
        """Has the call repeated shortly. For two minutes or more this spends no attempt."""
        asked = self.so_far.progress[0] if self.so_far.progress else 0
        if asked < _MOST_ASKS and not reply.retry_after:
            raise NotYet((asked + 1, _MOST_ASKS))
        cause = f"An earlier {self._shown('do')} has not ended: its repeat was answered {reply.status}."
        raise Transient(cause, "Look in that service’s log.", retry_after=reply.retry_after)

    def _shown(self, which: str) -> str:
        """Returns a call's method and address. The placeholders stay only while one of them has no value."""
        call = self.step.calls[which]
        with suppress(Permanent):
            return f"{call.method} {filled_url(call.url, self.scope)}"
        return f"{call.method} {call.url}"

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
        if reply.is_success:
            return
        cause = f"{self._shown(which)} answered {reply.status}."
        detail = reply.body if isinstance(reply.body, str) else json.dumps(reply.body, indent=2, ensure_ascii=False)
        if reply.status >= 500 or reply.status in (408, 429):
            # A refusal says nothing of an earlier request, which may be at work still.
            settled = reply.status in (500, 501) or (not self._may_land_yet and reply.status != _GATEWAY_TIMEOUT)
            remedy = "Look in that service’s log."
            raise Transient(cause, remedy, detail, clean=clean, retry_after=reply.retry_after, settled=settled)
        raise Permanent(cause, "Read that service’s reply, below.", detail, clean=clean, settled=True)


def _result_of(reply: Reply) -> Any:
    """Returns the step's result.

    A reply that only points to what it has made gives that address, and its last part as `id`.
    """
    if reply.location is None or (reply.body != "" and reply.status != 303):
        return reply.body
    where = {"location": reply.location, "id": unquote(urlsplit(reply.location).path.rstrip("/").rpartition("/")[2])}
    return where | (reply.body if isinstance(reply.body, dict) else {})
