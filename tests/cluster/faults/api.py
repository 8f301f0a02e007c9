"""One thread's HTTP connections to the nodes."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from random import Random
from typing import Any

from .history import Outcome
from .layout import HTTP_PORT, address

# How long a node that gave no answer is left alone. Without this every writer would spend a fault
# waiting for the same node, and the others would have nothing new for it to be stale about.
SHUN_SECONDS = 4


@dataclass(frozen=True)
class Reply:
    node: int
    # 0 if there was no reply.
    status: int
    body: bytes = b""
    etag: str = ""
    # The problem's code, or why there was no reply.
    error: str = ""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def outcome(self) -> Outcome:
        if self.ok:
            return Outcome.OK
        return Outcome.FAILED if 400 <= self.status < 500 else Outcome.UNKNOWN

    def json(self) -> Any:
        return json.loads(self.body)

    def __str__(self) -> str:
        return (
            f"node {self.node}: {self.error} {self.body[:300].decode(errors='replace')}"
        )


def problem(status: int, body: bytes) -> str:
    try:
        return f"{status} {json.loads(body)['code']}"
    except (ValueError, KeyError, TypeError):
        return str(status)


class Api:
    def __init__(self, nodes: Sequence[int], random: Random, timeout: float) -> None:
        self.nodes, self.random, self.timeout = nodes, random, timeout
        self.connections: dict[int, HTTPConnection] = {}
        self.failed_at: dict[int, float] = {}

    def choose(self) -> int:
        long_ago = time.monotonic() - SHUN_SECONDS
        return min(
            self.random.sample(self.nodes, len(self.nodes)),
            key=lambda node: max(self.failed_at.get(node, long_ago), long_ago),
        )

    def call(
        self,
        method: str,
        path: str,
        body: object = None,
        headers: Mapping[str, str] | None = None,
        node: int = 0,
        patience: int = 1,
    ) -> Reply:
        """Sends once, and waits `patience` timeouts. A body that is not bytes goes as JSON."""
        node = node or self.choose()
        if node not in self.connections:
            self.connections[node] = HTTPConnection(
                address(node), HTTP_PORT, self.timeout
            )
        connection = self.connections[node]
        if not (body is None or isinstance(body, bytes)):
            body = json.dumps(body).encode()
        try:
            connection.request(method, path, body, headers or {})
            connection.sock.settimeout(self.timeout * patience)
            response = connection.getresponse()
            status, content = response.status, response.read()
            error = problem(status, content) if status >= 300 else ""
            reply = Reply(node, status, content, response.getheader("ETag", ""), error)
        except (OSError, HTTPException) as exception:
            connection.close()
            timed_out = isinstance(exception, TimeoutError)
            reply = Reply(node, 0, error="timeout" if timed_out else "no connection")
        if reply.outcome is Outcome.UNKNOWN:
            self.failed_at[node] = time.monotonic()
        return reply
