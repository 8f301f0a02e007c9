"""Moto's S3 on a loopback port, which can be stopped, restarted and made to refuse requests."""

import io
import logging
import os
import socket
import threading
import urllib.request
from collections.abc import Callable, Iterable
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIRequestHandler, WSGIServer
from wsgiref.types import StartResponse, WSGIEnvironment

from moto.s3.models import s3_backends
from moto.server import create_backend_app

# Every listing of more than two objects has pages.
os.environ["MOTO_S3_DEFAULT_MAX_KEYS"] = "2"
logging.disable(logging.WARNING)

Refusal = Callable[[str], str | None]


class Threaded(ThreadingMixIn, WSGIServer):
    daemon_threads = True
    request_queue_size = socket.SOMAXCONN


class Quiet(WSGIRequestHandler):
    def log_message(self, format: str, *args: object) -> None:
        pass


class S3:
    def __init__(self) -> None:
        self.app = create_backend_app("s3")
        self.port = 0
        # Each as "PUT /bucket/key?query".
        self.requests: list[str] = []
        # Gives the status with which to refuse a request, if any.
        self.refuse: Refusal = lambda _: None
        self.start()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.port}"

    def start(self) -> None:
        """After `stop`, it comes back on the same port with the same objects."""
        self.server = Threaded(("127.0.0.1", self.port), Quiet)
        self.server.set_app(self.serve)
        self.port = self.server.server_port
        threading.Thread(
            target=self.server.serve_forever, args=[0.02], daemon=True
        ).start()

    def stop(self) -> None:
        self.server.shutdown()
        self.server.server_close()

    def reset(self) -> None:
        """Forgets every bucket."""
        s3_backends.reset()

    def serve(
        self, environ: WSGIEnvironment, respond: StartResponse
    ) -> Iterable[bytes]:
        request = "{REQUEST_METHOD} {PATH_INFO}?{QUERY_STRING}".format(**environ)
        self.requests.append(request)
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        if status := self.refuse(request):
            respond(status, [])
            return [f"<Error><Code>{status}</Code></Error>".encode()]
        environ["wsgi.input"] = io.BytesIO(body)
        reply: Iterable[bytes] = self.app(environ, respond)
        return reply

    def call(self, method: str, path: str) -> str:
        return fetch(f"{self.url}/{path}", method)


def fetch(url: str, method: str = "GET") -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(urllib.request.Request(url, method=method), timeout=60) as reply:
        return str(reply.read().decode())
