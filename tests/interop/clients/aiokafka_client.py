"""The commands of ../driver/clients.py, with aiokafka."""

import asyncio
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from lines import print_record, read_records


async def produce(bootstrap: str, topic: str, codec: str) -> None:
    async with AIOKafkaProducer(
        bootstrap_servers=bootstrap,
        compression_type=None if codec == "none" else codec,
        enable_idempotence=True,
    ) as producer:
        deliveries = [
            await producer.send(
                topic,
                key=record.key,
                value=record.value,
                partition=None if record.partition < 0 else record.partition,
                timestamp_ms=record.timestamp,
                headers=record.headers,
            )
            for record in read_records()
        ]
        await asyncio.gather(*deliveries)


async def consume(bootstrap: str, topic: str, group: str, count: int) -> None:
    async with AIOKafkaConsumer(
        topic,
        bootstrap_servers=bootstrap,
        group_id=group,
        auto_offset_reset="earliest",
        enable_auto_commit=False,
    ) as consumer:
        offsets = {}
        for _ in range(count):
            record = await consumer.getone()
            place = record.partition, record.offset
            print_record(
                place, record.timestamp, record.key, record.value, record.headers
            )
            offsets[TopicPartition(topic, record.partition)] = record.offset + 1
        await consumer.commit(offsets)


async def administer(
    admin: AIOKafkaAdminClient, command: str, topic: str, arguments: list[str]
) -> None:
    match command, arguments:
        case "create", [count, name, value]:
            await admin.create_topics(
                [NewTopic(topic, int(count), 1, topic_configs={name: value})]
            )
        case "grow", [count]:
            await admin.create_partitions({topic: NewPartitions(int(count))})
        case "set", [name, value]:
            changed = ConfigResource(ConfigResourceType.TOPIC, topic, {name: value})
            await admin.alter_configs([changed])
        case "describe", [name]:
            [found] = await admin.describe_topics([topic])
            resource = ConfigResource(ConfigResourceType.TOPIC, topic)
            [reply] = await admin.describe_configs([resource])
            settings = {entry[0]: entry[1] for entry in reply.resources[0][-1]}
            print(len(found["partitions"]), settings[name])
        case "offsets", [group]:
            for place, commit in (
                await admin.list_consumer_group_offsets(group)
            ).items():
                print(place.partition, commit.offset)
        case "groups", []:
            print(*(found[0] for found in await admin.list_consumer_groups()))
        case "delete", []:
            await admin.delete_topics([topic])
        case _:
            sys.exit(f"unknown command: {command} {arguments}")


async def main(bootstrap: str, command: str, topic: str, *arguments: str) -> None:
    match command, arguments:
        case "produce", [codec]:
            await produce(bootstrap, topic, codec)
        case "consume", [group, count]:
            await consume(bootstrap, topic, group, int(count))
        case _:
            admin = AIOKafkaAdminClient(bootstrap_servers=bootstrap)
            await admin.start()
            try:
                await administer(admin, command, topic, list(arguments))
            finally:
                await admin.close()


asyncio.run(main(*sys.argv[1:]))
