"""Runs a cluster and its clients under faults, and checks what the clients saw.

Each node has a network namespace, and the clients share one with the bridge, so the host's
network is not touched. It needs root or sudo, iproute2 and nftables.

Faults   kill (SIGKILL), kill-all, terminate (SIGTERM), pause (SIGSTOP), isolate, cut-link (two
         nodes lose each other), one-way-packets, one-way-calls (connections work only in the
         direction opposite to the cut). Clients can reach every node throughout.
Changes  With --changes, in place of those: one node grows to three and to five, is backed up,
         shrinks to three, has a disk wiped and a segment damaged, and is restarted node by node.
Clients  Producers, transactions, readers and groups, over HTTP and with librdkafka; explicit
         commits; counters in a table. In the end, every partition is read from every node.
Checks   lost-write, moved-write, vanished-read, duplicate, two-values, aborted-read, phantom,
         torn-transaction, skipped-record, offset-went-back, stale-value, two-winners,
         failed-retry and no-progress. Each is then planted in a copy of the history, and must be found.

A run also fails if a node exits by itself, logs a panic, or is not ready 30 s after a healing.
A failed run keeps history.jsonl, the logs and the data directories, and says where.
"""

import argparse
import gc
import os
import shutil
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from .checker import check
from .history import Kind, Recorder, load, of_kind
from .layout import Failure
from .plants import CASES, misjudged
from .summary import summary


def setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name, value


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/test-cluster",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument(
        "binary", metavar="BINARY", nargs="?", type=Path, help="a built lowwater"
    )
    subject.add_argument(
        "--check",
        metavar="HISTORY",
        type=Path,
        help="only check a history that was kept",
    )
    add = parser.add_argument
    add(
        "--seconds",
        metavar="S",
        type=float,
        default=40,
        help="of faults (40); each kind strikes at least once",
    )
    add(
        "--nodes",
        metavar="N",
        type=int,
        default=3,
        choices=[1, *range(3, 10)],
        help="3 (the default) to 9; or 1, which is only stopped and paused",
    )
    add(
        "--changes",
        action="store_true",
        help="change the cluster; takes no --nodes or --seconds",
    )
    add("--seed", metavar="N", type=int, default=1, help="of faults and clients (1)")
    add(
        "--keep",
        metavar="DIR",
        type=Path,
        help="work in this new directory, and keep it",
    )
    add(
        "--set",
        metavar="NAME=VALUE",
        type=setting,
        action="append",
        default=[],
        help="a setting for every node",
    )
    arguments = parser.parse_args()
    if arguments.check:
        if not arguments.check.is_file():
            parser.error(f"{arguments.check} is not a file; name a run's history.jsonl")
        return arguments
    if not (arguments.binary.is_file() and os.access(arguments.binary, os.X_OK)):
        parser.error(f"{arguments.binary} is not a program; try target/debug/lowwater")
    if (
        (keep := arguments.keep)
        and keep.exists()
        and (not keep.is_dir() or any(keep.iterdir()))
    ):
        parser.error(f"{keep} is in use; give --keep a new or empty directory")
    for tool, package in (
        ("ip", "iproute2"),
        ("nft", "nftables"),
        ("setpriv", "util-linux"),
    ):
        if not shutil.which(tool):
            parser.error(f"there is no `{tool}`; install {package}")
    return arguments


def judge(path: Path) -> list[str]:
    """Prints the summary, and returns what is wrong."""
    began = time.monotonic()
    # A history is millions of objects with no cycles, which the collector would keep walking.
    gc.disable()
    history = load(path)
    print(*summary(history), sep="\n", flush=True)
    finished = bool(of_kind(history, Kind.FINAL_READ))
    found = check(history)
    if not finished:
        # Every client would be named, and none is to blame.
        found.pop("no-progress", None)
    problems = [f"{anomaly}: {it}" for anomaly, lines in found.items() for it in lines]
    if not finished:
        return [
            *problems,
            "the run ended before its final reads, so not all was checked",
        ]
    problems += misjudged(history, found)
    if not problems:
        innocent = sum(case.innocent for case in CASES)
        print(
            f"No anomaly. The checker found all {len(CASES) - innocent} planted ones,"
            f" and passed {innocent} innocent cases ({time.monotonic() - began:.0f} s)."
        )
    return problems


def test(arguments: argparse.Namespace, directory: Path) -> list[str]:
    # Only a run needs the Kafka client.
    from . import changes
    from .cluster import panics
    from .run import Interrupted, Scenario, run
    from .schedule import random_faults

    seed, settings = arguments.seed, dict(arguments.set)
    founders = hosts = range(1, arguments.nodes + 1)
    scenario: Scenario = partial(random_faults, seconds=arguments.seconds, seed=seed)
    if arguments.changes:
        founders, hosts, scenario = changes.HOSTS[:1], changes.HOSTS, changes.change
        settings = changes.SETTINGS | settings
    print(f"Nodes: {len(hosts)}. Seed: {seed}. Working in {directory}", flush=True)
    recorder = Recorder(directory / "history.jsonl", time.time() - time.monotonic())
    problems = []
    try:
        run(
            arguments.binary.resolve(),
            founders,
            hosts,
            settings,
            seed,
            recorder,
            scenario,
        )
    except Failure as failure:
        problems.append(str(failure))
    except Interrupted as interruption:
        return [f"interrupted by signal {interruption}"]
    return [*problems, *panics(directory), *judge(recorder.path)]


def hand_over(directory: Path) -> None:
    """Gives what root has written to whoever ran sudo."""
    if "SUDO_UID" in os.environ:
        owner = int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
        for path in (directory, *directory.rglob("*")):
            os.lchown(path, *owner)


def main() -> int:
    arguments = parse_arguments()
    directory = None
    if arguments.check:
        problems = judge(arguments.check)
    else:
        directory = Path(
            arguments.keep or tempfile.mkdtemp(prefix="lowwater-cluster-")
        ).resolve()
        directory.mkdir(parents=True, exist_ok=True)
        try:
            problems = test(arguments, directory)
        finally:
            hand_over(directory)
    for problem in problems:
        print(f"FAILED {problem}")
    if directory and (problems or arguments.keep):
        print(f"The history, the logs and the data are in {directory}")
    elif directory:
        shutil.rmtree(directory)
    return 1 if problems else 0


sys.exit(main())
