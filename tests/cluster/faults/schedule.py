"""The faults, and the seeded order in which they strike.

A fault is a context: entering it does the harm, and leaving it heals. A seed fixes the faults,
their lengths and their aims, but who leads at that moment is up to the cluster.
"""

import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import count
from random import Random

from .cluster import Cluster
from .history import Kind, Op, Outcome, Recorder
from .workloads import Clients

# It is given its victim, and yields a description.
Fault = Callable[[Cluster, int, Random], AbstractContextManager[str]]


@contextmanager
def kill(cluster: Cluster, victim: int, _: Random) -> Iterator[str]:
    cluster.crash(victim)
    yield f"node {victim}"
    cluster.start(victim)


@contextmanager
def kill_all(cluster: Cluster, _victim: int, random: Random) -> Iterator[str]:
    cluster.crash(*cluster.nodes)
    yield "every node"
    cluster.start(*random.sample(cluster.nodes, len(cluster.nodes)))


@contextmanager
def terminate(cluster: Cluster, victim: int, _: Random) -> Iterator[str]:
    # A node that has only just been started may not handle the signal yet.
    cluster.insist(victim, "GET", "/healthz")
    cluster.terminate(victim)
    yield f"node {victim}"
    cluster.start(victim)


@contextmanager
def pause(cluster: Cluster, victim: int, _: Random) -> Iterator[str]:
    cluster.send(victim, signal.SIGSTOP)
    yield f"node {victim}"
    cluster.send(victim, signal.SIGCONT)


@contextmanager
def cut(
    cluster: Cluster, links: list[tuple[int, int]], only_calls: bool = False
) -> Iterator[str]:
    cluster.network.drop(links, only_calls)
    yield " ".join(f"{sender}>{receiver}" for sender, receiver in links)
    cluster.network.heal()


def links_from(cluster: Cluster, victim: int) -> list[tuple[int, int]]:
    return [(victim, node) for node in cluster.nodes if node != victim]


def reverse(links: list[tuple[int, int]]) -> list[tuple[int, int]]:
    return [(receiver, sender) for sender, receiver in links]


def isolate(cluster: Cluster, victim: int, _: Random) -> AbstractContextManager[str]:
    links = links_from(cluster, victim)
    return cut(cluster, links + reverse(links))


def cut_link(
    cluster: Cluster, victim: int, random: Random
) -> AbstractContextManager[str]:
    links = [random.choice(links_from(cluster, victim))]
    return cut(cluster, links + reverse(links))


def one_way(only_calls: bool) -> Fault:
    def fault(
        cluster: Cluster, victim: int, random: Random
    ) -> AbstractContextManager[str]:
        links = links_from(cluster, victim)
        return cut(cluster, random.choice([links, reverse(links)]), only_calls)

    return fault


ONE_NODE: dict[str, Fault] = {"kill": kill, "pause": pause, "terminate": terminate}
CLUSTER: dict[str, Fault] = ONE_NODE | {
    "kill-all": kill_all,
    "isolate": isolate,
    "cut-link": cut_link,
    "one-way-packets": one_way(only_calls=False),
    "one-way-calls": one_way(only_calls=True),
}


def aim(cluster: Cluster, random: Random) -> tuple[int, str]:
    """A victim, and why it was chosen."""
    role = random.choice(["coordinator", "coordinator", "leader", "leader", "any"])
    anyone, share = random.choice(cluster.nodes), random.random()
    status = cluster.status() if cluster.clustered else None
    if status and role == "coordinator" and status["coordinator"]:
        return status["coordinator"], "the coordinator"
    if status and role == "leader":
        leaders = [shard["leader"] for shard in status["shards"] if shard["leader"]]
        if leaders:
            victim = leaders[int(share * len(leaders))]
            return victim, f"the leader of {Counter(leaders)[victim]} shards"
    return anyone, "any node"


def strike(
    cluster: Cluster,
    recorder: Recorder,
    name: str,
    seconds: float,
    random: Random,
) -> None:
    victim, why = aim(cluster, random)
    op = Op("driver", Kind.FAULT, recorder.now(), key=name, node=victim)
    recorder.write(op)
    dropped = cluster.network.dropped
    with CLUSTER[name](cluster, victim, random) as what:
        cluster.sleep(seconds)
    note = (
        what
        if name == "kill-all" or not cluster.clustered
        else f"{what}, aimed at {why}"
    )
    if dropped := cluster.network.dropped - dropped:
        note += f", {dropped} packets dropped"
    recorder.finish(op, Outcome.OK, note)


def random_faults(
    cluster: Cluster, clients: Clients, recorder: Recorder, seconds: float, seed: int
) -> None:
    """Rounds that hold each kind once. The first is always finished, and is the mildest."""
    random, deadline = Random(seed), time.monotonic() + seconds
    names = list(CLUSTER if cluster.clustered else ONE_NODE)
    for round_number in count():
        for name in random.sample(names, len(names)):
            if round_number and time.monotonic() > deadline:
                return
            # Long enough for an election, and for writes behind the victim's back.
            length = random.uniform(3.5, 5)
            if name in ("kill-all", "terminate") or not cluster.clustered:
                length = random.uniform(0.2, 2)
            # Large records push a node that is away past the journal's cap.
            heavy = name in ("kill", "isolate")
            rest = random.uniform(0.5, 1.5)
            if round_number:
                heavy = random.random() < 0.25
                # Some end within an election, and some outlast sessions and transactions.
                length = random.choice(
                    [length] * 4 + [random.uniform(0, 1.5), random.uniform(7, 14)]
                )
                # Some strike while the last victim is still recovering.
                rest = random.choice([0, rest, rest, 3 * rest])
            clients.set_heavy(heavy)
            strike(cluster, recorder, name, length, Random(random.random()))
            clients.set_heavy(False)
            if rest:
                cluster.await_ready()
                cluster.sleep(rest)
