"""What the driver, the clients and the checker agree on: addresses, topics and groups."""

HTTP_PORT, KAFKA_PORT, PEER_PORT = 8082, 9092, 7092
# The clients' host number. Node N has N.
HUB = 254

# A name's CRC-32 picks the shard of a topic's first partition, and the others follow.
# With these names and counts, each of the 16 shards gets one partition.
EVENTS, LEDGER, COUNTERS = "events", "ledger-a", "counters-d"
PARTITIONS = {EVENTS: 6, LEDGER: 6, COUNTERS: 4}
TABLE_CONFIG = {"cleanup.policy": "compact", "table": True}

MEMBERS, WORKERS, EXPLICIT = "members", "workers", "explicit"
GROUP_TOPICS = {MEMBERS: LEDGER, WORKERS: EVENTS, EXPLICIT: EVENTS}


def address(host: int) -> str:
    """It exists only in this run's namespaces, which have no route out."""
    return f"10.77.0.{host}"


class Failure(Exception):
    """The run cannot go on."""
