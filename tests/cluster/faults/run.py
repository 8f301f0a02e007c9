"""One run, from the first namespace to the last read. It judges nothing that the history holds."""

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

from .checker import Duty, duty_done_by
from .client import records_of
from .cluster import PATIENCE_SECONDS, Cluster
from .history import Kind, Op, Outcome, Record, Recorder, parse
from .layout import COUNTERS, PARTITIONS, TABLE_CONFIG, Failure
from .workloads import Clients, workloads

# Kafka's clients may first have to sit out a session, a transaction and a rebalance.
PROGRESS_SECONDS = 60

# What is done to the cluster while the clients work. It leaves no fault in force.
Scenario = Callable[[Cluster, Clients, Recorder], None]


class Interrupted(Exception):
    """Holds the signal's number."""


@contextmanager
def deferred_signals() -> Iterator[Callable[[], None]]:
    """Signals wait for a call of the function that is yielded, so that none breaks a clean-up."""
    caught: list[int] = []

    def check() -> None:
        if caught:
            raise Interrupted(caught[0])

    before = {
        number: signal.signal(number, lambda it, _: caught.append(it))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    }
    try:
        yield check
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    check()


def await_duties(cluster: Cluster, recorder: Recorder, duties: set[Duty]) -> set[Duty]:
    """Follows the history until each duty has been done afresh. Returns those that were not."""
    owed, since = set(duties), recorder.now()
    with recorder.path.open("rb") as history:
        # The first piece may be the tail of a line, and so is dropped.
        history.seek(max(history.seek(0, os.SEEK_END) - 1, 0))
        pending, first = b"", 1
        for _ in cluster.during(PROGRESS_SECONDS):
            *lines, pending = (pending + history.read()).split(b"\n")
            ops = [parse(line) for line in lines[first:]]
            first = 0 if lines else first
            owed -= {duty_done_by(op) for op in ops if op.start > since}
            if not owed:
                break
    return owed


def high_water_marks(cluster: Cluster, topic: str) -> dict[int, int]:
    """The highest that any node knows of."""
    marks = dict.fromkeys(range(PARTITIONS[topic]), 0)
    for node in cluster.nodes:
        for it in cluster.insist(node, "GET", f"/v1/topics/{topic}").json()[
            "partitions"
        ]:
            marks[it["partition"]] = max(marks[it["partition"]], it["high_water_mark"])
    return marks


def read_up_to(
    cluster: Cluster, node: int, topic: str, at: int, offset: int, mark: int
) -> tuple[list[Record], int]:
    """Waits out a transaction that was left open. Returns the records and the next offset."""
    records: list[Record] = []
    path = f"/v1/topics/{topic}/partitions/{at}/records?values=text&max_records=2000"
    while offset < mark:
        for _ in cluster.during(PATIENCE_SECONDS):
            page = cluster.insist(node, "GET", f"{path}&offset={offset}").json()
            if page["next_offset"] > offset:
                break
        else:
            raise Failure(
                f"node {node} gives nothing of {topic}/{at} from offset {offset},"
                f" though the high-water mark is {mark}"
            )
        records += records_of(page)
        offset = page["next_offset"]
    return records, offset


def read_in_full(cluster: Cluster, recorder: Recorder, topic: str) -> None:
    """Goes on until the marks stand still, since a write that was given up on may land late."""
    ops = {
        node: Op(
            f"final-{node}", Kind.FINAL_READ, recorder.now(), topic=topic, node=node
        )
        for node in cluster.nodes
    }
    places = dict.fromkeys(product(ops, range(PARTITIONS[topic])), 0)
    marks: dict[int, int] = {}
    for _ in range(10):
        before, marks = marks, high_water_marks(cluster, topic)
        if marks == before:
            break
        for (node, at), offset in places.items():
            records, places[node, at] = read_up_to(
                cluster, node, topic, at, offset, marks[at]
            )
            ops[node].records += tuple(records)
    else:
        raise Failure(f"{topic} keeps changing, though the clients have stopped")
    for op in ops.values():
        op.positions = tuple(marks.items())
        recorder.finish(op, Outcome.OK)


def run(
    binary: Path,
    founders: Sequence[int],
    hosts: Sequence[int],
    settings: dict[str, str],
    seed: int,
    recorder: Recorder,
    scenario: Scenario,
) -> None:
    with deferred_signals() as check_signals, ExitStack() as cleanup:
        cluster = Cluster(
            binary, founders, hosts, settings, recorder.path.parent, cleanup
        )
        cluster.watchers.append(check_signals)
        cluster.start(*founders)
        cluster.await_ready()
        for topic, partitions in PARTITIONS.items():
            config = TABLE_CONFIG if topic == COUNTERS else {}
            body = {"partitions": partitions, "config": config}
            cluster.insist(founders[0], "PUT", f"/v1/topics/{topic}", body)

        def demand(duties: set[Duty]) -> None:
            for client, kind, topic in sorted(duties):
                op = Op(client, Kind.DUTY, recorder.now(), topic=topic, key=kind)
                recorder.finish(op, Outcome.OK)

        def duties() -> set[Duty]:
            return {
                (workload.name, kind, topic)
                for workload in workloads(cluster.nodes)
                for kind, topic in workload.duties
            }

        clients = Clients(recorder, hosts, seed, cleanup)
        cluster.watchers.append(clients.watch)
        if owed := await_duties(cluster, recorder, duties()):
            idle = ", ".join(f"{client}'s {kind}" for client, kind, _ in sorted(owed))
            raise Failure(f"even before any fault, these did not succeed: {idle}")

        scenario(cluster, clients, recorder)

        cluster.await_ready()
        # The checker names those that are still owed.
        demand(duties())
        await_duties(cluster, recorder, duties())
        clients.stop()
        finals = product(cluster.nodes, PARTITIONS)
        demand({(f"final-{node}", Kind.FINAL_READ, topic) for node, topic in finals})
        for topic in PARTITIONS:
            read_in_full(cluster, recorder, topic)
        cluster.terminate(*cluster.nodes)
