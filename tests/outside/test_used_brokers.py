"""Brokers that others use already."""

import asyncio
import json
from urllib.parse import quote

import aio_pika
import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from app.messaging.brokers import broker_at
from app.messaging.bus import Bus
from app.saga.errors import Permanent, Transient
from app.saga.storage.outgoing import Message
from tests.orchestration.test_brokers import REPLIES, arrivals, execute, register
from tests.support.background import do
from tests.support.brokers import Service
from tests.support.client import unique
from tests.support.receiver import receiver
from tests.support.waiting import until

GO = {"stepName": "go", "kind": "signal"}


def keys(lab):
    return sorted(row["key"] for row in lab.sql("SELECT key FROM runs"))


@pytest.fixture
def rabbit(broker_servers):
    """Its `on` runs a function with a channel, without the product's code."""
    server = broker_servers("rabbitmq")

    async def on(use):
        async with await aio_pika.connect(server.url) as connection:
            return await use(await connection.channel())

    server.on = lambda use: do(on(use))
    return server


@pytest.fixture
def kafka(broker_servers):
    server = broker_servers("kafka")
    server.at = {"bootstrap_servers": f"127.0.0.1:{server.port}"}
    return server


def put(rabbit, exchange, message, routing_key="", **properties):
    async def publish(channel):
        target = await channel.get_exchange(exchange) if exchange else channel.default_exchange
        await target.publish(aio_pika.Message(json.dumps(message).encode(), **properties), routing_key)

    rabbit.on(publish)


def state_of(rabbit, queue):
    return rabbit.on(lambda channel: channel.declare_queue(queue, passive=True)).declaration_result


def test_arabic_is_sent_as_utf8(make_lab, broker):
    lab = make_lab(broker_url=broker.url).start_worker()
    name = register(lab, {"stepName": "a"})
    body = json.dumps({"orchestrationName": name, "payload": {"text": "ن" * 180_000}}, ensure_ascii=False)
    with Service(broker.url, topic := f"orchestrator.{name}.a.do") as service:
        lab.api.post("/api/orchestrations/execute", content=body.encode()).raise_for_status()

        assert service.hears(topic)["payload"] == {"text": "ن" * 180_000}


@pytest.mark.parametrize("history", [False, True])
def test_a_trigger_begins_at_its_registration_unless_it_asks_for_history(make_lab, broker, history):
    lab, topic = make_lab(broker_url=broker.url), unique("orders")
    with Service(broker.url) as service:
        service.send(topic, {"id": "old"})
        register(lab, GO, triggerTopic=topic, triggerHistory=history)
        service.send(topic, {"id": "new"})
    lab.start_worker()

    until(lambda: "new" in keys(lab))
    assert keys(lab) == (["new", "old"] if history or broker.scheme == "amqp" else ["new"])  # a queue's are addressed


@pytest.mark.only("rabbitmq")
@pytest.mark.parametrize("arguments", [{"x-queue-type": "quorum"}, {"x-dead-letter-exchange": "dead"}])
def test_a_queue_is_used_as_it_is_and_read_again_after_it_was_deleted(make_lab, rabbit, arguments):
    topic = unique("orders")
    rabbit.on(lambda channel: channel.declare_queue(topic, durable=True, arguments=arguments))
    with receiver() as hook:
        lab = make_lab(broker_url=rabbit.url, webhook_url=hook.url, webhook_secret="whsec_" + "c" * 32).start_worker()
        register(lab, GO, triggerTopic=topic)
        put(rabbit, "", {"id": "first"}, topic)
        until(lambda: keys(lab) == ["first"])

        rabbit.on(lambda channel: channel.queue_delete(topic))
        rabbit.on(lambda channel: channel.declare_queue(topic, durable=True, arguments=arguments))
        put(rabbit, "", {"id": "second"}, topic)

        until(lambda: keys(lab) == ["first", "second"])
        if "x-queue-type" not in arguments:  # a quorum queue may cancel no consumer, which is then renewed unnoticed
            until(lambda: f"Nothing reads {topic}" in lab.browser("viewer").get("/").text)
            assert until(lambda: hook.calls)[0][3]["data"]["title"] == "A consumer has stopped"


class Stops(dict):
    """Stands in the place of a bus's record of stopped consumers, and counts how often one is noted."""

    count = 0

    def __setitem__(self, topic, cause):
        self.count += 1
        super().__setitem__(topic, cause)


def test_no_message_is_lost_while_our_database_is_down(make_lab, lab_env, proxy, broker, request):
    topic, ids = unique("orders"), [f"{number:02}" for number in range(30)]
    if broker.scheme == "amqp":  # RabbitMQ 4 gives every quorum queue such a limit, of 20
        limited = {"x-queue-type": "quorum", "x-delivery-limit": 1}
        request.getfixturevalue("rabbit").on(lambda on: on.declare_queue(topic, durable=True, arguments=limited))
    database = proxy(lab_env["TENANTRY_DATABASE_URL"])
    lab = make_lab(broker_url=broker.url, database_url=database.url)
    stops = lab.tenantry.bus.stopped = Stops()
    register(lab.start_worker(), GO, triggerTopic=topic)
    with Service(broker.url) as service:
        service.send(topic, {"id": "before"})
        until(lambda: keys(lab) == ["before"])
        database.go_down()
        for each in ids:
            service.send(topic, {"id": each})
        until(lambda: stops.count >= 4)
        cause = stops.get(topic)
        database.come_back()
        service.send(topic, {"id": "last"})

    until(lambda: "last" in keys(lab))
    assert keys(lab) == [*ids, "before", "last"]
    assert "Tenantry’s database" in cause
    until(lambda: not stops)


