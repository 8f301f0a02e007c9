#!/usr/bin/env python3
"""A worker that needs only the standard library. Put your own work in `handle`.

    examples/worker.py billing orders

Start as many as you like: they share the topic's partitions.
"""

import json
import os
import sys
import time
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import urlopen

BROKER = os.environ.get("LOWWATER_URL", "http://127.0.0.1:8082")


def handle(record: dict[str, Any]) -> None:
    """May see a record twice, if a worker died before its ack."""
    print(json.dumps(record), flush=True)


def poll(group: str, topic: str, ack: str | None) -> dict[str, Any]:
    """Commits the last reply's records, and waits for more."""
    url = f"{BROKER}/v1/groups/-/poll?group={quote(group, safe='')}"
    body = json.dumps({"topics": [topic], "wait": "25s", "ack": ack}).encode()
    try:
        with urlopen(url, body, timeout=60) as response:
            reply: dict[str, Any] = json.load(response)
            return reply
    except HTTPError as error:
        problem = error.read().decode(errors="replace")
        # 409 is a lease that ran out. Any other 4xx would only be refused again.
        if error.code < 500 and error.code != 409:
            sys.exit(f"poll refused: {problem}")
    except (OSError, HTTPException) as error:
        problem = str(error)
    # What was not committed is delivered again.
    print(f"poll failed: {problem}", file=sys.stderr)
    time.sleep(1)
    return {"records": [], "gaps": [], "receipt": None}


def work(group: str, topic: str) -> None:
    receipt = None
    while True:
        reply = poll(group, topic, ack=receipt)
        for gap in reply["gaps"]:
            print(f"lost: {gap}", file=sys.stderr)
        for record in reply["records"]:
            handle(record)
        receipt = reply["receipt"]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(f"usage: {sys.argv[0]} GROUP TOPIC")
    work(sys.argv[1], sys.argv[2])
