"""Times `produce` of a JSON Lines file, `import` and `restore`, each beside `cp -r` of its input.

Every run ends with a sync and starts with a warm page cache. The runs take turns, and a ratio is
the median of the rounds' own. It needs free space of five times --bytes.
"""

import argparse
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import servers

TOPIC = "events"


@dataclass
class Run:
    seconds: float
    peak_bytes: int


def timed(*command: str | Path) -> Run:
    environment = {
        name: it for name, it in os.environ.items() if not name.startswith("LOWWATER_")
    }
    os.sync()
    start = time.monotonic()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode != 0:
        sys.exit(f"{command} ended with {process.returncode}")
    os.sync()
    return Run(time.monotonic() - start, usage.ru_maxrss << 10)


def write_events(path: Path, size: int) -> int:
    """Writes lines of about 230 bytes, and returns how many."""
    chance = random.Random(1)
    events = [
        {
            "user": f"user-{chance.randrange(10**6):06}",
            "time": f"2026-01-31T09:{chance.randrange(60):02}:00Z",
            "total": chance.randrange(10**5) / 100,
            "tags": ["web", "café"],
            "page": {"path": f"/item/{chance.randrange(10**9)}", "is_new": True},
            "trace": chance.randbytes(32).hex(),
        }
        for _ in range(4096)
    ]
    block = "".join(json.dumps(it, ensure_ascii=False) + "\n" for it in events).encode()
    blocks = max(1, size // len(block))
    with path.open("wb") as file:
        for _ in range(blocks):
            file.write(block)
    return blocks * len(events)


def check_count(broker: servers.Server, lines: int) -> None:
    partitions = json.loads(broker.call("GET", f"/v1/topics/{TOPIC}"))["partitions"]
    if (stored := sum(it["high_water_mark"] for it in partitions)) != lines:
        sys.exit(f"the topic has {stored} records, not {lines}")


def compare(
    name: str, source: Path, target: Path, run: Callable[[], Run], rounds: int
) -> None:
    """`run` makes the directory `target` from `source`."""
    size = sum(it.stat().st_size for it in [source, *source.rglob("*")] if it.is_file())
    pairs = []
    for _ in range(rounds):
        target.mkdir()
        copy = timed("cp", "-r", "--reflink=never", source, target)
        shutil.rmtree(target)
        pairs.append((run(), copy))
        shutil.rmtree(target)
    ours = statistics.median(size / it.seconds / 1e6 for it, _ in pairs)
    plain = statistics.median(size / it.seconds / 1e6 for _, it in pairs)
    ratio = statistics.median(copy.seconds / it.seconds for it, copy in pairs)
    peak = max(it.peak_bytes for it, _ in pairs) >> 20
    print(f"| {name} | {ours:.0f} | {plain:.0f} | {ratio:.2f} | {peak} |", flush=True)


def measure(binary: str, scratch: Path, size: int, rounds: int, only: str) -> None:
    events, target = scratch / "events.jsonl", scratch / "target"
    lines = write_events(events, size)

    def produce(broker: servers.Server, *options: str) -> Run:
        url = f"127.0.0.1:{broker.port}"
        run = timed(binary, "produce", TOPIC, events, "--url", url, *options)
        check_count(broker, lines)
        return run

    def produce_afresh(*options: str) -> Run:
        with servers.lowwater(binary, target) as broker:
            return produce(broker, *options)

    def make_directory(command: str, source: Path) -> Run:
        run = timed(binary, command, source, "--data-dir", target)
        with servers.lowwater(binary, target) as broker:
            check_count(broker, lines)
        return run

    print("| Command | MB/s | `cp` MB/s | Ratio | Peak memory, MiB |")
    print("|---|---|---|---|---|")
    if only in ("all", "produce"):
        compare("`produce`", events, target, produce_afresh, rounds)
        keyed = ("--key", "user")
        compare(
            "`produce --key`", events, target, lambda: produce_afresh(*keyed), rounds
        )
    if only == "produce":
        return
    # A partition's folder is laid out as Kafka's is.
    log, backup = scratch / f"data/topics/{TOPIC}-0", scratch / "backup"
    with servers.lowwater(binary, scratch / "data") as broker:
        produce(broker)
        if only in ("all", "restore"):
            timed(binary, "backup", backup, "--url", f"127.0.0.1:{broker.port}")
        broker.process.terminate()
        broker.process.wait()
    if only in ("all", "import"):
        compare("`import`", log, target, lambda: make_directory("import", log), rounds)
    if only in ("all", "restore"):
        compare(
            "`restore`",
            backup,
            target,
            lambda: make_directory("restore", backup),
            rounds,
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench-files", description=__doc__)
    parser.add_argument("binary", help="a release build of lowwater")
    parser.add_argument("--bytes", type=int, default=10**9, help="the file's size")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--dir", default=".", help="a directory on the disk to measure")
    choices = ["all", "produce", "import", "restore"]
    parser.add_argument("--only", choices=choices, default="all")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="bench-files-", dir=args.dir) as scratch:
        measure(
            args.binary, Path(scratch).absolute(), args.bytes, args.rounds, args.only
        )


if __name__ == "__main__":
    main()
