"""A test, and what it is given while it runs: a broker, a log and a deadline."""

import os
import re
import shlex
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from threading import Event

from .broker import Broker

# Nothing else is passed on: variables such as CI, TESTS and KAFKA_PATH change what the suites do.
INHERITED = ("PATH", "HOME", "LANG", "JAVA_HOME", "TEST_DEBUG")

interrupted = Event()


class Failure(Exception):
    """Why a test failed, in a line."""


def inherited() -> dict[str, str]:
    return {name: os.environ[name] for name in INHERITED if name in os.environ}


def expect(what: str, actual: object, expected: object) -> None:
    if actual != expected:
        raise Failure(f"{what}:\n     got {actual!r}\nexpected {expected!r}")


@dataclass(frozen=True)
class Case:
    name: str
    body: Callable[["Run"], None]
    limit_seconds: int = 90
    # Tests that share a lane run one after another.
    lane: str | None = None
    # A test that depends on timing runs when all the others are done.
    alone: bool = False

    @property
    def slug(self) -> str:
        """The name, fit for a file, a topic or a group."""
        return re.sub(r"[^\w-]+", ".", self.name).strip(".")


class Run:
    def __init__(self, case: Case, broker: Broker, log: Path, scratch: Path) -> None:
        self.case = case
        self.broker = broker
        self.log = log
        self.scratch = scratch
        self.deadline = time.monotonic() + case.limit_seconds

    def note(self, text: str) -> None:
        with self.log.open("a") as log:
            print(text, file=log)

    def command(
        self,
        arguments: Sequence[str | Path],
        stdin: str = "",
        env: Mapping[str, str] | None = None,
        cwd: Path | None = None,
    ) -> str:
        """Runs a program that must exit 0 in time, logs all it says, and returns its output."""
        self.note(f"$ {shlex.join(map(str, arguments))}")
        with TemporaryFile() as source, TemporaryFile() as sink:
            source.write(stdin.encode())
            source.seek(0)
            with self.log.open("a") as log:
                process = subprocess.Popen(
                    arguments,
                    stdin=source,
                    stdout=sink,
                    stderr=log,
                    env={**inherited(), **(env or {})},
                    cwd=cwd or self.scratch,
                    start_new_session=True,
                )
            status = self._wait(process)
            sink.seek(0)
            output = sink.read().decode(errors="replace")
        self.note(output)
        if status is None:
            raise Failure(f"not done in {self.case.limit_seconds} s")
        if status != 0:
            raise Failure(f"{Path(arguments[0]).name} ended with status {status}")
        return output

    def _wait(self, process: subprocess.Popen[bytes]) -> int | None:
        while time.monotonic() < self.deadline and not interrupted.is_set():
            with suppress(subprocess.TimeoutExpired):
                return process.wait(timeout=0.5)
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        return None
