"""The broker under test."""

import json
import os
import signal
import socket
import ssl
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from typing import Any

HOST = "127.0.0.1"
WAIT_SECONDS = 60


class BrokerError(Exception):
    """The broker did not start, stop or answer as it should."""


@dataclass(frozen=True)
class Security:
    admin_token: str
    # Signed by itself.
    cert: Path
    key: Path


@dataclass(frozen=True)
class Broker:
    binary: Path
    data: Path
    # The network is ours alone, so fixed ports are free.
    http_port: int = 8082
    kafka_port: int = 9092
    security: Security | None = None

    @property
    def bootstrap(self) -> str:
        return f"{HOST}:{self.kafka_port}"

    def _spawn(self, log: Path) -> subprocess.Popen[bytes]:
        arguments = [
            *(str(self.binary), "serve", "--data-dir", str(self.data)),
            *("--http", f"{HOST}:{self.http_port}", "--kafka", self.bootstrap),
            *("--set", "num.partitions=4"),
        ]
        env = {"LOWWATER_LOG_LEVEL": os.environ.get("LOWWATER_LOG_LEVEL", "info")}
        if self.security:
            env["LOWWATER_ADMIN_TOKEN"] = self.security.admin_token
            env["LOWWATER_TLS_CERT"] = str(self.security.cert)
            env["LOWWATER_TLS_KEY"] = str(self.security.key)
        with log.open("a") as output:
            return subprocess.Popen(
                arguments,
                stdout=output,
                stderr=output,
                env=env,
            )

    @contextmanager
    def running(self, log: Path) -> Iterator[Callable[[], None]]:
        """Serves for the length of a block. The broker must then stop cleanly.

        The block is given a function that kills the broker and starts it again.
        """
        process = self._spawn(log)

        def crash() -> None:
            nonlocal process
            process.kill()
            if process.wait() != -signal.SIGKILL:
                raise BrokerError("the broker ended before it was killed")
            process = self._spawn(log)
            self._wait_until_ready(process)

        try:
            self._wait_until_ready(process)
            yield crash
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(WAIT_SECONDS)
            process.kill()
            status = process.wait()
        if status != 0:
            raise BrokerError(f"the broker ended with status {status}")
        # A panic in a connection's task leaves the process alive, and clients just reconnect.
        if "panicked at" in log.read_text(errors="replace"):
            raise BrokerError("the broker panicked")

    def _wait_until_ready(self, process: subprocess.Popen[bytes]) -> None:
        deadline = time.monotonic() + WAIT_SECONDS
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(OSError, BrokerError):
                self.request("GET", "/readyz")
                socket.create_connection((HOST, self.kafka_port), WAIT_SECONDS).close()
                return
            time.sleep(0.05)
        raise BrokerError("the broker did not start to serve both HTTP and Kafka")

    def request(
        self,
        method: str,
        path: str,
        body: object = None,
        accept: str = "application/json",
    ) -> bytes:
        headers = {"Accept": accept}
        connection = HTTPConnection(HOST, self.http_port, WAIT_SECONDS)
        if self.security:
            headers["Authorization"] = f"Bearer {self.security.admin_token}"
            trust = ssl.create_default_context(cafile=self.security.cert)
            connection = HTTPSConnection(
                HOST, self.http_port, timeout=WAIT_SECONDS, context=trust
            )
        with closing(connection):
            text = None if body is None else json.dumps(body)
            connection.request(method, path, text, headers)
            reply = connection.getresponse()
            content = reply.read()
        if reply.status >= 300:
            raise BrokerError(f"{method} {path}: {reply.status} {content!r}")
        return content

    def call(self, method: str, path: str, body: object = None) -> Any:
        return json.loads(self.request(method, f"/v1/{path}", body))
