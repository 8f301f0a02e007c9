"""The librdkafka workloads."""

import math
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    Producer,
    TopicPartition,
)

from .client import Client, padded, unpadded
from .history import ABSENT, Kind, Op, Outcome, Record
from .layout import (
    EVENTS,
    EXPLICIT,
    GROUP_TOPICS,
    KAFKA_PORT,
    LEDGER,
    MEMBERS,
    PARTITIONS,
    address,
)

REQUEST_SECONDS = 3
TRANSACTION_SECONDS = 10
# A commit that took longer may have been sent twice.
PROMPT_SECONDS = 0.5
MAX_UNDELIVERED = 500


def config(client: Client) -> dict[str, Any]:
    brokers = (f"{address(node)}:{KAFKA_PORT}" for node in client.shared.nodes)
    return {
        "bootstrap.servers": ",".join(brokers),
        "client.id": client.name,
        "socket.timeout.ms": REQUEST_SECONDS * 1000,
        "socket.connection.setup.timeout.ms": REQUEST_SECONDS * 1000,
        "reconnect.backoff.ms": 50,
        "reconnect.backoff.max.ms": 300,
        "retry.backoff.max.ms": 300,
        # A leader that is cut off may never say that it has been replaced.
        "topic.metadata.refresh.interval.ms": 2000,
        # By default librdkafka 2.16 drops its brokers when all are down, and may then wait for ever.
        "metadata.recovery.strategy": "none",
    }


def new_producer(client: Client, settings: dict[str, Any]) -> Producer:
    common = {"enable.idempotence": True, "request.timeout.ms": 2500}
    return Producer(config(client) | common | settings)


def new_consumer(client: Client, group: str) -> Consumer:
    settings = {
        "group.id": group,
        "auto.offset.reset": "earliest",
        "enable.auto.commit": False,
        "isolation.level": "read_committed",
        "heartbeat.interval.ms": 500,
        "session.timeout.ms": 6000,
        "fetch.wait.max.ms": 200,
        # So that it fetches a few times a second, and not once for each record.
        "fetch.min.bytes": 16384,
    }
    return Consumer(config(client) | settings)


def note_place(op: Op, message: Message) -> None:
    """librdkafka has no offset for a batch that only a later one showed to be stored."""
    at, offset = message.partition(), message.offset()
    if at is not None and offset is not None and offset >= 0:
        op.records += ((at, offset, value_of(message)),)


def value_of(message: Message) -> str:
    return unpadded((message.value() or b"").decode(errors="replace"))


def produce(client: Client) -> None:
    """It never gives up on a record. A fatal error, such as a gap in its sequence, ends the run."""

    def delivered(op: Op, error: KafkaError | None, message: Message) -> None:
        if error:
            client.recorder.finish(op, Outcome.UNKNOWN, error.name())
        else:
            note_place(op, message)
            client.recorder.finish(op, Outcome.OK)

    producer = new_producer(client, {"message.timeout.ms": 0})
    for _ in client.paced(20):
        if len(producer) < MAX_UNDELIVERED:
            op = client.op(Kind.KAFKA_PRODUCE, EVENTS)
            op.values = client.values(1)
            client.recorder.write(op)
            producer.produce(
                EVENTS,
                padded(op.values[0]),
                partition=client.random.randrange(PARTITIONS[EVENTS]),
                on_delivery=partial(delivered, op),
            )
        producer.poll(0)
    producer.flush(REQUEST_SECONDS)


def settle(client: Client, call: Callable[[float], object]) -> str:
    """Repeats a transactional call for as long as it may be. Returns its error's name, if any."""
    while True:
        try:
            call(TRANSACTION_SECONDS)
            return ""
        except KafkaException as exception:
            error: KafkaError = exception.args[0]
            if not (error.retriable() and client.running):
                return error.name()


def transact_once(client: Client, producer: Producer) -> bool:
    """Returns whether the producer may be used again."""
    random, errors = client.random, []
    aborting = random.random() < 0.3
    op = client.op(Kind.KAFKA_ABORT if aborting else Kind.KAFKA_TRANSACTION, LEDGER)
    chosen = random.sample(range(PARTITIONS[LEDGER]), random.randint(2, 4))
    op.values = client.values(len(chosen))

    def delivered(error: KafkaError | None, message: Message) -> None:
        if error:
            errors.append(error.name())
        else:
            note_place(op, message)

    client.recorder.write(op)
    try:
        producer.begin_transaction()
        for at, value in zip(chosen, op.values, strict=True):
            producer.produce(LEDGER, padded(value), partition=at, on_delivery=delivered)
        # Even what will be aborted is stored first.
        if producer.flush(TRANSACTION_SECONDS):
            errors.append("undelivered")
    except KafkaException as exception:
        errors.append(exception.args[0].name())
    if errors:
        client.recorder.finish(op, Outcome.FAILED, errors[0])
        return False
    # So that faults often find a transaction open.
    time.sleep(random.uniform(0, 0.1))
    end = producer.abort_transaction if aborting else producer.commit_transaction
    error = settle(client, end)
    client.recorder.finish(op, Outcome.UNKNOWN if error else Outcome.OK, error)
    # A request that timed out may still arrive, and Kafka's protocol would then take it as part
    # of this producer's next transaction. A new epoch shuts it out.
    return not error and op.end - op.start < REQUEST_SECONDS


