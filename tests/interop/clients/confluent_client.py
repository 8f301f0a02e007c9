"""The commands of ../driver/clients.py, with confluent-kafka."""

import sys
from typing import Any, cast

from confluent_kafka import (
    Consumer,
    ConsumerGroupTopicPartitions,
    KafkaException,
    Producer,
    admin,
)
from lines import print_record, read_records


def produce(config: dict[str, Any], topic: str, codec: str) -> None:
    settings = {"compression.type": codec, "partitioner": "murmur2_random"}
    producer = Producer({**config, **settings, "enable.idempotence": True})
    errors = []
    for record in read_records():
        producer.produce(
            topic, **record._asdict(), on_delivery=lambda e, _: errors.append(e)
        )
    producer.flush()
    if any(errors):
        sys.exit(f"not delivered: {errors}")


def consume(config: dict[str, Any], topic: str, group: str, count: int) -> None:
    settings = {"group.id": group, "auto.offset.reset": "earliest"}
    consumer = Consumer({**config, **settings, "enable.auto.commit": False})
    consumer.subscribe([topic])
    for message in consumer.consume(count):
        if message.error():
            raise KafkaException(message.error())
        headers = cast(list[tuple[str, bytes | None]], message.headers() or [])
        place = message.partition(), message.offset()
        print_record(
            place, message.timestamp()[1], message.key(), message.value(), headers
        )
    consumer.commit(asynchronous=False)
    consumer.close()


def administer(
    config: dict[str, Any], command: str, topic: str, arguments: list[str]
) -> None:
    client = admin.AdminClient(config)
    resource = admin.ConfigResource(admin.ResourceType.TOPIC, topic)
    match command, arguments:
        case "create", [count, name, value]:
            new = admin.NewTopic(topic, int(count), config={name: value})
            client.create_topics([new])[topic].result()
        case "grow", [count]:
            client.create_partitions([admin.NewPartitions(topic, int(count))])[
                topic
            ].result()
        case "set", [name, value]:
            operation = admin.AlterConfigOpType.SET
            entry = admin.ConfigEntry(name, value, incremental_operation=operation)
            resource.add_incremental_config(entry)
            client.incremental_alter_configs([resource])[resource].result()
        case "describe", [name]:
            settings = client.describe_configs([resource])[resource].result()
            print(
                len(client.list_topics(topic).topics[topic].partitions),
                settings[name].value,
            )
        case "offsets", [group]:
            futures = client.list_consumer_group_offsets(
                [ConsumerGroupTopicPartitions(group)]
            )
            for commit in futures[group].result().topic_partitions:
                print(commit.partition, commit.offset)
        case "groups", []:
            print(
                *(
                    found.group_id
                    for found in client.list_consumer_groups().result().valid
                )
            )
        case "delete", []:
            client.delete_topics([topic])[topic].result()
        case _:
            sys.exit(f"unknown command: {command} {arguments}")


def main(bootstrap: str, command: str, topic: str, *arguments: str) -> None:
    config = {"bootstrap.servers": bootstrap}
    match command, arguments:
        case "produce", [codec]:
            produce(config, topic, codec)
        case "consume", [group, count]:
            consume(config, topic, group, int(count))
        case _:
            administer(config, command, topic, list(arguments))


main(*sys.argv[1:])