@pytest.mark.only("rabbitmq")
def test_nothing_is_taken_from_another_readers_queue(make_lab, rabbit):
    lab, shared = make_lab(broker_url=rabbit.url, outside_participants="identity").start_worker(), unique("orders")
    with Service(rabbit.url) as service:
        do(service.connection.declare(shared))
        register(lab, GO, triggerTopic=shared, triggerQueue=f"tenantry.{shared}")
        revocations = "ums.iga.promotion-request.compensation-requested"
        arrivals_at = {shared: {"id": "order"}, revocations: {}}
        do(service.connection.declare(revocations, f"tenantry.{revocations}"))  # or the worker, a moment later
        for topic, message in arrivals_at.items():
            for _ in range(6):
                service.send(topic, message)

    for topic in arrivals_at:
        arrivals(lab, topic, 6)
        assert (state_of(rabbit, topic).message_count, state_of(rabbit, topic).consumer_count) == (6, 0)


@pytest.mark.only("rabbitmq")
def test_a_reply_that_repeats_its_message_id_counts_for_a_new_attempt(make_lab, rabbit):
    lab = make_lab(broker_url=rabbit.url).start_worker()
    name = register(lab, {"stepName": "a", "maxRetries": 1})
    with Service(rabbit.url, topic := f"orchestrator.{name}.a.do") as service:
        flow = execute(lab, name)
        for number in (1, 2):
            put(
                rabbit,
                REPLIES,
                {"headers": service.hears(topic, number)["headers"] | {"status": False}},
                message_id=flow,
            )

        assert "answered with a failure" in lab.api.reaches(flow, "compensated")["error"]


@pytest.mark.only("rabbitmq")
def test_an_event_that_nobody_reads_expires(rabbit):
    bus, topic = Bus(broker_at(rabbit.url)), unique("events")
    do(bus.send(Message("1", topic, {})))
    do(bus.broker.close())

    async def first(channel):
        return await (await channel.get_queue(topic)).get(no_ack=True)

    assert rabbit.on(first).expiration == 30 * 86400


@pytest.mark.only("kafka")
def test_compressed_batches_are_read_and_an_aborted_transaction_is_not(make_lab, kafka):
    lab = make_lab(broker_url=kafka.url).start_worker()
    topic, codecs = register(lab, GO), ["gzip", "lz4", "snappy", "zstd"]

    async def produce():
        async with AIOKafkaProducer(**kafka.at, transactional_id=topic) as producer:
            await producer.begin_transaction()
            await producer.send_and_wait(topic, b'{"id": "aborted"}')
            await producer.abort_transaction()
        for codec in codecs:
            async with AIOKafkaProducer(**kafka.at, compression_type=codec) as producer:
                await producer.send_and_wait(topic, json.dumps({"id": codec, "text": "x" * 5000}).encode())

    do(produce())

    until(lambda: "zstd" in keys(lab))
    assert keys(lab) == codecs


@pytest.mark.only("kafka")
def test_only_the_message_that_is_too_large_fails_and_commands_are_keyed_by_run(kafka):
    bus, topic, run = Bus(broker_at(kafka.url)), unique("small"), unique()

    async def send():
        admin = AIOKafkaAdminClient(**kafka.at)
        await admin.start()
        await admin.create_topics([NewTopic(topic, 1, 1, topic_configs={"max.message.bytes": "20000"})])
        await admin.close()
        await bus.send(Message("0", topic, {}, run))
        with pytest.raises(Permanent, match="refused a message"):
            await bus.send(Message("1", topic, {"text": "x" * 50_000}, run))
        await bus.send(Message("2", topic, {"n": 2}, run))
        await bus.broker.close()
        async with AIOKafkaConsumer(topic, **kafka.at, auto_offset_reset="earliest") as consumer:
            return [await asyncio.wait_for(consumer.getone(), 60) for _ in range(2)]

    assert [(record.key.decode(), record.value) for record in do(send())] == [(run, b"{}"), (run, b'{"n": 2}')]


@pytest.mark.only("kafka")
@pytest.mark.parametrize(("mechanism", "password"), [("plain", "p@ss word"), ("SCRAM-SHA-512", "scrambled")])
def test_kafka_with_tls_and_a_login(make_lab, kafka, monkeypatch, mechanism, password):
    def url(secret):
        return f"kafkas://app:{quote(secret)}@127.0.0.1:{kafka.secure_port}?mechanism={mechanism}"

    with pytest.raises(Transient, match="certificate verify failed"):
        do(broker_at(url(password)).probe())
    monkeypatch.setenv("SSL_CERT_FILE", str(kafka.folder / "authority.pem"))
    with pytest.raises(Transient, match=r"(?i)cannot be used.*(authentication|password|credentials)"):
        do(broker_at(url("wrong")).probe())
    lab = make_lab(broker_url=url(password)).start_worker()
    name = register(lab, {"stepName": "a"})

    with Service(kafka.url, topic := f"orchestrator.{name}.a.do") as service:
        service.send(name, {"id": "order"})
        assert service.hears(topic)["payload"] == {"id": "order"}
