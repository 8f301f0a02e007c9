"""A broker on a free loopback port, with a topic, a table, a group and a user to aim at."""

import json
import os
import re
import secrets
import subprocess
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

TOPIC, TABLE, KEY, GROUP, USER = "orders", "stock", "bolts", "billing", "shop"
PATIENCE_SECONDS = 30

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
    def __init__(self, url: str, token: str) -> None:
        self.url, self.token = url, token
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def call(self, method: str, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        headers = {"Authorization": f"Bearer {self.token}"}
        request = urllib.request.Request(self.url + path, data, headers, method=method)
        try:
            with self._opener.open(request, timeout=PATIENCE_SECONDS) as reply:
                return json.loads(reply.read() or "null")
        except urllib.error.HTTPError as error:
            raise RuntimeError(f"{method} {path}: {error.read().decode()}") from error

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
def running(binary: Path, directory: Path) -> Iterator[Specimen]:
    token, log = secrets.token_hex(16), directory / "broker.log"
    command = [str(binary), "serve", "--http", "127.0.0.1:0", "--kafka", "off"]
    command += ["--data-dir", str(directory / "data")]
    environment = {
        name: it for name, it in os.environ.items() if "LOWWATER_" not in name
    }
    environment["LOWWATER_ADMIN_TOKEN"] = token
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
        yield Specimen(found[1], token)
        if broker.poll() is not None or "panicked" in log.read_text():
            raise SystemExit(f"the broker failed:\n{log.read_text()}")
    finally:
        broker.kill()
        broker.wait()
