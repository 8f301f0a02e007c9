"""Records, as the HTTP interface and the programs in ../clients write them.

A program's record is a line: `PARTITION OFFSET TIMESTAMP KEY VALUE [HEADER_NAME HEADER_VALUE]...`.
Bytes are `x` and then hex, or `-` for null. A producer ignores the offset, and leaves a partition
of -1 to its client's partitioner.
"""

from base64 import b64decode, b64encode
from typing import Any, NamedTuple

from .broker import Broker

BY_KEY = -1
PARTITIONS = 3


class Record(NamedTuple):
    partition: int
    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: tuple[tuple[str, bytes | None], ...] = ()


def sample(null_header: bool = True) -> list[Record]:
    """Thirty records, with the cases that a translation is apt to lose."""
    # Long and repetitive, since clients do not compress what would not shrink.
    padding = b"compress me " * 100
    headers = (("trace", b"a"), ("trace", b"b"), ("empty", b""), ("é", b"\xff\0"))
    null = (("null", None),) if null_header else ()
    start = 1_700_000_000_000
    awkward = [
        Record(BY_KEY, 0, start + 900, b"headers", b'{"total": 12.50}', headers + null),
        Record(BY_KEY, 0, start - 900, b"tombstone", None),
        Record(BY_KEY, 0, start, b"empty", b""),
        Record(BY_KEY, 0, start, b"\xff\x00\x80", bytes(range(256))),
        Record(BY_KEY, 0, start, "ключ".encode(), b"null"),
        Record(1, 0, start, None, b"no key"),
    ]
    plain = [
        Record(BY_KEY, 0, start + n, b"k" * n + b"%d" % n, padding) for n in range(24)
    ]
    return plain[:12] + awkward + plain[12:]


def to_line(record: Record) -> str:
    fields = [record.key, record.value]
    for name, value in record.headers:
        fields += [name.encode(), value]
    words = ["-" if field is None else f"x{field.hex()}" for field in fields]
    return " ".join([*map(str, record[:3]), *words]) + "\n"


def from_line(line: str) -> Record:
    partition, offset, timestamp, *words = line.split()
    key, value, *rest = [
        None if word == "-" else bytes.fromhex(word[1:]) for word in words
    ]
    names = [(name or b"").decode() for name in rest[::2]]
    headers = tuple(zip(names, rest[1::2], strict=True))
    return Record(int(partition), int(offset), int(timestamp), key, value, headers)


def _field(name: str, data: bytes | None) -> dict[str, Any]:
    return (
        {name: None} if data is None else {f"{name}_base64": b64encode(data).decode()}
    )


def _bytes(fields: dict[str, Any], name: str) -> bytes | None:
    if f"{name}_base64" in fields:
        return b64decode(fields[f"{name}_base64"])
    return None if fields[name] is None else fields[name].encode()


def from_json(fields: dict[str, Any]) -> Record:
    """Reads a record that was asked for with `values=base64`."""
    return Record(
        fields["partition"],
        fields["offset"],
        fields["timestamp"],
        _bytes(fields, "key"),
        _bytes(fields, "value"),
        tuple((header["key"], _bytes(header, "value")) for header in fields["headers"]),
    )


def create(broker: Broker, topic: str, config: dict[str, str] | None = None) -> None:
    broker.call(
        "PUT", f"topics/{topic}", {"partitions": PARTITIONS, "config": config or {}}
    )


def write(broker: Broker, topic: str, records: list[Record]) -> list[Record]:
    """Produces over HTTP, and returns the records with their places, in the log's order."""
    body = [
        {
            "timestamp": record.timestamp,
            "headers": [
                {"key": name, **_field("value", data)} for name, data in record.headers
            ],
            **_field("key", record.key),
            **_field("value", record.value),
            **({} if record.partition == BY_KEY else {"partition": record.partition}),
        }
        for record in records
    ]
    places = broker.call("POST", f"topics/{topic}/records", body)["offsets"]
    return sorted(r._replace(**place) for r, place in zip(records, places, strict=True))


def read(broker: Broker, topic: str) -> list[Record]:
    page = broker.call("GET", f"topics/{topic}/records?values=base64")
    return sorted(map(from_json, page["records"]))


def next_offsets(records: list[Record]) -> dict[int, int]:
    """What a group commits once it has read these."""
    return {record.partition: record.offset + 1 for record in sorted(records)}
