"""What the driver, the clients and the checker agree on: addresses, topics and groups."""

HTTP_PORT, KAFKA_PORT, PEER_PORT = 8082, 9092, 7092
# The clients' host number. Node N has N.
HUB = 254

EVENTS, LEDGER, COUNTERS = "events", "ledger", "counters"
# Sixteen in all, so that every shard has one.
PARTITIONS = {EVENTS: 6, LEDGER: 6, COUNTERS: 4}
TABLE_CONFIG = {"cleanup.policy": "compact", "table": True}

MEMBERS, WORKERS, EXPLICIT = "members", "workers", "explicit"
GROUP_TOPICS = {MEMBERS: LEDGER, WORKERS: EVENTS, EXPLICIT: EVENTS}


def address(host: int) -> str:
    """It exists only in this run's namespaces, which have no route out."""
    return f"10.77.0.{host}"


class Failure(Exception):
    """The run cannot go on."""
