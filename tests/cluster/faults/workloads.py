"""Who does what, and the process that they do it in.

The clients have a process of their own, so that neither a crash nor a hang in librdkafka can keep
the driver from cleaning up. They take orders on standard input, and stop when it closes.
"""

import os
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import http_clients as http
from . import kafka_clients as kafka
from .client import Client, Shared
from .history import Kind, Recorder
from .layout import COUNTERS, EVENTS, LEDGER, Failure

STOP_SECONDS = 5


@dataclass(frozen=True)
class Workload:
    name: str
    run: Callable[[Client], None]
    # What it must succeed in, before the first fault and after the last.
    duties: Sequence[tuple[Kind, str]]


def workloads(nodes: Sequence[int]) -> Iterator[Workload]:
    reads = [(Kind.READ, topic) for topic in (EVENTS, LEDGER, COUNTERS)]
    offsets = [(Kind.OFFSETS, EVENTS), (Kind.OFFSETS, LEDGER)]
    for n in nodes:
        for name, run, duties in (
            ("producer", http.produce, [(Kind.PRODUCE, EVENTS)]),
            ("reader", http.read_partitions, reads),
            ("offset-reader", http.read_offsets, offsets),
            ("table-reader", http.read_counters, [(Kind.GET, COUNTERS)]),
        ):
            yield Workload(f"{name}-{n}", partial(run, node=n), duties)
    ends = [(Kind.KAFKA_TRANSACTION, LEDGER), (Kind.KAFKA_ABORT, LEDGER)]
    for twin in "ab":
        for name, work, duties in (
            ("keyed", http.produce_with_keys, [(Kind.KEYED_PRODUCE, EVENTS)]),
            ("transactor", http.transact, [(Kind.TRANSACTION, LEDGER)]),
            ("worker", http.work, [(Kind.POLL, EVENTS), (Kind.ACK, EVENTS)]),
            ("counter", http.increment, [(Kind.PUT, COUNTERS)]),
            ("kafka-producer", kafka.produce, [(Kind.KAFKA_PRODUCE, EVENTS)]),
            ("kafka-transactor", kafka.transact, ends),
        ):
            yield Workload(f"{name}-{twin}", work, duties)
        yield Workload(
            f"member-{twin}",
            partial(kafka.be_member, restless=twin == "b"),
            [(Kind.KAFKA_READ, LEDGER), (Kind.KAFKA_COMMIT, LEDGER)],
        )
    for topic in (EVENTS, LEDGER):
        consume = partial(kafka.consume, topic=topic)
        yield Workload(f"consumer-{topic}", consume, [(Kind.KAFKA_READ, topic)])
    yield Workload("cursor-reader", http.read_with_cursors, reads)
    yield Workload("committer", http.commit_rising, [(Kind.COMMIT, EVENTS)])
    yield Workload("kafka-offsets", kafka.read_offsets, [(Kind.KAFKA_OFFSETS, EVENTS)])


class Clients:
    """The driver's hold on the clients' process."""

    def __init__(
        self, recorder: Recorder, nodes: Sequence[int], seed: int, cleanup: ExitStack
    ) -> None:
        arguments = [recorder.path, recorder.booted_at, seed, *nodes]
        with recorder.path.with_name("clients.log").open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-B", "-m", __name__, *map(str, arguments)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        cleanup.callback(self.process.wait)
        cleanup.callback(self.process.kill)

    def watch(self) -> None:
        if status := self.process.poll():
            raise Failure(f"the clients exited with status {status}; see clients.log")

    def set_heavy(self, heavy: bool) -> None:
        assert self.process.stdin
        # `watch` tells of their end.
        with suppress(BrokenPipeError):
            self.process.stdin.write(b"heavy\n" if heavy else b"light\n")

    def stop(self) -> None:
        try:
            self.process.communicate(timeout=4 * STOP_SECONDS)
        except subprocess.TimeoutExpired:
            raise Failure("the clients did not stop; see clients.log") from None
        self.watch()


def run_or_exit(workload: Workload, shared: Shared) -> None:
    try:
        workload.run(Client(workload.name, shared))
    finally:
        if sys.exception():
            print(f"{workload.name} failed:", traceback.format_exc(), flush=True)
            os._exit(1)


def main(history: str, booted_at: str, seed: str, *nodes: str) -> None:
    recorder = Recorder(Path(history), float(booted_at))
    shared = Shared(recorder, [int(node) for node in nodes], int(seed))
    threads = [
        threading.Thread(target=run_or_exit, args=(workload, shared))
        for workload in workloads(shared.nodes)
    ]

    def start() -> None:
        run_or_exit(Workload("setup", http.create_counters, []), shared)
        for thread in threads:
            thread.start()

    threading.Thread(target=start).start()
    for order in sys.stdin:
        shared.heavy = order == "heavy\n"
    shared.stopping.set()
    deadline = time.monotonic() + STOP_SECONDS
    for thread in filter(threading.Thread.is_alive, threads):
        thread.join(max(0, deadline - time.monotonic()))
    # Whatever is still under way is in the history as unknown.
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
