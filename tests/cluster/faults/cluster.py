"""The nodes' processes."""

import os
import secrets
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import Any

from .api import Api, Reply
from .layout import HTTP_PORT, KAFKA_PORT, PEER_PORT, Failure, address
from .network import Network

SETTINGS = {
    "checkpoint.bytes": "128KiB",
    "segment.bytes": "32KiB",
    "log.retention.check.interval.ms": "2s",
    # So that a node which lacks a topic cannot hide that by making it again.
    "auto.create.topics.enable": "false",
}
CLUSTER_SETTINGS = {"cluster.journal.cap.bytes": "256KiB"}
# For a cluster to be ready once it is healed, and for a node to exit after SIGTERM.
PATIENCE_SECONDS = 30
COMMAND_SECONDS = 180


class Cluster:
    def __init__(
        self,
        binary: Path,
        founders: Sequence[int],
        hosts: Sequence[int],
        settings: dict[str, str],
        directory: Path,
        cleanup: ExitStack,
    ) -> None:
        """`hosts` are all the nodes that there will ever be."""
        self.binary, self.founders, self.directory = binary, founders, directory
        self.clustered, self.settings = len(founders) > 1, settings
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("LOWWATER_")
        }
        self.environment["LOWWATER_CLUSTER_SECRET"] = secrets.token_hex(32)
        self.nodes = list(founders)
        self.api = Api(self.nodes, Random(), timeout=5)
        # Those that should be running. One that is not among the nodes may exit.
        self.processes: dict[int, subprocess.Popen[bytes]] = {}
        # Each is called during every wait, and may raise `Failure`.
        self.watchers: list[Callable[[], None]] = []
        self.network = Network(cleanup)
        for node in hosts:
            self.network.add(node)
        cleanup.callback(lambda: self.kill(*self.processes))

    def start(self, *nodes: int, options: tuple[str, ...] = ()) -> None:
        for node in nodes:
            # The node dies with this process, even if that gets SIGKILL.
            command = [*self.network.inside(node), "setpriv", "--pdeathsig", "KILL"]
            with (self.directory / f"node-{node}.log").open("a") as log:
                self.processes[node] = subprocess.Popen(
                    [*command, *self._serve(node), *options],
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=self.environment,
                    start_new_session=True,
                )

    def send(self, node: int, number: signal.Signals) -> None:
        self.processes[node].send_signal(number)

    def kill(self, *nodes: int) -> dict[int, int]:
        """Returns their exit statuses."""
        for node in nodes:
            self.send(node, signal.SIGKILL)
        return {node: self.processes.pop(node).wait() for node in nodes}

    def crash(self, *nodes: int) -> None:
        for node, status in self.kill(*nodes).items():
            if status != -signal.SIGKILL:
                raise Failure(f"node {node} exited by itself, with status {status}")

    def terminate(self, *nodes: int) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        for node in nodes:
            self.send(node, signal.SIGTERM)
        for node in nodes:
            try:
                status = self.processes[node].wait(deadline - time.monotonic())
            except subprocess.TimeoutExpired:
                late = f"{PATIENCE_SECONDS} s after SIGTERM"
                raise Failure(f"node {node} was still running {late}") from None
            del self.processes[node]
            if status:
                raise Failure(f"node {node} exited with status {status} on SIGTERM")

    def watch(self) -> None:
        for watcher in self.watchers:
            watcher()
        for node, process in self.processes.items():
            status = process.poll()
            if status is not None and (status or node in self.nodes):
                raise Failure(f"node {node} exited by itself, with status {status}")

    def during(self, seconds: float) -> Iterator[None]:
        """Yields about every 50 ms, for as long as all is well."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.watch()
            yield
            time.sleep(0.05)

    def sleep(self, seconds: float) -> None:
        for _ in self.during(seconds):
            pass

    def insist(self, node: int, method: str, path: str, body: object = None) -> Reply:
        """Repeats a request until it succeeds, as it must on a healed cluster."""
        for _ in self.during(PATIENCE_SECONDS):
            if (reply := self.api.call(method, path, body, node=node)).ok:
                return reply
        raise Failure(
            f"with no fault in force, {method} {path} failed for {PATIENCE_SECONDS} s on {reply}"
        )

    def await_ready(self) -> None:
        for node in self.nodes:
            self.insist(node, "GET", "/readyz")

    def status(self) -> Any:
        """The first description that a node gives, or `None`."""
        replies = (
            self.api.call("GET", "/v1/cluster", node=node) for node in self.nodes
        )
        return next((reply.json() for reply in replies if reply.ok), None)

    def data(self, node: int) -> Path:
        return self.directory / f"data-{node}"

    def command(self, node: int, *words: str) -> None:
        """Runs the command line against a node, and watches meanwhile."""
        url = {"LOWWATER_URL": f"http://{address(node)}:{HTTP_PORT}"}
        with (self.directory / "commands.log").open("a") as log:
            print("$", *words, file=log, flush=True)
            process = subprocess.Popen(
                [self.binary, *words],
                stdout=log,
                stderr=log,
                env=self.environment | url,
            )
        try:
            for _ in self.during(COMMAND_SECONDS):
                if process.poll() is not None:
                    break
        finally:
            process.kill()
        if process.wait():
            raise Failure(f"`{' '.join(words)}` failed or hung; see commands.log")

    def _serve(self, node: int) -> list[str]:
        command = [str(self.binary), "serve", "--allow-anonymous"]
        command += ["--data-dir", str(self.data(node))]
        command += ["--http", f"{address(node)}:{HTTP_PORT}"]
        command += ["--kafka", f"{address(node)}:{KAFKA_PORT}"]
        if self.clustered:
            peers = ",".join(f"{it}={address(it)}:{PEER_PORT}" for it in self.founders)
            others = (f"{address(it)}:{PEER_PORT}" for it in self.nodes if it != node)
            command += (
                ["--peers", peers]
                if node in self.founders
                else ["--join", ",".join(others)]
            )
            command += ["--node-id", str(node)]
            command += ["--peer-listen", f"{address(node)}:{PEER_PORT}"]
        defaults = SETTINGS | (CLUSTER_SETTINGS if self.clustered else {})
        for name, value in (defaults | self.settings).items():
            command += ["--set", f"{name}={value}"]
        return command


def panics(directory: Path) -> Iterator[str]:
    """The first in each node's log."""
    for log in sorted(directory.glob("node-*.log")):
        with log.open(errors="replace") as lines:
            for number, line in enumerate(lines, 1):
                if "panicked" in line:
                    yield f"{log.name}:{number}: {line.strip()} {next(lines, '').strip()}"
                    break
