"""Workers turn transfers into debits and credits, while they and the broker are killed.

Each worker writes a ledger of its own. In a shared one, another worker's open Kafka transaction
could rightly hold back one partition, and with it half of a transfer that has committed.
"""

import json
import os
import signal
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from .broker import HOST
from .case import Case, Failure, Run, expect, inherited, interrupted
from .clients import PROGRAMS
from .paths import PYTHON

ACCOUNTS = 4
LEDGERS = ("ledger-0", "ledger-1")
BACKLOG = 200
KILLS = {"broker": 4, **dict.fromkeys(LEDGERS, 4)}

# A transfer's id, an account, and the change to its balance.
Entry = tuple[int, int, int]


def entry(value: dict[str, int]) -> Entry:
    return value["transfer"], value["account"], value["change"]


class Program:
    """A client that runs until it is killed, and is started again if it asks to be."""

    def __init__(self, run: Run, output: Path, script: str, *arguments: str) -> None:
        self.log, self.output = run.log, output
        self.command = [str(PYTHON), "-B", str(PROGRAMS / script), *arguments]
        self.process = self._spawn()

    def _spawn(self) -> subprocess.Popen[bytes]:
        with self.log.open("a") as log, self.output.open("a") as output:
            return subprocess.Popen(
                self.command, stdout=output, stderr=log, env=inherited()
            )

    def supervise(self) -> None:
        status = self.process.poll()
        if status == os.EX_TEMPFAIL:
            self.process = self._spawn()
        elif status is not None:
            raise Failure(f"{self.command[2:]} ended with status {status}")

    def crash(self) -> bool:
        """Whether it was the kill that ended it."""
        self.close()
        if self.process.returncode != -signal.SIGKILL:
            self.supervise()
            return False
        self.process = self._spawn()
        return True

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class Bank:
    """Orders transfers, and follows the ledgers over HTTP with `read_committed`."""

    def __init__(self, run: Run, random: Random) -> None:
        self.run, self.random = run, random
        self.programs: dict[str, Program] = {}
        self.ordered: list[Entry] = []
        self.seen: set[Entry] = set()
        self.starts = dict.fromkeys(LEDGERS, "offset=earliest")
        for topic in ("transfers", *LEDGERS):
            run.broker.call("PUT", f"topics/{topic}", {"partitions": ACCOUNTS})

    @property
    def waiting(self) -> int:
        return (len(self.ordered) - len(self.seen)) // 2

    def order(self, count: int) -> None:
        records: list[dict[str, Any]] = []
        for _ in range(count):
            number, amount = len(self.ordered) // 2, self.random.randint(1, 999)
            payer, payee = self.random.sample(range(ACCOUNTS), 2)
            self.ordered += [(number, payer, -amount), (number, payee, amount)]
            value = {"id": number, "from": payer, "to": payee, "amount": amount}
            records.append({"partition": payer, "value": value})
        self.run.broker.call("POST", "topics/transfers/records", records)

    def read(self, ledger: str, start: str) -> tuple[list[Entry], str]:
        """One page that is never cut short, so it must hold whole transfers."""
        query = f"{start}&isolation=read_committed&max_records=100000"
        page = self.run.broker.call("GET", f"topics/{ledger}/records?{query}")
        entries = [entry(record["value"]) for record in page["records"]]
        halves = Counter(number for number, _, _ in entries)
        expect(
            "transfers without exactly two entries",
            [it for it in halves.items() if it[1] != 2],
            [],
        )
        expect("the change in the total", sum(change for _, _, change in entries), 0)
        return entries, f"cursor={page['cursor']}"

    def follow(self) -> None:
        for ledger, start in self.starts.items():
            entries, self.starts[ledger] = self.read(ledger, start)
            expect("entries applied twice", self.seen.intersection(entries), set())
            self.seen.update(entries)

    def follow_until(self, done: Callable[[], bool]) -> None:
        while not done():
            if time.monotonic() > self.run.deadline or interrupted.is_set():
                self.run.note(str(self.run.broker.call("GET", "groups/bank")))
                raise Failure(
                    f"not done in time, with {self.waiting} transfers waiting"
                )
            for program in self.programs.values():
                program.supervise()
            time.sleep(0.002)
            self.follow()

    def work_a_while(self) -> None:
        left = BACKLOG - self.random.randint(10, 60)
        self.order(max(1, BACKLOG - self.waiting))
        self.follow_until(lambda: self.waiting <= left)
        time.sleep(self.random.uniform(0, 0.02))

    def expect_exact(self, what: str, entries: list[Entry]) -> None:
        found, ordered = Counter(entries), Counter(self.ordered)
        expect(
            f"extra and missing in {what}", (found - ordered, ordered - found), ({}, {})
        )


def kill_at_random(bank: Bank, crash_broker: Callable[[], None]) -> None:
    """A kill counts only if transfers were being applied before it, and some are left after it."""
    due = Counter(KILLS)
    while due.total():
        bank.work_a_while()
        victim = bank.random.choice(list(due.elements()))
        if victim == "broker":
            crash_broker()
        elif not bank.programs[victim].crash():
            continue
        bank.follow()
        bank.run.note(f"killed {victim} with {bank.waiting} transfers waiting")
        if bank.waiting:
            due[victim] -= 1


def transfers_are_applied_once(script: str, seed: int, run: Run) -> None:
    # A broker of its own, since it is killed.
    broker = run.broker = replace(
        run.broker, data=run.scratch / "data", http_port=8084, kafka_port=9094
    )
    address = (
        f"{HOST}:{broker.http_port}" if script == "bank_http.py" else broker.bootstrap
    )
    audit = run.scratch / "audit"
    run.note(f"BANK_SEED={seed}")
    with broker.running(run.log) as crash_broker, ExitStack() as stack:
        bank = Bank(run, Random(seed))

        def start(name: str, *command: str) -> None:
            program = Program(run, run.scratch / name, *command)
            bank.programs[name] = stack.enter_context(closing(program))

        start(audit.name, "bank_confluent.py", broker.bootstrap, "--audit", *LEDGERS)
        for ledger in LEDGERS:
            start(ledger, script, address, ledger)
        kill_at_random(bank, crash_broker)

        def is_settled() -> bool:
            if bank.waiting > 0 or audit.read_text().count("\n") < len(bank.ordered):
                return False
            # Past each transfer, so that none can still be applied again.
            offsets = broker.call("GET", "groups/bank")["offsets"]
            return bool(sum(at["offset"] for at in offsets) == len(bank.ordered) // 2)

        bank.follow_until(is_settled)
        stack.close()
        bank.expect_exact("what HTTP followed", list(bank.seen))
        lines = audit.read_text().splitlines()
        bank.expect_exact(
            "what Kafka followed", [entry(json.loads(line)) for line in lines]
        )
        crash_broker()
        stored = [bank.read(ledger, "offset=earliest")[0] for ledger in LEDGERS]
        bank.expect_exact("the ledgers", [it for entries in stored for it in entries])


def cases() -> Iterator[Case]:
    seed = int(os.environ.get("BANK_SEED", "1"))
    for name, script in (
        ("http", "bank_http.py"),
        ("confluent-kafka", "bank_confluent.py"),
    ):
        body = partial(transfers_are_applied_once, script, seed)
        yield Case(f"bank/{name}", body, 180, lane="bank")
