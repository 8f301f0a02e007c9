"""What an operator does to a cluster, and what befalls its disks, while the clients work."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .cluster import COMMAND_SECONDS, Cluster
from .history import ATOMIC, WRITES, Kind, Op, Outcome, Recorder, load, of_kind
from .layout import EVENTS, LEDGER, Failure
from .run import high_water_marks, read_up_to
from .workloads import Clients

HOSTS = range(1, 6)
SETTINGS = {"scrub.interval.ms": "2s"}


def wait_until(cluster: Cluster, what: str, is_so: Callable[[], bool]) -> None:
    if not any(is_so() for _ in cluster.during(COMMAND_SECONDS)):
        raise Failure(f"after {COMMAND_SECONDS} s it was still not so that {what}")


def is_in_place(cluster: Cluster) -> bool:
    if not (status := cluster.status()):
        return False
    nodes, voters = status["nodes"], min(3, len(cluster.nodes))
    return [it["id"] for it in nodes if it["ready"]] == sorted(cluster.nodes) and all(
        len(it["replicas"]) == voters and not it["moving"] for it in status["shards"]
    )


def join(cluster: Cluster, *nodes: int) -> None:
    cluster.nodes += nodes
    cluster.start(*nodes)
    wait_until(cluster, f"nodes {nodes} have joined", lambda: is_in_place(cluster))


def become_first_node(cluster: Cluster) -> None:
    cluster.terminate(1)
    cluster.clustered = True
    cluster.start(1)


def rebalance(cluster: Cluster) -> None:
    """The coordinator dies in the middle of it, and then a node that is copying."""
    cluster.command(4, "cluster", "rebalance", "--rate", "256KiB", "--no-wait")
    for victim in (cluster.status()["coordinator"] or 1, 5):
        cluster.sleep(1)
        cluster.crash(victim)
        cluster.start(victim)
        cluster.await_ready()
    wait_until(cluster, "the change is finished", lambda: is_in_place(cluster))
    for node in cluster.nodes:
        held = len(list((cluster.data(node) / "topics").iterdir()))
        if not 9 <= held <= 10:
            raise Failure(f"node {node} has {held} of 16 partitions, not three fifths")


def remove(cluster: Cluster, node: int, is_dead: bool) -> None:
    if is_dead:
        cluster.crash(node)
    cluster.nodes.remove(node)
    cluster.command(
        cluster.nodes[0] if is_dead else node, "cluster", "remove", str(node)
    )
    if not is_dead:
        wait_until(
            cluster,
            f"node {node} has exited",
            lambda: cluster.processes[node].poll() is not None,
        )
        cluster.watch()
        del cluster.processes[node]


def wipe(cluster: Cluster, node: int) -> None:
    cluster.crash(node)
    shutil.rmtree(cluster.data(node))
    cluster.start(node, options=("--replace",))


def damage(cluster: Cluster, node: int) -> None:
    path = cluster.data(node) / f"topics/{EVENTS}-0/{0:020}.log"
    sound = path.read_bytes()
    with path.open("r+b") as file:
        file.seek(len(sound) // 2)
        file.write(b"damage" * 10)

    def is_replaced() -> bool:
        try:
            return path.read_bytes().startswith(sound)
        except FileNotFoundError:
            return False

    wait_until(cluster, f"{path} is as it was", is_replaced)


def restart(cluster: Cluster, node: int) -> None:
    cluster.terminate(node)
    cluster.start(node)


def check_backup(cluster: Cluster, recorder: Recorder, node: int, began: float) -> None:
    """Restores it as one node, at an address that no client knows."""
    nodes, cluster.nodes, cluster.clustered = cluster.nodes, [node], False
    cluster.network.add(node)
    backup = str(cluster.directory / "backup")
    cluster.command(node, "restore", backup, "--data-dir", str(cluster.data(node)))
    cluster.start(node)
    stored = {
        value
        for topic in (EVENTS, LEDGER)
        for at, mark in high_water_marks(cluster, topic).items()
        for _, _, value in read_up_to(cluster, node, topic, at, 0, mark)[0]
    }
    cluster.terminate(node)
    cluster.nodes, cluster.clustered = nodes, True
    for op in of_kind(load(recorder.path), *WRITES - {Kind.PUT}):
        found = len(stored.intersection(op.values))
        is_owed = op.ok and not op.refused and op.end < began
        is_torn = op.kind in ATOMIC and 0 < found < len(op.values)
        if is_torn or (found and op.refused) or (is_owed and found < len(op.values)):
            raise Failure(f"the backup has {found} of {len(op.values)} records of {op}")


def change(cluster: Cluster, clients: Clients, recorder: Recorder) -> None:
    @contextmanager
    def step(name: str, note: str) -> Iterator[None]:
        op = Op("driver", Kind.FAULT, recorder.now(), key=name)
        recorder.write(op)
        yield
        wait_until(
            cluster, f"all is in place after {name}", lambda: is_in_place(cluster)
        )
        recorder.finish(op, Outcome.OK, note)
        cluster.sleep(1)

    # So that there are segments to copy.
    clients.set_heavy(True)
    cluster.sleep(3)
    clients.set_heavy(False)
    with step("found", "node 1, from its own data"):
        become_first_node(cluster)
    for nodes in ((2, 3), (4, 5)):
        with step("join", f"nodes {nodes}"):
            join(cluster, *nodes)
    with step("rebalance", "with two kills"):
        rebalance(cluster)
    with step("backup", "of five nodes"):
        backup_began = recorder.now()
        cluster.command(5, "backup", str(cluster.directory / "backup"))
        check_backup(cluster, recorder, HOSTS.stop, backup_began)
    with step("remove", "node 1, alive"):
        remove(cluster, 1, is_dead=False)
    with step("remove", "node 4, dead"):
        remove(cluster, 4, is_dead=True)
    with step("wipe", "node 2"):
        wipe(cluster, 2)
        cluster.await_ready()
    with step("damage", "a segment of node 3"):
        damage(cluster, 3)
    for node in cluster.nodes:
        with step("terminate", f"node {node}"):
            restart(cluster, node)
            cluster.await_ready()
