"""A cluster that grows: how fast a new node copies, in how much memory, and what each then holds."""

import contextlib
import json
import shutil
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import servers
from cluster import rates
from footprint import Row

ROUNDS = 3
MIB = 1 << 20
DATA_MIB = 2048


def fill(node: servers.Server) -> None:
    """Records of 1 KiB in 16 partitions, so that the shards are of one size."""
    node.call_until_it_works("PUT", "/v1/topics/t", b'{"partitions":16}')
    body = json.dumps(
        [{"partition": it // 256, "value": "x" * 1000} for it in range(4096)]
    ).encode()
    for _ in range(DATA_MIB // 4):
        node.call_until_it_works("POST", "/v1/topics/t/records", body)


def stored_bytes(directory: Path) -> int:
    return sum(path.stat().st_size for path in directory.glob("topics/*/*.log"))


def peak_bytes(node: servers.Server) -> int:
    """All that was ever resident, the program itself included."""
    status = Path(f"/proc/{node.process.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) << 10


def measure(binary: str, directory: Path) -> Iterator[Row]:
    directory /= "growth"
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, directory)
        nodes = stack.enter_context(servers.lowwater_cluster(binary, directory))
        fill(nodes[0])
        door = json.loads(nodes[0].call("GET", "/v1/cluster"))["nodes"][0]["address"]

        def join(node: int) -> servers.Server:
            peer = f"127.0.0.1:{servers.free_port()}"
            started = servers.lowwater_node(
                binary, directory / str(node), node, peer, "--join", door
            )
            server = stack.enter_context(started)
            server.call_until_it_works("GET", "/readyz")
            return server

        speeds, ratios, peaks = [], [], []
        for _ in range(ROUNDS):
            with servers.lowwater(binary, directory / "one") as one:
                bulk = rates(binary, one, directory)["bulk", "kafka"]
            nodes[2].process.kill()
            nodes[2].process.wait()
            for name in ("one", "3"):
                shutil.rmtree(directory / name)
            began = time.monotonic()
            nodes[2] = join(3)
            speeds.append(
                stored_bytes(directory / "3") / 1e6 / (time.monotonic() - began)
            )
            ratios.append(speeds[-1] / bulk)
            peaks.append(peak_bytes(nodes[2]))
        figure = f"{statistics.median(speeds):.0f} MB/s: {statistics.median(ratios):.2f} of one node's bulk"
        yield (
            f"A new node, from its start until it votes on all of {DATA_MIB >> 10} GiB",
            figure,
            "0.5",
        )
        yield "Its memory, at the peak", f"{max(peaks) / MIB:.0f} MiB", "300 MiB"

        total = stored_bytes(directory / "3")
        join(4)
        join(5)
        url = f"http://127.0.0.1:{nodes[0].port}"
        subprocess.run(
            [binary, "cluster", "rebalance", "--url", url],
            check=True,
            capture_output=True,
        )
        shares = [stored_bytes(directory / str(node)) / total for node in range(1, 6)]
        yield (
            "The data on each of five nodes, after a rebalance",
            f"{min(shares):.2f} to {max(shares):.2f}",
            "0.6",
        )
