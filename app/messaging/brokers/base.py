"""What every broker can do."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta

from app.saga.errors import StepError, Transient
from app.wording import trouble_with

BROKER = "broker"  # its name as a dependency
GROUP = "tenantry"  # workers share a topic's messages under this name
JSON = "application/json"
TIMEOUT = 6  # shorter than the outbox's claim on a message

# Takes a message's id, which is the same when it is delivered again, and its body. False: it has had that id.
Handle = Callable[[str, bytes], Awaitable[bool | None]]


@dataclass(frozen=True)
class Reading:
    """The options for consuming a topic."""

    queue: str | None = None  # one of our own, where a broker has queues and the topic's is someone else's
    since: datetime | None = None  # where to begin in a topic that keeps its history and that we have never read


@dataclass(frozen=True)
class Sending:
    """The options for publishing a message."""

    key: str | None = None  # messages with one key keep their order
    lasts: timedelta | None = None  # in a queue that nobody reads


class Broker(ABC):
    """The interface of a message broker.

    `declare`, `publish` and `probe` raise Transient while it cannot be reached.
    """

    def __init__(self, url: str) -> None:
        self._url = url

    @abstractmethod
    async def declare(self, topic: str, queue: str | None = None) -> None:
        """Creates the topic, so that messages are kept for a reader who has not started yet.

        `queue` names that reader's queue, where a broker has those and it differs from the topic.
        """

    @abstractmethod
    async def publish(
        self, topic: str, message_id: str, body: bytes, content_type: str = JSON, how: Sending = Sending()
    ) -> None:
        """Publishes a message, and returns once the broker has it."""

    @abstractmethod
    async def consume(self, topic: str, handle: Handle, how: Reading = Reading()) -> None:
        """Passes each message to `handle`, and then acknowledges it. It ends only by an error, or by cancellation."""

    @abstractmethod
    async def probe(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    @asynccontextmanager
    async def _explained(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(TIMEOUT):
                yield
        except StepError:
            raise
        except Exception as error:  # the client libraries share no base class, and leak the socket's errors too
            remedy = "Check that the broker is running, and that TENANTRY_BROKER_URL is right."
            raise Transient(trouble_with("The broker", error), remedy, repr(error)) from error
