"""The history: one JSON object a line, each an `Op`.

An operation that can change anything is written before it is sent, as unknown, and again once it
has ended. The later line, with the same client and start, replaces the earlier one.
"""

import json
import math
import os
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Any


class Kind(StrEnum):
    PRODUCE = "produce"
    KEYED_PRODUCE = "keyed-produce"
    KAFKA_PRODUCE = "kafka-produce"
    TRANSACTION = "transaction"
    # A transaction with an expectation that cannot hold.
    DOOMED = "doomed-transaction"
    KAFKA_TRANSACTION = "kafka-transaction"
    KAFKA_ABORT = "kafka-abort"
    PUT = "put"
    GET = "get"
    READ = "read"
    KAFKA_READ = "kafka-read"
    POLL = "poll"
    # A whole topic from one node, after the clients have stopped.
    FINAL_READ = "final-read"
    COMMIT = "commit"
    KAFKA_COMMIT = "kafka-commit"
    ACK = "ack"
    OFFSETS = "offsets"
    KAFKA_OFFSETS = "kafka-offsets"
    # From the driver: `key` is the kind of fault, and the end is its healing.
    FAULT = "fault"
    # From the driver: this client owes a success of the kind `key` after the last fault.
    DUTY = "duty"


class Outcome(StrEnum):
    OK = "ok"
    # It has had no effect, and never will.
    FAILED = "failed"
    UNKNOWN = "unknown"


NEVER_STORED = {Kind.DOOMED, Kind.KAFKA_ABORT}
ATOMIC = {Kind.KEYED_PRODUCE, Kind.TRANSACTION, Kind.KAFKA_TRANSACTION}
WRITES = {Kind.PRODUCE, Kind.KAFKA_PRODUCE, Kind.PUT} | ATOMIC | NEVER_STORED
# Their clients begin at offset 0, and mean to miss nothing.
SCANS = {Kind.READ, Kind.KAFKA_READ, Kind.POLL, Kind.FINAL_READ}
READS = SCANS | {Kind.GET}
COMMITS = {Kind.COMMIT, Kind.KAFKA_COMMIT}
OFFSET_READS = {Kind.OFFSETS, Kind.KAFKA_OFFSETS}

# A partition, an offset and a value.
Record = tuple[int, int, str]
# A partition and an offset.
Position = tuple[int, int]
# The offset of a key that has no value, or of a group that has not committed.
ABSENT = -1


@dataclass(slots=True)
class Op:
    client: str
    kind: Kind
    # Seconds since 1970, on a clock that all processes share and that never steps.
    start: float
    end: float = math.inf
    outcome: Outcome = Outcome.UNKNOWN
    topic: str = ""
    # A group, or a table's key.
    key: str = ""
    # Who was asked last; 0 if librdkafka chose.
    node: int = 0
    # What a write sends. No two writes share a value, unless one repeats the other's key.
    values: tuple[str, ...] = ()
    # Where a write was told that its values are, or what a read got.
    records: tuple[Record, ...] = ()
    # Offsets committed or shown, or where a read was told to go on.
    positions: tuple[Position, ...] = ()
    # The offset in a put's If-Match.
    expected: int = ABSENT
    # The library may have sent it more than once, so a copy may land after its end.
    resent: bool = False
    note: str = ""

    @property
    def ok(self) -> bool:
        return self.outcome is Outcome.OK

    @property
    def refused(self) -> bool:
        """Whether nobody may ever read its values."""
        return self.outcome is Outcome.FAILED or self.kind in NEVER_STORED

    def __str__(self) -> str:
        node = f" on node {self.node}" if self.node else ""
        return f"{self.client}'s {self.kind}{node} at {time_of_day(self.start)}"


DEFAULTS = {field.name: field.default for field in fields(Op)}


def time_of_day(moment: float) -> str:
    """As in the nodes' logs."""
    return datetime.fromtimestamp(moment, UTC).strftime("%H:%M:%S.%f")[:-3]


class Recorder:
    """Threads and processes may share the file, since each line is one appending write."""

    def __init__(self, path: Path, booted_at: float) -> None:
        self.path, self.booted_at = path, booted_at
        self.file = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)

    def now(self) -> float:
        return self.booted_at + time.monotonic()

    def write(self, op: Op) -> None:
        members = {
            name: value
            for name, default in DEFAULTS.items()
            if (value := getattr(op, name)) != default or name == "outcome"
        }
        line = f"{json.dumps(members, separators=(',', ':'))}\n".encode()
        if os.write(self.file, line) != len(line):
            raise OSError(f"{self.path} took only part of a line; is the disk full?")

    def finish(self, op: Op, outcome: Outcome, note: str = "") -> None:
        op.end, op.outcome, op.note = self.now(), outcome, note
        self.write(op)


def parse(line: str | bytes) -> Op:
    """Strings are shared, since a long run has each value about ten times."""
    members: dict[str, Any] = json.loads(line)
    op = Op(**members)
    op.kind, op.outcome = Kind(op.kind), Outcome(op.outcome)
    op.client, op.topic, op.key = map(sys.intern, (op.client, op.topic, op.key))
    op.values = tuple(map(sys.intern, op.values))
    op.records = tuple((at, offset, sys.intern(it)) for at, offset, it in op.records)
    op.positions = tuple((at, offset) for at, offset in op.positions)
    return op


def load(path: Path) -> list[Op]:
    """In the order of their starts."""
    with path.open("rb") as lines:
        # A client that was killed may have left half a line.
        whole = (line for line in lines if line.endswith(b"\n"))
        latest = {(op.client, op.start): op for op in map(parse, whole)}
    return sorted(latest.values(), key=lambda op: op.start)


def of_kind(ops: Iterable[Op], *kinds: Kind) -> list[Op]:
    wanted = set(kinds)
    return [op for op in ops if op.kind in wanted]
