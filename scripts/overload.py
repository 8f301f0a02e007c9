#!/usr/bin/env python3
"""Overloads brokers of its own, and prints each one's peak resident memory over idle (Linux).

Usage: scripts/overload.py BINARY [BUDGET_MIB]

Each broker may have 1 GiB of data. While a load runs, another topic is written to, and the longest
of those writes is printed too. The script fails if one of them does, or if a broker ends.
"""

import collections
import contextlib
import http.client
import json
import re
import resource
import socket
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

CAP_BYTES = 1 << 30
EXPANDED_BYTES = 120_000_000
UPLOAD = (b"x" * 99_999 + b"\n") * 80


@dataclass
class Broker:
    binary: str
    pid: int
    port: int
    kafka_port: int
    stalled: list[socket.socket] = field(default_factory=list)

    def peak_mib(self) -> float:
        status = Path(f"/proc/{self.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024

    def call(self, method: str, path: str, body: bytes | None = None) -> int:
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=300)
        with contextlib.closing(connection):
            connection.request(method, path, body)
            reply = connection.getresponse()
            while reply.read(1 << 20):
                pass
            return reply.status

    def call_kafka(self, key: int, version: int, body: bytes) -> bytes:
        request = struct.pack(">hhih", key, version, 1, -1) + body
        with socket.create_connection(
            ("127.0.0.1", self.kafka_port), 300
        ) as connection:
            connection.sendall(struct.pack(">i", len(request)) + request)
            reply = connection.makefile("rb")
            return reply.read(struct.unpack(">i", reply.read(4))[0])

    def stall(self, request: bytes) -> None:
        """Sends a request, and reads none of the reply."""
        client = socket.socket()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect(("127.0.0.1", self.port))
        self.stalled.append(client)
        with contextlib.suppress(ConnectionError):
            client.sendall(request)


def at_once(clients: int, call: Callable[[], object]) -> str:
    with ThreadPoolExecutor(clients) as pool:
        return str(
            dict(collections.Counter(pool.map(lambda _: call(), range(clients))))
        )


def varint(number: int) -> bytes:
    number, out = number << 1, b""
    while number > 0x7F:
        number, out = number >> 7, out + bytes([number & 0x7F | 0x80])
    return out + bytes([number])


def crc32c(data: bytes) -> int:
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF


def expanding_batch() -> bytes:
    """One record of zeros, as a zstd frame of run-length blocks (RFC 8878)."""
    fields = b"\0\0\0\1" + varint(EXPANDED_BYTES)
    # The last zero is the count of headers.
    head, zeros = varint(len(fields) + EXPANDED_BYTES + 1) + fields, EXPANDED_BYTES + 1
    frame = b"\x28\xb5\x2f\xfd\x00\x58" + (len(head) << 3).to_bytes(3, "little") + head
    while zeros:
        run = min(zeros, 1 << 17)
        zeros -= run
        frame += (run << 3 | 2 | (zeros == 0)).to_bytes(3, "little") + b"\0"
    now = int(time.time() * 1000)
    checked = struct.pack(">hiqqqhii", 4, 0, now, now, -1, -1, -1, 1) + frame
    return struct.pack(">qiibI", 0, len(checked) + 9, -1, 2, crc32c(checked)) + checked


def produce_expanding(broker: Broker, batch: bytes) -> int:
    """Gives Kafka's error code."""
    head = struct.pack(">hhiih1siii", -1, -1, 60_000, 1, 1, b"t", 1, 0, len(batch))
    return int.from_bytes(broker.call_kafka(0, 7, head + batch)[19:21], "big")


def producers(broker: Broker) -> str:
    load = f"--protocol kafka --kafka :{broker.kafka_port} -w 100 -b 900 -s 1KiB -d 1s"
    command = [
        broker.binary,
        "bench",
        "--url",
        f"http://127.0.0.1:{broker.port}",
        *load.split(),
    ]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=120)
    return "100 Kafka producers of 900 KiB batches"


def streams_and_uploads(broker: Broker) -> str:
    def upload() -> int:
        return broker.call("POST", "/v1/topics/t/raw?split=lines", UPLOAD)

    at_once(2, upload)
    path = b"/v1/topics/t/records?max_bytes=16MiB"
    for _ in range(100):
        broker.stall(b"GET %b HTTP/1.1\r\naccept: text/event-stream\r\n\r\n" % path)
    time.sleep(3)
    return f"100 stalled streams of 16 MiB pages, and 100 uploads of 8 MB: {at_once(100, upload)}"


