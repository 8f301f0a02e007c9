#!/usr/bin/env python3
"""Overloads a broker of its own, and sets its peak resident memory against its budget (Linux).

Usage: scripts/overload.py BINARY [BUDGET_MIB]
"""

import collections
import http.client
import re
import socket
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CLIENTS = 100
UPLOAD = (b"x" * 99_999 + b"\n") * 80
FOLLOW = b"GET /v1/topics/t/records?max_bytes=16MiB HTTP/1.1\r\naccept: text/event-stream\r\n\r\n"


def peak_mib(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) / 1024


def upload(port: int) -> int:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    connection.request("POST", "/v1/topics/t/raw?split=lines", UPLOAD)
    status = connection.getresponse().status
    connection.close()
    return status


def stalled_reader(port: int) -> socket.socket:
    reader = socket.socket()
    reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    reader.connect(("127.0.0.1", port))
    reader.sendall(FOLLOW)
    return reader


def overload(binary: str, broker: "subprocess.Popen[str]", budget_mib: int) -> None:
    assert broker.stderr is not None
    addresses = (line for line in broker.stderr if "listening on" in line)
    port, kafka_port = (int(next(addresses).rsplit(":", 1)[1]) for _ in range(2))
    idle = peak_mib(broker.pid)
    print(f"idle: {idle:.0f} MiB; budget: {budget_mib} MiB")

    def report(step: str) -> None:
        peak = peak_mib(broker.pid)
        print(
            f"{step}: peak {peak:.0f} MiB, {(peak - idle) / budget_mib:.2f} of the budget over idle"
        )

    load = f"--protocol kafka --kafka :{kafka_port} -w {CLIENTS} -b 900 -s 1KiB -d 1s"
    command = [binary, "bench", "--url", f"http://127.0.0.1:{port}", *load.split()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=120)
    report(f"{CLIENTS} Kafka producers of 900 KiB batches")
    upload(port)
    upload(port)
    readers = [stalled_reader(port) for _ in range(CLIENTS)]
    time.sleep(3)
    report(f"{len(readers)} stalled readers of 16 MiB pages")
    with ThreadPoolExecutor(CLIENTS) as pool:
        statuses = collections.Counter(pool.map(upload, [port] * CLIENTS))
    report(f"{CLIENTS} uploads of 8 MB besides, answered {dict(statuses)}")


def main() -> None:
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    binary, budget_mib = sys.argv[1], int(sys.argv[2]) if len(sys.argv) == 3 else 256
    with tempfile.TemporaryDirectory() as directory:
        listen = ["--http", "127.0.0.1:0", "--kafka", "127.0.0.1:0"]
        settings = [
            "--data-dir",
            directory,
            "--set",
            f"memory.budget.bytes={budget_mib}MiB",
        ]
        command = [binary, "serve", *listen, *settings]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as broker:
            try:
                overload(binary, broker, budget_mib)
            finally:
                broker.kill()


if __name__ == "__main__":
    main()
