"""The checks on one topic's records. Each yields a line for each anomaly that it finds."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from .history import (
    ATOMIC,
    OFFSET_READS,
    READS,
    SCANS,
    WRITES,
    Kind,
    Op,
    Record,
    of_kind,
)
from .layout import COUNTERS


class Topic:
    """One topic's operations, and what several checks need to know of them."""

    def __init__(self, name: str, ops: list[Op]) -> None:
        self.name, self.ops = name, ops
        # Any but the last of a key's records may go. A loss there shows as a stale value.
        self.compacted = name == COUNTERS
        self.writes = of_kind(ops, *WRITES)
        self.acknowledged = [op for op in self.writes if op.ok and not op.refused]
        self.reads = of_kind(ops, *READS)

    @cached_property
    def read(self) -> dict[Record, Op]:
        """Every record that was read, and its first reader."""
        return {record: op for op in reversed(self.reads) for record in op.records}

    @cached_property
    def claimed(self) -> dict[Record, Op]:
        """Those, and the records that writers were told of."""
        told = {record: op for op in self.acknowledged for record in op.records}
        return self.read | told

    @cached_property
    def finals(self) -> list[tuple[Op, set[str]]]:
        """Each node's whole log, and the values in it."""
        return [
            (op, {value for _, _, value in op.records})
            for op in of_kind(self.reads, Kind.FINAL_READ)
        ]

    def place(self, record: Record) -> str:
        return f"{self.name}/{record[0]}@{record[1]}"


def lost_writes(topic: Topic) -> Iterator[str]:
    for final, values in [] if topic.compacted else topic.finals:
        for op in topic.acknowledged:
            if lost := [value for value in op.values if value not in values]:
                yield f"{op} was acknowledged, but node {final.node} lacks {lost}"


def moved_writes(topic: Topic) -> Iterator[str]:
    for final, values in topic.finals:
        records = set(final.records)
        for op in topic.acknowledged:
            for record in op.records:
                if record[2] in values and record not in records:
                    yield (
                        f"{op} was told that {record[2]} is at {topic.place(record)},"
                        f" but node {final.node} has it elsewhere"
                    )


def vanished_reads(topic: Topic) -> Iterator[str]:
    for final, values in [] if topic.compacted else topic.finals:
        for record, op in topic.read.items():
            if record[2] not in values:
                yield (
                    f"{op} got {record[2]} at {topic.place(record)},"
                    f" but node {final.node} lacks it in the end"
                )


def duplicates(topic: Topic) -> Iterator[str]:
    """Every writer is idempotent, or sends each value only once."""
    places: dict[str, Record] = {}
    for record, op in topic.claimed.items():
        if (first := places.setdefault(record[2], record)) != record:
            yield (
                f"{record[2]} is at {topic.place(first)} for {topic.claimed[first]},"
                f" and at {topic.place(record)} for {op}"
            )


def conflicts(topic: Topic) -> Iterator[str]:
    holders: dict[tuple[int, int], Record] = {}
    for record, op in topic.claimed.items():
        if (first := holders.setdefault(record[:2], record)) != record:
            yield (
                f"{topic.place(record)} holds {first[2]} for {topic.claimed[first]},"
                f" and {record[2]} for {op}"
            )


def aborted_reads(topic: Topic) -> Iterator[str]:
    refused = {value: op for op in topic.writes if op.refused for value in op.values}
    # The refusal of a repeat does not undo the first request.
    for op in topic.acknowledged:
        for value in op.values:
            refused.pop(value, None)
    for record, op in topic.read.items():
        if writer := refused.get(record[2]):
            yield f"{op} got {record[2]} at {topic.place(record)}, from {writer} {writer.note}"


def phantoms(topic: Topic) -> Iterator[str]:
    written = {value for op in topic.writes for value in op.values}
    for record, op in topic.read.items():
        if record[2] not in written:
            yield f"{op} got {record[2]} at {topic.place(record)}, which nobody wrote"


def torn_transactions(topic: Topic) -> Iterator[str]:
    atomic = of_kind(topic.writes, *ATOMIC)
    for final, values in topic.finals:
        for op in atomic:
            if not values.issuperset(op.values) and not values.isdisjoint(op.values):
                missing = [value for value in op.values if value not in values]
                yield f"node {final.node} has part of {op} ({op.outcome}), but not {missing}"


def skipped_records(topic: Topic) -> Iterator[str]:
    """A reader has had every record below the furthest point that it reached.

    A group counts as one reader, and has also reached each offset that it is shown to have.
    """
    if topic.compacted:
        return
    offsets: dict[int, list[int]] = defaultdict(list)
    for at, offset in sorted({record[:2] for record in topic.read}):
        offsets[at].append(offset)
    readers: dict[str, list[Op]] = defaultdict(list)
    for op in of_kind(topic.reads, *SCANS):
        readers[op.key or op.client].append(op)
    for op in of_kind(topic.ops, *OFFSET_READS):
        if op.key in readers:
            readers[op.key].append(op)
    for reader, ops in readers.items():
        got: dict[int, set[int]] = defaultdict(set)
        reached: dict[int, int] = defaultdict(int)
        for op in ops:
            for at, offset, _ in op.records:
                got[at].add(offset)
            for at, offset in op.positions:
                reached[at] = max(reached[at], offset)
        for at, stored in offsets.items():
            end = max(reached[at], max(got[at], default=0))
            passed = stored[: bisect_left(stored, end)]
            if missed := [offset for offset in passed if offset not in got[at]]:
                yield (
                    f"{reader} reached {topic.name}/{at}@{end} without {len(missed)}"
                    f" of the records before it, from offset {missed[0]}"
                )
