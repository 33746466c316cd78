"""Connects the outbox and the inbox to a broker."""

import asyncio
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import structlog

from app.messaging.brokers.base import JSON, Broker
from app.saga.delivery import inbox
from app.saga.running.engine import Engine
from app.saga.storage.outgoing import Message
from app.tasks import cancel_all

log = structlog.get_logger()


@dataclass
class Bus:
    broker: Broker
    _declared: set[str] = field(default_factory=set)

    async def declare(self, topic: str, queue: str | None = None) -> None:
        if topic not in self._declared:
            await self.broker.declare(topic, queue)
            self._declared.add(topic)

    async def send(self, message: Message, queue: str | None = None, content_type: str = JSON) -> None:
        """The outbox's route for whatever is meant for other services."""
        await self.declare(message.topic, queue)
        try:
            await self.broker.publish(message.topic, message.id, json.dumps(message.payload).encode(), content_type)
        except Exception:
            self._declared.discard(message.topic)  # perhaps someone has deleted it
            raise

    async def listen(self, engine: Engine, subscriptions: Callable[[], Mapping[str, inbox.Handler]]) -> None:
        """Consumes each subscribed topic until cancelled. Subscriptions may be added meanwhile."""

        async def handle(topic: str, message_id: str, body: bytes) -> None:
            await inbox.take(engine, f"{topic}:{message_id}", topic, body, subscriptions()[topic])

        consumers: dict[str, asyncio.Task[None]] = {}
        try:
            while True:
                for topic in subscriptions():
                    ended = consumers.get(topic)
                    if ended and not ended.done():
                        continue
                    if ended and not ended.cancelled():
                        log.warning("consumer stopped", topic=topic, cause=repr(ended.exception()))
                    consumers[topic] = asyncio.create_task(self.broker.consume(topic, partial(handle, topic)))
                await asyncio.sleep(1)
        finally:
            await cancel_all(consumers.values())
