"""`bank_http.py ADDRESS LEDGER` turns transfers into ledger entries until it is killed."""

import json
import sys
import time
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException
from typing import Any

from bank_entries import entries


def post(address: str, path: str, body: object, headers: dict[str, str]) -> Any:
    """Repeats a request until its outcome is known. A lost lease only means: poll again."""
    while True:
        with suppress(OSError, HTTPException), closing(HTTPConnection(address)) as http:
            http.request("POST", f"/v1/{path}", json.dumps(body), headers)
            reply = http.getresponse()
            content = json.loads(reply.read())
            if reply.status == 200 or content["code"] == "lease_lost":
                return content
            if reply.status != 503:
                sys.exit(f"{path}: {content}")
        time.sleep(0.02)


def work(address: str, ledger: str) -> None:
    poll = {"topics": ["transfers"], "max_records": 2, "wait": "1s", "lease": "2s"}
    while True:
        page = post(address, "groups/bank/poll", poll, {})
        if receipt := page["receipt"]:
            records = [
                {"topic": ledger, "partition": entry["account"], "value": entry}
                for record in page["records"]
                for entry in entries(record["value"])
            ]
            body = {"records": records, "ack": {"group": "bank", "receipt": receipt}}
            post(address, "transactions", body, {"Idempotency-Key": receipt})


work(*sys.argv[1:])
