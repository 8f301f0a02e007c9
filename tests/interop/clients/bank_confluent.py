"""`bank_confluent.py BOOTSTRAP LEDGER` turns transfers into ledger entries until it is killed.

With `--audit LEDGER...` it prints the ledgers' committed entries instead.
"""

import json
import os
import sys
from collections.abc import Iterator
from typing import Any

from bank_entries import entries
from confluent_kafka import Consumer, KafkaException, Message, Producer, TopicPartition

RECONNECT = {
    "reconnect.backoff.ms": 20,
    "reconnect.backoff.max.ms": 200,
    # By default librdkafka 2.16 drops its brokers when all are down, and may then wait for ever
    # to send TxnOffsetCommit.
    "metadata.recovery.strategy": "none",
}
READ = {
    "auto.offset.reset": "earliest",
    "enable.auto.commit": False,
    "isolation.level": "read_committed",
    "heartbeat.interval.ms": 200,
    "session.timeout.ms": 6000,
    "fetch.wait.max.ms": 50,
}


def messages(consumer: Consumer) -> Iterator[Message]:
    while True:
        if (message := consumer.poll(1)) is None:
            continue
        if message.error():
            print(message.error(), file=sys.stderr)
        else:
            yield message


def work(config: dict[str, Any], ledger: str) -> None:
    producer = Producer({**config, "transactional.id": ledger, "linger.ms": 0})
    producer.init_transactions()
    producer.list_topics(ledger)
    consumer = Consumer(
        {**config, **READ, "group.id": "bank", "group.instance.id": ledger}
    )
    # With a callback, a rebalance waits for the next poll, so a message and the generation
    # that its offset is sent with belong together.
    consumer.subscribe(["transfers"], on_assign=lambda *_: None)
    for message in messages(consumer):
        producer.begin_transaction()
        for entry in entries(json.loads(message.value() or b"")):
            producer.produce(ledger, json.dumps(entry), partition=entry["account"])
            # Each half is stored by itself, so that a kill can fall between them.
            producer.flush()
        producer.send_offsets_to_transaction(
            consumer.position([TopicPartition("transfers", message.partition() or 0)]),
            consumer.consumer_group_metadata(),
        )
        producer.commit_transaction()


def audit(config: dict[str, Any], ledgers: tuple[str, ...]) -> None:
    # With no group to rejoin, the reader keeps its place when the broker restarts.
    consumer = Consumer({**config, **READ, "group.id": "audit"})
    topics = consumer.list_topics().topics
    consumer.assign(
        [TopicPartition(name, at) for name in ledgers for at in topics[name].partitions]
    )
    for message in messages(consumer):
        print((message.value() or b"").decode(), flush=True)


def main(bootstrap: str, *arguments: str) -> None:
    config = {"bootstrap.servers": bootstrap, **RECONNECT}
    if debug := os.environ.get("TEST_DEBUG"):
        config["debug"] = debug
    if arguments[0] == "--audit":
        audit(config, arguments[1:])
    try:
        work(config, *arguments)
    except KafkaException as exception:
        error = exception.args[0]
        if not (error.txn_requires_abort() or error.retriable()):
            raise
        # The next worker with this transactional id aborts what is open. Closing the consumer
        # would only delay it.
        print(error, file=sys.stderr, flush=True)
        os._exit(os.EX_TEMPFAIL)


main(*sys.argv[1:])
