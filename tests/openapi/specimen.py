"""A broker on a free loopback port, with a topic, a table, a group and a user to aim at."""

import json
import os
import re
import secrets
import socket
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TOPIC, TABLE, KEY, GROUP, USER = "orders", "stock", "bolts", "billing", "shop"
REMOVED_NODE = 2
PATIENCE_SECONDS = 30
TOKEN = secrets.token_hex(16)

# Between them, they take every form that a key, a value and a header can have.
RECORDS = [
    {"key": "ann", "value": {"total": 12.5}, "headers": {"trace": "a1", "none": None}},
    {"key_base64": "/w==", "value_text": "two"},
    {
        "value_base64": "/w==",
        "headers": [{"key_base64": "/w==", "value_base64": "/w=="}],
    },
    {"key": "ann", "value": None},
]


class Specimen:
    def __init__(self, url: str, process: subprocess.Popen[bytes]) -> None:
        self.url, self.process = url, process
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(self, method: str, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Authorization": f"Bearer {TOKEN}"}
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            with self._opener.open(request, timeout=PATIENCE_SECONDS) as reply:
                return json.loads(reply.read() or "null")
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"{method} {path}: {error.read().decode()}") from error

    def await_ready(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                self.call("GET", "/readyz")
                return
            except RuntimeError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def seed(self) -> None:
        """Deletes every topic, and makes the seeded data afresh."""
        for group in self.call("GET", "/v1/groups")["groups"]:
            if group["name"] == GROUP:
                self.call("DELETE", f"/v1/groups/{GROUP}")
        for topic in self.call("GET", "/v1/topics")["topics"]:
            self.call("DELETE", f"/v1/topics/{topic['name']}")
        # The limit wants every record gone, and the group holds them.
        topic = {"partitions": 3, "config": {"retention.ms": 1}}
        self.call("PUT", f"/v1/topics/{TOPIC}", topic)
        self.call("PUT", f"/v1/groups/{GROUP}", {"topics": [TOPIC]})
        self.call("POST", f"/v1/topics/{TOPIC}/records?partition=0", RECORDS * 3)
        # This leaves a gap before the group.
        trim = {"before": 1, "force": True}
        self.call("POST", f"/v1/topics/{TOPIC}/partitions/0/trim", trim)
        table = {"config": {"cleanup.policy": "compact", "table": True}}
        self.call("PUT", f"/v1/topics/{TABLE}", table)
        self.call("PUT", f"/v1/topics/{TABLE}/keys/{KEY}", 40)
        if all(user["name"] != USER for user in self.call("GET", "/v1/users")["users"]):
            self.call("POST", "/v1/users", {"name": USER, "grants": []})

    def receipt(self) -> str:
        """The receipt of a new lease."""
        self.call(
            "POST", f"/v1/groups/{GROUP}/reset", {"topic": TOPIC, "to": "earliest"}
        )
        return str(self.call("POST", f"/v1/groups/{GROUP}/poll")["receipt"])


@contextmanager
def running(binary: Path, directory: Path, *options: str) -> Iterator[Specimen]:
    log = directory.with_suffix(".log")
    command = [str(binary), "serve", "--http", "127.0.0.1:0", "--kafka", "off"]
    command += ["--data-dir", str(directory), *options]
    environment = {
        name: it for name, it in os.environ.items() if "LOWWATER_" not in name
    }
    environment["LOWWATER_ADMIN_TOKEN"] = TOKEN
    if options:
        environment["LOWWATER_CLUSTER_SECRET"] = TOKEN[::-1]
    with log.open("w") as output:
        broker = subprocess.Popen(
            command, env=environment, stdout=output, stderr=output
        )
    try:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not (found := re.search(r"listening on (http://\S+)\s", log.read_text())):
            if broker.poll() is not None or time.monotonic() > deadline:
                raise SystemExit(f"the broker did not start:\n{log.read_text()}")
            time.sleep(0.05)
        yield Specimen(found[1], broker)
        if broker.poll() or "panicked" in log.read_text():
            raise SystemExit(f"the broker failed:\n{log.read_text()}")
    finally:
        broker.kill()
        broker.wait()


def free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def running_cluster(binary: Path, directory: Path) -> Iterator[Specimen]:
    """One node, and another that has been removed, so that removing it again succeeds."""
    door = free_address()
    founder = ["--node-id", "1", "--peer-listen", door, "--peers", f"1={door}"]
    with running(binary, directory / "founder", *founder) as first:
        joiner = ["--node-id", str(REMOVED_NODE), "--peer-listen", free_address()]
        with running(binary, directory / "joiner", *joiner, "--join", door) as second:
            second.await_ready()
            first.call("DELETE", f"/v1/cluster/nodes/{REMOVED_NODE}")
            second.process.wait(PATIENCE_SECONDS)
        yield first