def expanding_writes(broker: Broker) -> str:
    batch = expanding_batch()
    codes = at_once(32, lambda: produce_expanding(broker, batch))
    return f"32 producers of a batch that expands to 120 MB: {codes}"


def expanding_reads(broker: Broker) -> str:
    assert produce_expanding(broker, expanding_batch()) == 0
    path = "/v1/topics/t/partitions/0/records"
    lookups = at_once(32, lambda: broker.call("GET", f"{path}?time=1&values=base64"))
    reads = at_once(4, lambda: broker.call("GET", path))
    return (
        f"32 readers of it by time, as base64: {lookups}; 4 as 720 MB of JSON: {reads}"
    )


def unread_lists(broker: Broker) -> str:
    commit = {"topic": "t", "partition": 0, "offset": 0, "metadata": "m" * 4000}
    for group in range(2500):
        body = json.dumps({"offsets": [commit]}).encode()
        assert broker.call("POST", f"/v1/groups/{group}/offsets", body) == 200
    for _ in range(60):
        broker.stall(b"GET /v1/groups HTTP/1.1\r\n\r\n")
    time.sleep(3)
    return f"60 unread lists of 10 MB, and one that is read: {broker.call('GET', '/v1/groups')}"


def unread_offsets(broker: Broker) -> str:
    lines = b"x\n" * 2_000_000
    head = (
        b"POST /v1/topics/t/raw?split=lines HTTP/1.1\r\ncontent-length: %d\r\n\r\n"
        % len(lines)
    )
    at_once(16, lambda: broker.stall(head + lines))
    statuses = collections.Counter(
        int(client.recv(12)[9:]) for client in broker.stalled
    )
    return f"16 unread replies to 2 million lines: {dict(statuses)}"


def slow_uploads(broker: Broker) -> str:
    head = b"POST /v1/topics/t/raw HTTP/1.1\r\ncontent-length: %d\r\n\r\n" % (64 << 20)
    at_once(2, lambda: broker.stall(head + bytes(63 << 20)))
    time.sleep(3)
    return "2 uploads of 64 MiB that stall"


LOADS = [
    producers,
    streams_and_uploads,
    expanding_writes,
    expanding_reads,
    unread_lists,
    unread_offsets,
    slow_uploads,
]


@contextlib.contextmanager
def started(binary: str, budget_mib: int) -> Iterator[Broker]:
    with tempfile.TemporaryDirectory() as directory:
        listen = ["--http", "127.0.0.1:0", "--kafka", "127.0.0.1:0"]
        settings = [
            "--data-dir",
            directory,
            "--set",
            f"memory.budget.bytes={budget_mib}MiB",
        ]
        command = [binary, "serve", *listen, *settings]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                assert process.stderr is not None
                resource.prlimit(
                    process.pid, resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES)
                )
                addresses = (line for line in process.stderr if "listening on" in line)
                port, kafka_port = (
                    int(next(addresses).rsplit(":", 1)[1]) for _ in range(2)
                )
                yield Broker(binary, process.pid, port, kafka_port)
            finally:
                process.kill()


def measure(broker: Broker, load: Callable[[Broker], str]) -> None:
    assert broker.call("PUT", "/v1/topics/t") == 201
    idle, longest = broker.peak_mib(), 0.0
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(load, broker)
        while not outcome.done():
            start = time.monotonic()
            assert broker.call("POST", "/v1/topics/other/raw", bytes(500_000)) == 200
            longest = max(longest, time.monotonic() - start)
            time.sleep(0.1)
    print(
        f"{broker.peak_mib() - idle:4.0f} MiB {longest:5.2f} s  {outcome.result()}",
        flush=True,
    )
    for client in broker.stalled:
        client.close()


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    binary, budget_mib = sys.argv[1], int(sys.argv[2]) if len(sys.argv) == 3 else 256
    for load in LOADS:
        with started(binary, budget_mib) as broker:
            measure(broker, load)


if __name__ == "__main__":
    main()