def transact(client: Client) -> None:
    settings = {
        "transactional.id": client.name,
        "transaction.timeout.ms": TRANSACTION_SECONDS * 1000,
    }
    for _ in client.paced(10):
        producer = new_producer(client, settings)
        if error := settle(client, producer.init_transactions):
            op = client.op(Kind.KAFKA_TRANSACTION, LEDGER)
            client.recorder.finish(op, Outcome.FAILED, error)
            continue
        # Or its first record would wait for a timer to look the topic up.
        with suppress(KafkaException):
            producer.list_topics(LEDGER, REQUEST_SECONDS)
        for _ in client.paced(8):
            if not transact_once(client, producer):
                break
        # What it still has queued must not outlive it.
        producer.purge()


def drain(client: Client, consumer: Consumer, topic: str, group: str = "") -> Op:
    """Takes what has been fetched."""
    op, error = client.op(Kind.KAFKA_READ, topic, group), ""
    records: list[Record] = []
    while len(records) < 1000 and (message := consumer.poll(0)) is not None:
        if problem := message.error():
            error = problem.name()
            break
        records.append(
            (message.partition() or 0, message.offset() or 0, value_of(message))
        )
    op.records = tuple(records)
    if records or error:
        client.recorder.finish(op, Outcome.OK if records else Outcome.FAILED, error)
    return op


def consume(client: Client, topic: str) -> None:
    with closing(new_consumer(client, client.name)) as consumer:
        partitions = range(PARTITIONS[topic])
        consumer.assign(
            [TopicPartition(topic, it, OFFSET_BEGINNING) for it in partitions]
        )
        for _ in client.paced(5):
            drain(client, consumer, topic)


def commit(client: Client, consumer: Consumer, read: Op) -> None:
    op = client.op(Kind.KAFKA_COMMIT, read.topic, read.key)
    op.positions = tuple({at: offset + 1 for at, offset, _ in read.records}.items())
    op.resent = True
    client.recorder.write(op)
    offsets = [TopicPartition(op.topic, *position) for position in op.positions]
    try:
        results = consumer.commit(offsets=offsets, asynchronous=False)
        error = next((it.error.name() for it in results if it.error), "")
    except KafkaException as exception:
        error = exception.args[0].name()
    op.resent = client.recorder.now() - op.start > PROMPT_SECONDS
    # An error may be that of one partition, or of the last of several tries.
    client.recorder.finish(op, Outcome.UNKNOWN if error else Outcome.OK, error)


def be_member(client: Client, restless: bool) -> None:
    """A restless member keeps leaving and joining, so that the group rebalances."""
    topic = GROUP_TOPICS[MEMBERS]
    while client.running:
        stay = client.random.uniform(5, 15) if restless else math.inf
        leave_at = time.monotonic() + stay
        with closing(new_consumer(client, MEMBERS)) as consumer:
            consumer.subscribe([topic])
            for _ in client.paced(5):
                if (read := drain(client, consumer, topic, MEMBERS)).records:
                    commit(client, consumer, read)
                    if time.monotonic() > leave_at:
                        break


def read_offsets(client: Client) -> None:
    topic = GROUP_TOPICS[EXPLICIT]
    partitions = [TopicPartition(topic, at) for at in range(PARTITIONS[topic])]
    with closing(new_consumer(client, EXPLICIT)) as consumer:
        for _ in client.paced(5):
            op = client.op(Kind.KAFKA_OFFSETS, topic, EXPLICIT)
            try:
                shown = consumer.committed(partitions, REQUEST_SECONDS)
                error = next((it.error.name() for it in shown if it.error), "")
            except KafkaException as exception:
                error = exception.args[0].name()
            if not error:
                op.positions = tuple(
                    (it.partition, max(it.offset, ABSENT)) for it in shown
                )
            client.recorder.finish(op, Outcome.UNKNOWN if error else Outcome.OK, error)
