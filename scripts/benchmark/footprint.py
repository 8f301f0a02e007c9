"""What lowwater costs by itself: memory, idle CPU time, followers, and the time to start."""

import contextlib
import json
import random
import resource
import socket
import statistics
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import servers

MIB = 1 << 20
# Longer than the rest between two checks of retention.
IDLE_SECONDS = 12
PARTITIONS = 10_000
FOLLOWERS = 1000
UPLOAD_RECORDS = 4096
UPLOAD = (b"x" * 1023 + b"\n") * UPLOAD_RECORDS

# A name, a figure with its unit, and its goal.
Row = tuple[str, str, str]


def idle(binary: str, directory: Path) -> Iterator[Row]:
    starts = []
    for run in range(5):
        started = time.monotonic()
        with servers.lowwater(binary, directory / f"new-{run}"):
            starts.append(time.monotonic() - started)
    yield (
        "First reply on a new directory",
        f"{statistics.median(starts) * 1e3:.0f} ms",
        "100 ms",
    )

    with servers.lowwater(binary, directory / "idle") as broker:
        broker.call("POST", "/v1/topics/one/raw", b"x")
        time.sleep(1)
        empty, before = broker.anonymous_bytes(), broker.cpu_seconds()
        time.sleep(IDLE_SECONDS)
        share = (broker.cpu_seconds() - before) / IDLE_SECONDS
        yield "Memory, idle", f"{empty / MIB:.1f} MiB", "25 MiB"
        yield "CPU time, idle", f"{share:.4%} of a core", "none"

        broker.call(
            "PUT", "/v1/topics/wide", json.dumps({"partitions": PARTITIONS}).encode()
        )
        records = [
            {"partition": partition, "value": 1} for partition in range(PARTITIONS)
        ]
        broker.call("POST", "/v1/topics/wide/records", json.dumps(records).encode())
        broker.call("POST", "/v1/topics/wide/retention/run")
        each = (broker.anonymous_bytes() - empty) / PARTITIONS
        yield (
            f"Memory for each of {PARTITIONS:,} partitions",
            f"{each / 1024:.1f} KiB",
            "20 KiB",
        )


def in_bulk(binary: str, directory: Path) -> Iterator[Row]:
    with servers.lowwater(binary, directory / "bulk") as broker:
        addresses = [
            "--url",
            f"http://127.0.0.1:{broker.port}",
            "--kafka",
            f":{broker.kafka_port}",
        ]
        loads = ["--compare", "--only", "bulk,bulk-spread,bulk-wide", "--rounds", "1"]
        command = [binary, "bench", *addresses, *loads, "--sync-dir", str(directory)]
        peak = 0
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as load:
            while load.poll() is None:
                peak = max(peak, broker.anonymous_bytes())
                time.sleep(0.01)
        if load.returncode != 0:
            raise subprocess.CalledProcessError(load.returncode, command)
    yield "Memory, at its peak in bulk", f"{peak / MIB:.0f} MiB", "200 MiB"


def cpu_to_follow(broker: servers.Server, topic: str, are_alike: bool) -> float:
    """The broker's CPU time to store 100 requests of JSON records and stream them to all."""
    value = {f"field{number}": [number, "text", True] for number in range(8)}
    body = json.dumps([{"value": value}] * 50).encode()
    broker.call("PUT", f"/v1/topics/{topic}")
    with contextlib.ExitStack() as stack:
        followers = []
        for number in range(FOLLOWERS):
            # Followers share a page only if they ask for the same.
            path = f"/v1/topics/{topic}/records?max_records={500 if are_alike else 500 + number}"
            request = f"GET {path} HTTP/1.1\r\naccept: text/event-stream\r\n\r\n"
            follower = stack.enter_context(
                socket.create_connection(("127.0.0.1", broker.port), 60)
            )
            follower.sendall(request.encode())
            follower.recv(4096)
            followers.append(follower)
        before = broker.cpu_seconds()
        for _ in range(100):
            broker.call("POST", f"/v1/topics/{topic}/records", body)
            for follower in followers:
                received = b""
                while received.count(b"data: ") < 50:
                    if not (more := follower.recv(MIB)):
                        raise RuntimeError(f"a stream ended early: {received[-500:]!r}")
                    received += more
        return broker.cpu_seconds() - before


def following(binary: str, directory: Path) -> Iterator[Row]:
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with servers.lowwater(binary, directory / "follow") as broker:
        shared, apart = (
            cpu_to_follow(broker, "alike", True),
            cpu_to_follow(broker, "apart", False),
        )
    figure = f"{shared / apart:.2f} of that with an encoding each"
    yield f"CPU time for {FOLLOWERS:,} followers", figure, "one encoding"


def restarts(binary: str, directory: Path) -> Iterator[Row]:
    """Each kill comes as the last upload is answered, so there is a journal to replay."""
    uploads = 0
    for gibibytes in (1, 10):
        starts, lookups = [], []
        wanted = gibibytes * (1 << 30) // len(UPLOAD)
        # Each step stores a little more, so that the kills find the journal at different sizes.
        for until in (wanted, wanted + 21, wanted + 42, None):
            started = time.monotonic()
            with servers.lowwater(binary, directory / "restart") as broker:
                if uploads >= wanted:
                    broker.call("GET", "/v1/topics/t/records?offset=latest")
                    starts.append(time.monotonic() - started)
                    lookups += [
                        look_up(broker, uploads * UPLOAD_RECORDS) for _ in range(300)
                    ]
                if until is not None:
                    upload(broker, until - uploads)
                    uploads = until
        spread = f"{statistics.median(starts):.2f} s, at most {max(starts):.2f}"
        yield f"First reply after kill -9, {gibibytes} GiB", spread, "2 s"
        first, again = (
            statistics.median(times) * 1e3 for times in zip(*lookups, strict=True)
        )
        figure = f"{first:.2f} ms, and {again:.2f} when surely cached"
        yield f"A read at a random offset, {gibibytes} GiB", figure, "the same"


def upload(broker: servers.Server, count: int) -> None:
    with ThreadPoolExecutor(4) as pool:
        path = "/v1/topics/t/raw?split=lines"
        list(pool.map(lambda _: len(broker.call("POST", path, UPLOAD)), range(count)))


def look_up(broker: servers.Server, records: int) -> list[float]:
    """How long two reads of one record take. The first may have to go to the disk."""
    offset, times = random.randrange(records), []
    path = f"/v1/topics/t/partitions/0/records?offset={offset}&max_records=1"
    for _ in range(2):
        started = time.monotonic()
        page = broker.call("GET", path)
        times.append(time.monotonic() - started)
        if json.loads(page)["records"][0]["offset"] != offset:
            raise RuntimeError(f"a read at offset {offset} gave another record")
    return times


def measure(binary: str, directory: Path) -> Iterator[Row]:
    for part in (idle, in_bulk, following, restarts):
        yield from part(binary, directory)
