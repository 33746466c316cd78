"""Records what an attempt did: its requests to other systems, and the effect on each resource.

Code that calls another system reports to this module. Outside an attempt, nothing is kept.
"""

import secrets
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from enum import StrEnum
from time import time

from app.saga.errors import scrub
from app.saga.run import Json

MOST = 200  # the most calls, and the most effects, kept for one attempt; the latest calls are the ones kept
LONGEST_REQUEST, LONGEST_REPLY, LONGEST_OUTPUT = 300, 1000, 8000


class Effect(StrEnum):
    """What an attempt did to a resource."""

    CREATED = "created"
    CORRECTED = "corrected"
    ALREADY_SO = "already_so"
    REMOVED = "removed"


def _span_id() -> str:
    return secrets.token_hex(8)


@dataclass
class Call:
    """One request to another system, with its outcome."""

    system: str
    request: str
    status: int | str | None = None  # None: no answer came
    reply: str = ""  # only of a refusal
    began: float = field(default_factory=time)
    ended: float | None = None
    span_id: str = field(default_factory=_span_id)
    output: str = ""  # a command's

    def end(self, status: int | str | None, refusal: str = "") -> None:
        self.status, self.reply, self.ended = status, refusal, time()

    def as_json(self, hidden: Iterable[str]) -> Json:
        return {
            "system": self.system,
            "request": scrub(self.request, hidden, LONGEST_REQUEST),
            "status": self.status,
            "seconds": round((self.ended or time()) - self.began, 4),
            "reply": scrub(self.reply, hidden, LONGEST_REPLY),
        } | ({"output": scrub(self.output, hidden, len(self.output))[-LONGEST_OUTPUT:]} if self.output else {})


@dataclass
class Recording:
    """The calls and effects of one attempt."""

    trace_id: str | None = None  # only where traces are exported
    calls: deque[Call] = field(default_factory=lambda: deque(maxlen=MOST))
    effects: dict[str, Effect] = field(default_factory=dict)
    began: float = field(default_factory=time)
    span_id: str = field(default_factory=_span_id)

    @contextmanager
    def on(self) -> Iterator[None]:
        token = _recording.set(self)
        try:
            yield
        finally:
            _recording.reset(token)


_recording: ContextVar[Recording | None] = ContextVar("recording", default=None)


def begin(system: str, request: str) -> Call:
    made = Call(system, request)
    if recording := _recording.get():
        recording.calls.append(made)
    return made


@contextmanager
def call(system: str, request: str) -> Iterator[Call]:
    """Records the block as one call.

    Unless the block ends the call itself, its status is `ok`, or its reply is the block's error.
    """
    made = begin(system, request)
    try:
        yield made
    except Exception as error:
        if made.ended is None:
            made.end(None, str(error.__cause__ or error) or type(error).__name__)
        raise
    if made.ended is None:
        made.end("ok")


def note(what: str, effect: Effect) -> None:
    if (recording := _recording.get()) and len(recording.effects) < MOST:
        recording.effects.setdefault(what, effect)


def trace_headers(made: Call | None = None) -> dict[str, str]:
    """Returns the W3C Trace Context headers, so that the other system's spans join the run's trace."""
    recording = _recording.get()
    if recording is None or recording.trace_id is None:
        return {}
    return {"traceparent": f"00-{recording.trace_id}-{(made or recording).span_id}-01"}
