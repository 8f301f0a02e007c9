"""The record lines that ../driver/records.py describes."""

import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple


class Outgoing(NamedTuple):
    partition: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]]


def read_records() -> Iterator[Outgoing]:
    for line in sys.stdin:
        partition, _, timestamp, *words = line.split()
        key, value, *rest = [
            None if word == "-" else bytes.fromhex(word[1:]) for word in words
        ]
        names = [(name or b"").decode() for name in rest[::2]]
        headers = list(zip(names, rest[1::2], strict=True))
        yield Outgoing(int(partition), int(timestamp), key, value, headers)


def print_record(
    place: tuple[object, object],
    timestamp: int,
    key: bytes | None,
    value: bytes | None,
    headers: Iterable[tuple[str, bytes | None]],
) -> None:
    fields = [key, value]
    for name, data in headers:
        fields += [name.encode(), data]
    print(
        *place,
        timestamp,
        *("-" if field is None else f"x{field.hex()}" for field in fields),
    )
