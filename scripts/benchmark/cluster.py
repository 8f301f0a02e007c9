"""Three nodes on one machine: beside one node and three of NATS, at rest, and when a leader dies."""

import json
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import servers
from footprint import IDLE_SECONDS, PARTITIONS, Row

ROUNDS = 3
KILLS = 5
WORK = {"64 writers": "acks/s", "bulk": "MB/s"}
PROTOCOLS = {"kafka": "Kafka protocol", "http": "HTTP"}

# By work and broker.
Rates = dict[tuple[str, str], float]


def rates(binary: str, server: servers.Server, directory: Path, *more: str) -> Rates:
    options = f"--url http://127.0.0.1:{server.port} --kafka :{server.kafka_port}"
    options += " --compare --only many,bulk --rounds 1 --duration 3s --json"
    command = [binary, "bench", *options.split(), "--sync-dir", str(directory), *more]
    report = json.loads(subprocess.check_output(command))
    return {(it["work"], it["broker"]): it["value"] for it in report["medians"]}


def syncing_nats(nats_binary: str) -> str:
    """Its name and version. Exits if it is too old to sync every write."""
    said = subprocess.check_output([nats_binary, "--version"], text=True)
    version = re.findall(r"\d+", said)[:3]
    name = f"NATS {'.'.join(version)}"
    if [int(part) for part in version] < [2, 10]:
        sys.exit(
            f"{name} cannot sync every write: put nats-server 2.10 or later, "
            "such as Debian unstable's, on the PATH"
        )
    return name


def writes(binary: str, nats_binary: str, directory: Path) -> Iterator[Row]:
    """The brokers take turns, and a ratio is the median of the rounds' own."""
    nats_name = syncing_nats(nats_binary)
    with (
        servers.lowwater(binary, directory / "one") as one,
        servers.lowwater_cluster(binary, directory / "three") as three,
        servers.nats_cluster(nats_binary, directory / "nats") as nats,
    ):
        rounds = [
            (
                rates(binary, three[0], directory, "--nats", f":{nats[0].port}"),
                rates(binary, one, directory),
            )
            for _ in range(ROUNDS)
        ]
    median = statistics.median
    for work, unit in WORK.items():
        theirs = median(it[work, "nats"] for it, _ in rounds)
        yield f"{work}, {nats_name}", f"{theirs:,.1f} {unit}", ""
        for protocol, name in PROTOCOLS.items():
            key = work, protocol
            rate = median(it[key] for it, _ in rounds)
            to_nats = median(it[key] / it[work, "nats"] for it, _ in rounds)
            to_one = median(it[key] / alone[key] for it, alone in rounds)
            figure = f"{rate:,.0f} {unit}: {to_nats:.1f} times NATS, {to_one:.2f} of one node"
            yield f"{work}, {name}", figure, "2 times, 0.2"


def idle(binary: str, directory: Path) -> Iterator[Row]:
    with servers.lowwater_cluster(binary, directory / "idle") as nodes:
        shape = json.dumps({"partitions": PARTITIONS}).encode()
        nodes[0].call_until_it_works("PUT", "/v1/topics/wide", shape)
        records = [{"partition": it, "value": 1} for it in range(PARTITIONS)]
        body = json.dumps(records).encode()
        nodes[0].call_until_it_works("POST", "/v1/topics/wide/records", body)
        # Past the checkpoint that these writes are owed.
        time.sleep(75)
        before = [node.cpu_seconds() for node in nodes]
        time.sleep(2 * IDLE_SECONDS)
        spent = max(
            it.cpu_seconds() - start for it, start in zip(nodes, before, strict=True)
        )
    figure = f"{spent / (2 * IDLE_SECONDS):.1%} of a core"
    yield f"The busiest idle node, with {PARTITIONS:,} partitions", figure, "5%"


def pause_after_a_kill(nodes: list[servers.Server]) -> float:
    """From the kill of a partition's leader until another node acknowledges a write to it."""
    nodes[0].call_until_it_works("POST", "/v1/topics/t/raw", b"x")
    topic = json.loads(nodes[0].call_until_it_works("GET", "/v1/topics/t"))
    leader = nodes.pop(topic["partitions"][0]["leader"] - 1)
    nodes[0].call_until_it_works("POST", "/v1/topics/t/raw", b"x")
    started = time.monotonic()
    leader.process.kill()
    leader.process.wait()
    nodes[0].call_until_it_works("POST", "/v1/topics/t/raw", b"x")
    return time.monotonic() - started


def failover(binary: str, directory: Path) -> Iterator[Row]:
    pauses = []
    for run in range(KILLS):
        with servers.lowwater_cluster(binary, directory / f"kill-{run}") as nodes:
            pauses.append(pause_after_a_kill(nodes))
    figure = f"{statistics.median(pauses):.1f} s, at most {max(pauses):.1f}"
    yield f"Writes resume after a leader's kill -9, of {KILLS} times", figure, "3 s"


def measure(binary: str, nats_binary: str, directory: Path) -> Iterator[Row]:
    yield from writes(binary, nats_binary, directory)
    yield from failover(binary, directory)
    yield from idle(binary, directory)
