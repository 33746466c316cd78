"""RabbitMQ. A topic is a durable fanout exchange that feeds a durable queue of the same name."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from uuid import uuid4

import aio_pika
from aio_pika.abc import AbstractChannel, AbstractConnection, AbstractIncomingMessage, AbstractQueue

from app.messaging.brokers.base import JSON, TIMEOUT, Broker, Handle


class Connection(Broker):
    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._connection: AbstractConnection | None = None
        self._connecting = asyncio.Lock()

    async def declare(self, topic: str, queue: str | None = None) -> None:
        async with self._explained(), self._channel() as channel:
            await _declare(channel, queue or topic)
            if queue:  # as MassTransit binds a message type to an endpoint
                source = await channel.declare_exchange(topic, aio_pika.ExchangeType.FANOUT, durable=True)
                await (await channel.get_exchange(queue)).bind(source)

    async def publish(self, topic: str, message_id: str, body: bytes, content_type: str = JSON) -> None:
        kept = aio_pika.DeliveryMode.PERSISTENT
        message = aio_pika.Message(body, content_type=content_type, message_id=message_id, delivery_mode=kept)
        async with self._explained(), self._channel() as channel:
            await (await channel.get_exchange(topic, ensure=False)).publish(message, routing_key="")

    async def consume(self, topic: str, handle: Handle) -> None:
        arrived: asyncio.Queue[AbstractIncomingMessage | None] = asyncio.Queue()
        async with self._channel() as channel:
            channel.close_callbacks.add(lambda *_: arrived.put_nowait(None))
            await channel.set_qos(prefetch_count=10)
            await (await _declare(channel, topic)).consume(arrived.put)
            while message := await arrived.get():
                # Without an id a second delivery cannot be recognised here, and is left to its handler.
                digest = hashlib.sha256(message.body).hexdigest()[:16]
                await handle(f"{message.message_id or uuid4()}:{digest}", message.body)
                await message.ack()
        raise ConnectionError("RabbitMQ closed the channel.")

    async def probe(self) -> None:
        async with self._explained(), self._channel():
            pass

    async def close(self) -> None:
        if self._connection:
            with suppress(Exception):
                await self._connection.close()
            self._connection = None

    @asynccontextmanager
    async def _channel(self) -> AsyncIterator[AbstractChannel]:
        """One for each use, since an error closes a channel for all who share it."""
        async with self._connecting:
            try:
                self._connection = self._connection or await aio_pika.connect(self._url, timeout=TIMEOUT)
                channel = await self._connection.channel(on_return_raises=True)
            except Exception:
                await self.close()
                raise
        try:
            yield channel
        finally:
            with suppress(Exception):
                await channel.close()


async def _declare(channel: AbstractChannel, name: str) -> AbstractQueue:
    exchange = await channel.declare_exchange(name, aio_pika.ExchangeType.FANOUT, durable=True)
    queue = await channel.declare_queue(name, durable=True)
    await queue.bind(exchange)
    return queue
