"""Chooses the tests, runs each of them once, and reports."""

import argparse
import resource
import signal
import subprocess
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

from . import bank, kcat, scenarios, secure, suites
from .broker import Broker, BrokerError
from .case import Case, Failure, Run, interrupted
from .paths import CACHE, TARGET


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/interop",
        description="Runs outside Kafka clients and their test suites against a broker, in a "
        "network namespace with only loopback. It installs them into target/interop, and the "
        "Debian packages that they need into the system.",
        epilog="TEST_DEBUG=protocol and LOWWATER_LOG_LEVEL=debug put more in the logs of failures.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a suite, a test or a test's parts: java, librdkafka/0005, librdkafka/0081, "
        "kafka-python/admin (default: everything)",
    )
    parser.add_argument(
        "--binary",
        type=Path,
        default=TARGET / "release/lowwater",
        metavar="PATH",
        help="the broker to test (default: build the release binary)",
    )
    parser.add_argument(
        "--jobs", type=int, default=10, help="tests at once (default: 10)"
    )
    parser.add_argument(
        "--list", action="store_true", help="print the tests' names, and stop"
    )
    options = parser.parse_intermixed_args()
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


def select(names: list[str]) -> list[Case]:
    def matches(case: Case, name: str) -> bool:
        return case.name == name or case.name.startswith(
            tuple(name + end for end in "/:[")
        )

    modules = (bank, suites, scenarios, kcat, secure)
    cases = [case for module in modules for case in module.cases()]
    for name in names:
        if not any(matches(case, name) for case in cases):
            sys.exit(
                f"interop: no suite or test is named {name!r}; --list shows the names"
            )
    return [
        case
        for case in cases
        if not names or any(matches(case, name) for name in names)
    ]


def require_only_loopback() -> None:
    links = subprocess.check_output(["ip", "-brief", "link", "show", "up"], text=True)
    if [line.split()[0] for line in links.splitlines()] != ["lo"]:
        sys.exit(
            "interop: the network has more than loopback; start this through scripts/interop"
        )


def report(line: str) -> None:
    # One write, so that the lines of different threads stay apart.
    print(f"{line}\n", end="", flush=True)


def passes(case: Case, broker: Broker, logs: Path) -> bool:
    log = logs / f"{case.slug}.log"
    started = time.monotonic()
    with TemporaryDirectory(prefix="interop-") as scratch:
        run = Run(case, broker, log, Path(scratch))
        try:
            case.body(run)
        except Exception as error:  # noqa: BLE001 - whatever goes wrong fails this one test
            run.note(
                str(error) if isinstance(error, Failure) else traceback.format_exc()
            )
            reason = str(error).partition("\n")[0][:200]
            report(f"FAIL {time.monotonic() - started:5.1f}s {case.name}: {reason}")
            return False
    log.unlink(missing_ok=True)
    report(f"ok   {time.monotonic() - started:5.1f}s {case.name}")
    return True


def run_all(cases: list[Case], broker: Broker, logs: Path, jobs: int) -> list[Case]:
    """Returns the tests that failed."""
    lanes: dict[str, list[Case]] = {}
    for case in cases:
        if not case.alone:
            lanes.setdefault(case.lane or case.name, []).append(case)

    def run_lane(lane: list[Case]) -> list[Case]:
        return [
            case
            for case in lane
            if interrupted.is_set() or not passes(case, broker, logs)
        ]

    with ThreadPoolExecutor(jobs) as pool:
        longest_first = sorted(lanes.values(), key=len, reverse=True)
        failed = [case for lane in pool.map(run_lane, longest_first) for case in lane]
    return failed + run_lane([case for case in cases if case.alone])


def main() -> int:
    options = parse_options()
    cases = select(options.names)
    if options.list:
        print("\n".join(case.name for case in cases))
        return 0
    require_only_loopback()
    # librdkafka's runner aborts on a failure.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: interrupted.set())

    (CACHE / "logs").mkdir(exist_ok=True)
    logs = Path(mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=CACHE / "logs"))
    broker_log = logs / "broker.log"
    try:
        with TemporaryDirectory(prefix="interop-") as data:
            broker = Broker(options.binary.resolve(), Path(data))
            with broker.running(broker_log):
                failed = run_all(cases, broker, logs, options.jobs)
    except (BrokerError, OSError) as error:
        sys.exit(f"interop: {error}; see {broker_log}")
    if interrupted.is_set():
        sys.exit("interop: interrupted")

    for case in failed:
        log = logs / f"{case.slug}.log"
        ending = log.read_text(errors="replace").splitlines()[-25:]
        print(f"\n{case.name} failed. The end of {log}:")
        print("\n".join(f"    {line[:240]}" for line in ending))
    if not failed:
        broker_log.unlink()
        logs.rmdir()
    print(f"\n{len(cases) - len(failed)} passed, {len(failed)} failed")
    return 1 if failed else 0


sys.exit(main())
