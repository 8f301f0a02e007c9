"""Finds the anomalies in a history, and looks at nothing else."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from itertools import islice

from . import log_checks as logs
from . import register_checks as registers
from .history import READS, Kind, Op, of_kind
from .log_checks import Topic

# Of one kind, in one topic. One fault can leave thousands.
MAX_EXAMPLES = 5

# A client, and a kind of operation that it must succeed in on a topic.
Duty = tuple[str, Kind, str]


def duty_done_by(op: Op) -> Duty | None:
    empty = op.kind in READS and not op.records
    return (op.client, op.kind, op.topic) if op.ok and not empty else None


def last_healing(topic: Topic) -> float:
    return max((op.end for op in of_kind(topic.ops, Kind.FAULT)), default=0)


def failed_retries(topic: Topic) -> Iterator[str]:
    """These clients try until they are answered, so only the end of the run may cut one short."""
    healed = last_healing(topic)
    for op in of_kind(topic.ops, Kind.KEYED_PRODUCE, Kind.KAFKA_PRODUCE):
        if not op.ok and op.start < healed:
            yield f"{op} never succeeded: {op.note or 'it was not answered'}"


def idle_clients(topic: Topic) -> Iterator[str]:
    """Without this, a cluster that did nothing would pass every other check."""
    healed = last_healing(topic)
    done = {duty_done_by(op) for op in topic.ops if op.start > healed}
    for duty in of_kind(topic.ops, Kind.DUTY):
        if (duty.client, Kind(duty.key), topic.name) not in done:
            yield f"{duty.client} had no successful {duty.key} on {topic.name} after the last fault"


CHECKS: dict[str, Callable[[Topic], Iterator[str]]] = {
    "lost-write": logs.lost_writes,
    "moved-write": logs.moved_writes,
    "vanished-read": logs.vanished_reads,
    "duplicate": logs.duplicates,
    "two-values": logs.conflicts,
    "aborted-read": logs.aborted_reads,
    "phantom": logs.phantoms,
    "torn-transaction": logs.torn_transactions,
    "skipped-record": logs.skipped_records,
    "offset-went-back": registers.offsets_gone_back,
    "stale-value": registers.stale_values,
    "two-winners": registers.double_winners,
    "failed-retry": failed_retries,
    "no-progress": idle_clients,
}


def by_topic(history: list[Op]) -> dict[str, list[Op]]:
    """Histories that can each be checked alone. Every one has the faults."""
    topics: dict[str, list[Op]] = defaultdict(list)
    for op in history:
        topics[op.topic].append(op)
    faults = topics.pop("", [])
    return {name: ops + faults for name, ops in topics.items()}


def check(
    history: list[Op], anomalies: Collection[str] = CHECKS
) -> dict[str, list[str]]:
    """Examples of each kind of anomaly that the history has."""
    found: dict[str, list[str]] = {}
    for name, ops in by_topic(history).items():
        topic = Topic(name, ops)
        for anomaly in anomalies:
            if examples := list(islice(CHECKS[anomaly](topic), MAX_EXAMPLES)):
                found.setdefault(anomaly, []).extend(examples)
    return found
