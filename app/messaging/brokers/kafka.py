"""Kafka, at `kafka[s]://[user:password@]host:port[,host:port][?mechanism=…]`."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, ConsumerRebalanceListener, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.conn import create_conn
from aiokafka.errors import KafkaConnectionError, MessageSizeTooLargeError, TopicAlreadyExistsError, for_code

from app.messaging.brokers.base import GROUP, JSON, TIMEOUT, Broker, Handle, Reading, Sending
from app.saga.errors import Permanent
from app.settings import ConfigError

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")


class Connection(Broker):
    """A connection to Kafka."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self._options = _options_of(url)
        self._producer: AIOKafkaProducer | None = None
        self._connecting = asyncio.Lock()

    async def declare(self, topic: str, queue: str | None = None) -> None:
        async with self._explained(), self._admin() as admin:
            if topic in await admin.list_topics():  # our login need not have the right to create it
                return
            brokers = len((await admin.describe_cluster())["brokers"])
            created = await admin.create_topics([NewTopic(topic, num_partitions=1, replication_factor=min(brokers, 3))])
            for _, code, *_ in created.topic_errors:
                if code not in (0, TopicAlreadyExistsError.errno):
                    raise for_code(code)

    async def publish(
        self, topic: str, message_id: str, body: bytes, content_type: str = JSON, how: Sending = Sending()
    ) -> None:
        headers = [("message-id", message_id.encode()), ("content-type", content_type.encode())]
        async with self._explained():
            async with self._connecting:
                if self._producer is None:
                    # Not idempotent: one refused message would leave a gap in its numbers, and stop all after it.
                    producer = AIOKafkaProducer(**self._options, acks="all")
                    try:
                        await producer.start()
                    except BaseException:
                        await producer.stop()
                        raise
                    self._producer = producer
            try:
                await self._producer.send_and_wait(topic, body, how.key.encode() if how.key else None, headers=headers)
            except MessageSizeTooLargeError as error:
                cause = f"Kafka refused a message of {len(body):,} bytes on {topic}, because it is too large."
                raise Permanent(cause, "Raise the topic’s max.message.bytes, then send it again.") from error

    async def consume(self, topic: str, handle: Handle, how: Reading = Reading()) -> None:
        await self.declare(topic)
        consumer = AIOKafkaConsumer(
            **self._options,
            group_id=f"{GROUP}.{topic}",
            enable_auto_commit=False,
            auto_offset_reset="earliest",
            isolation_level="read_committed",
            session_timeout_ms=6000,
            heartbeat_interval_ms=2000,
        )
        consumer.subscribe([topic], listener=_SkipsHistory(consumer, how.since) if how.since else None)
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
        admin, is_started = AIOKafkaAdminClient(**self._options), False
        try:
            with suppress(KafkaConnectionError):
                await admin.start()
                is_started = True
            if not is_started:
                await self._dial()
                await admin.start()
            yield admin
        finally:
            await admin.close()

    async def _dial(self) -> None:
        """Opens a bare connection, which raises the reason for a failure. A client that cannot start only logs it."""
        options = dict(self._options)
        first = urlsplit(f"//{options.pop('bootstrap_servers')[0]}")
        (await create_conn(first.hostname, first.port or 9092, **options)).close()


class _SkipsHistory(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, consumer: AIOKafkaConsumer, since: datetime) -> None:
        self._consumer, self._since = consumer, int(since.timestamp() * 1000)

    async def on_partitions_revoked(self, revoked: set[TopicPartition]) -> None:
        return None

    async def on_partitions_assigned(self, assigned: set[TopicPartition]) -> None:
        if unread := [each for each in assigned if await self._consumer.committed(each) is None]:
            ends = await self._consumer.end_offsets(unread)  # first, so that nothing can come between the two
            firsts = await self._consumer.offsets_for_times(dict.fromkeys(unread, self._since))
            for each in unread:
                self._consumer.seek(each, firsts[each].offset if firsts.get(each) else ends[each])


def _options_of(url: str) -> dict[str, Any]:
    address = urlsplit(url)
    given, has_tls = dict(parse_qsl(address.query)), address.scheme == "kafkas"
    mechanism = given.pop("mechanism", "PLAIN").upper()
    if given or mechanism not in MECHANISMS:
        raise ConfigError(f"TENANTRY_BROKER_URL: Kafka’s one parameter is mechanism: {', '.join(MECHANISMS)}.")
    options: dict[str, Any] = {
        "bootstrap_servers": address.netloc.rpartition("@")[2].split(","),
        "security_protocol": ("SASL_" if address.username else "") + ("SSL" if has_tls else "PLAINTEXT"),
        "ssl_context": ssl.create_default_context() if has_tls else None,
    }
    if address.username:
        login = {"sasl_plain_username": address.username, "sasl_plain_password": address.password or ""}
        options |= {"sasl_mechanism": mechanism} | {name: unquote(value) for name, value in login.items()}
    return options
