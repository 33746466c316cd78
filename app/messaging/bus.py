"""Connects the outbox and the inbox to a broker."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial

import structlog

from app.database.connect import UNREACHABLE
from app.messaging.brokers.base import JSON, Broker, Handle, Reading, Sending
from app.saga.delivery import inbox
from app.saga.errors import StepError, scrub
from app.saga.running.engine import Engine
from app.saga.storage.outgoing import Message
from app.tasks import cancel_all
from app.wording import trouble_with

log = structlog.get_logger()

EVENTS_LAST = timedelta(days=30)
STEADY_AFTER = 10  # seconds for which a consumer has run again, and longer than a broker's timeout


@dataclass
class Bus:
    """Publishes the outbox's messages to a broker, and feeds the inbox from it."""

    broker: Broker
    _declared: set[tuple[str, str | None]] = field(default_factory=set)
    stopped: dict[str, str] = field(default_factory=dict)  # topics whose consumers have stopped, each with why

    async def declare(self, topic: str, queue: str | None = None) -> None:
        if (topic, queue) not in self._declared:
            await self.broker.declare(topic, queue)
            self._declared.add((topic, queue))

    async def send(self, message: Message, queue: str | None = None, content_type: str = JSON) -> None:
        """Publishes a message. This is the outbox's route for whatever is meant for other services."""
        body = json.dumps(message.payload, ensure_ascii=False).encode()
        # A run awaits what it sends. Anything else is an event, which may have no reader.
        how = Sending(key=str(message.run_id)) if message.run_id else Sending(lasts=EVENTS_LAST)
        await self.declare(message.topic, queue)
        try:
            await self.broker.publish(message.topic, message.id, body, content_type, how)
        except Exception:
            self._declared.discard((message.topic, queue))  # perhaps someone has deleted it
            raise

    async def listen(
        self,
        engine: Engine,
        subscriptions: Callable[[], Mapping[str, inbox.Handler]],
        reading_of: Callable[[str], Reading] = lambda _: Reading(),
    ) -> None:
        """Consumes each subscribed topic until cancelled. Subscriptions may be added or changed meanwhile."""

        async def handle(topic: str, message_id: str, body: bytes) -> bool:
            take = partial(inbox.take, engine, f"{topic}:{message_id}", topic, body, subscriptions()[topic])
            return await self._until_stored(engine, topic, take)

        consumers: dict[tuple[str, Reading], asyncio.Task[None]] = {}
        try:
            while True:
                wanted = {(topic, reading_of(topic)) for topic in subscriptions()}
                await cancel_all([consumers.pop(each) for each in consumers.keys() - wanted])
                for topic, how in wanted - consumers.keys():
                    consuming = self._keep_consuming(engine, topic, partial(handle, topic), how)
                    consumers[topic, how] = asyncio.create_task(consuming)
                await asyncio.sleep(1)
        finally:
            await cancel_all(consumers.values())

    async def _until_stored(self, engine: Engine, topic: str, take: Callable[[], Awaitable[bool]]) -> bool:
        """Keeps a message, unacknowledged, until the inbox has stored it.

        The inbox sets a bad message aside, so an error here is Tenantry's own, usually its database being down. Giving
        the message back would count as a failed delivery, for all that were prefetched with it too, and RabbitMQ's
        quorum queues drop a message after a number of those.
        """
        cause = None
        while True:
            try:
                is_new = await take()
            except Exception as error:
                cause = scrub(f"Nothing reads {topic}. {trouble_with('Tenantry’s database', error)}", engine.secrets)
                await self._note_stop(engine, topic, cause)
                await asyncio.sleep(1)
            else:
                if cause:
                    self.stopped.pop(topic, None)
                return is_new

    async def _keep_consuming(self, engine: Engine, topic: str, handle: Handle, how: Reading) -> None:
        while True:
            steady = asyncio.get_running_loop().call_later(STEADY_AFTER, self.stopped.pop, topic, None)
            try:
                await self.broker.consume(topic, handle, how)
            except Exception as error:
                steady.cancel()
                said = error.problem.cause if isinstance(error, StepError) else trouble_with("The broker", error)
                await self._note_stop(engine, topic, scrub(f"Nothing reads {topic}. {said}", engine.secrets))
            await asyncio.sleep(1)

    async def _note_stop(self, engine: Engine, topic: str, cause: str) -> None:
        log.warning("consumer stopped", topic=topic, cause=cause)
        is_first, self.stopped[topic] = not self.stopped, cause
        if is_first:
            with suppress(*UNREACHABLE):
                async with engine.transaction() as tx:
                    await tx.alert("A consumer has stopped", cause, "It is started again every second.", "/")
