"""RabbitMQ. A topic is a durable fanout exchange that feeds a durable queue of the same name."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any
from uuid import uuid4

import aio_pika
from aio_pika.abc import AbstractChannel, AbstractConnection, AbstractIncomingMessage
from aio_pika.exceptions import ChannelNotFoundEntity

from app.messaging.brokers.base import JSON, TIMEOUT, Broker, Handle, Reading, Sending

RENEW_AFTER = 10  # quiet seconds


class Connection(Broker):
    """A connection to RabbitMQ."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._connection: AbstractConnection | None = None
        self._connecting = asyncio.Lock()

    async def declare(self, topic: str, queue: str | None = None) -> None:
        """Declares the exchange and the queue.

        What exists is used as it is: declaring it again would have to repeat all its arguments.
        """
        async with self._explained():
            own = queue or topic
            for name in {topic, own}:
                await self._unless_there(partial(_exchange, name))
            await self._unless_there(partial(_queue, own))
            async with self._channel() as channel:
                await (await channel.get_queue(own)).bind(own, topic)
                if own != topic:  # as MassTransit binds a message type to an endpoint
                    await (await channel.get_exchange(own)).bind(topic, topic)

    async def publish(
        self, topic: str, message_id: str, body: bytes, content_type: str = JSON, how: Sending = Sending()
    ) -> None:
        kept = aio_pika.DeliveryMode.PERSISTENT
        message = aio_pika.Message(
            body, content_type=content_type, message_id=message_id, delivery_mode=kept, expiration=how.lasts
        )
        async with self._explained(), self._channel() as channel:
            await (await channel.get_exchange(topic, ensure=False)).publish(message, routing_key=topic)

    async def consume(self, topic: str, handle: Handle, how: Reading = Reading()) -> None:
        await self.declare(topic, how.queue)
        while True:
            await self._consume_until_quiet(how.queue or topic, handle)

    async def _consume_until_quiet(self, queue: str, handle: Handle) -> None:
        """Consumes until the queue has been quiet for a while, so that the caller opens a new channel.

        A channel can outlive a quorum queue that is deleted and made anew, and hear nothing ever again.
        """
        arrived: asyncio.Queue[AbstractIncomingMessage] = asyncio.Queue()
        async with self._channel() as channel:
            await channel.set_qos(prefetch_count=10)
            tag = await (await channel.get_queue(queue)).consume(arrived.put)
            # RabbitMQ cancels the consumer of a deleted queue, and leaves its channel open.
            underlay: Any = await channel.get_underlay_channel()
            quiet_seconds = 0
            while not channel.is_closed and tag in underlay.consumers:
                try:
                    async with asyncio.timeout(1):
                        message = await arrived.get()
                except TimeoutError:
                    if (quiet_seconds := quiet_seconds + 1) == RENEW_AFTER:
                        return
                    continue
                quiet_seconds = 0
                await _take(message, handle)
        raise ConnectionError("RabbitMQ has closed the channel, or the queue was deleted.")

    async def probe(self) -> None:
        async with self._explained(), self._channel():
            pass

    async def close(self) -> None:
        if self._connection:
            with suppress(Exception):
                await self._connection.close()
            self._connection = None

    async def _unless_there(self, declare: Callable[[AbstractChannel, bool], Awaitable[None]]) -> None:
        try:
            async with self._channel() as channel:
                await declare(channel, True)
        except ChannelNotFoundEntity:
            async with self._channel() as channel:
                await declare(channel, False)

    @asynccontextmanager
    async def _channel(self) -> AsyncIterator[AbstractChannel]:
        """Opens a channel for one use, since an error closes a channel for all who share it."""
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


async def _exchange(name: str, channel: AbstractChannel, passive: bool) -> None:
    await channel.declare_exchange(name, aio_pika.ExchangeType.FANOUT, durable=True, passive=passive)


async def _queue(name: str, channel: AbstractChannel, passive: bool) -> None:
    await channel.declare_queue(name, durable=True, passive=passive)


async def _take(message: AbstractIncomingMessage, handle: Handle) -> None:
    # Without an id a second delivery cannot be recognised here, and is left to its handler.
    message_id = f"{message.message_id or uuid4()}:{hashlib.sha256(message.body).hexdigest()[:16]}"
    if await handle(message_id, message.body) is False and not message.redelivered:
        await handle(f"{uuid4()}:{message_id}", message.body)  # its sender has used the id again
    await message.ack()
