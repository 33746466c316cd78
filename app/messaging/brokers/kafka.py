"""Kafka, at `kafka://host:port[,host:port]`."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import urlsplit

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import TopicAlreadyExistsError, for_code

from app.messaging.brokers.base import GROUP, JSON, TIMEOUT, Broker, Handle


class Connection(Broker):
    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._options = {"bootstrap_servers": urlsplit(url).netloc}
        self._producer: AIOKafkaProducer | None = None
        self._connecting = asyncio.Lock()

    async def declare(self, topic: str, queue: str | None = None) -> None:
        async with self._explained(), self._admin() as admin:
            brokers = len((await admin.describe_cluster())["brokers"])
            created = await admin.create_topics([NewTopic(topic, num_partitions=1, replication_factor=min(brokers, 3))])
            for _, code, *_ in created.topic_errors:
                if code not in (0, TopicAlreadyExistsError.errno):
                    raise for_code(code)

    async def publish(self, topic: str, message_id: str, body: bytes, content_type: str = JSON) -> None:
        headers = [("message-id", message_id.encode()), ("content-type", content_type.encode())]
        async with self._explained():
            async with self._connecting:
                if self._producer is None:
                    producer = AIOKafkaProducer(**self._options, enable_idempotence=True)
                    try:
                        await producer.start()
                    except BaseException:
                        await producer.stop()
                        raise
                    self._producer = producer
            await self._producer.send_and_wait(topic, body, headers=headers)

    async def consume(self, topic: str, handle: Handle) -> None:
        await self.declare(topic)
        consumer = AIOKafkaConsumer(
            topic,
            **self._options,
            group_id=f"{GROUP}.{topic}",
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            session_timeout_ms=6000,
            heartbeat_interval_ms=2000,
        )
        try:
            await consumer.start()
            async for record in consumer:
                # The time keeps apart the offsets of a topic that was deleted and made again.
                await handle(f"{record.partition}:{record.offset}:{record.timestamp}", record.value or b"")
                await consumer.commit({TopicPartition(topic, record.partition): record.offset + 1})
        finally:
            await consumer.stop()

    async def probe(self) -> None:
        async with self._explained(), self._admin():
            pass

    async def close(self) -> None:
        if self._producer:
            await asyncio.wait([asyncio.ensure_future(self._producer.stop())], timeout=TIMEOUT)

    @asynccontextmanager
    async def _admin(self) -> AsyncIterator[AIOKafkaAdminClient]:
        admin = AIOKafkaAdminClient(**self._options)
        try:
            await admin.start()
            yield admin
        finally:
            await admin.close()
