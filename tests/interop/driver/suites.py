"""The clients' own test suites, unedited. Both exit 0 when nothing ran, so we look for proof."""

import re
from collections.abc import Iterator
from functools import partial
from xml.etree import ElementTree

from .case import Case, Failure, Run, expect
from .paths import CACHE, PYTHON, read_list

KAFKA_VERSION = "3.9.0"
# This test has 10 s for ten seeks, and the client's default rests 1 s after each.
CLIENT_SETTINGS = {"0059": "fetch.queue.backoff.ms=10\n"}


def librdkafka(name: str, quick: bool, run: Run) -> None:
    number, _, subtest = name.partition(":")
    source = CACHE / "librdkafka"
    config = run.scratch / "test.conf"
    settings = CLIENT_SETTINGS.get(number, "")
    config.write_text(f"bootstrap.servers={run.broker.bootstrap}\n{settings}")
    env = {
        "LD_LIBRARY_PATH": f"{source}/src:{source}/src-cpp",
        "RDKAFKA_TEST_CONF": str(config),
        "TEST_KAFKA_VERSION": KAFKA_VERSION,
        "TESTS": number,
    }
    if subtest:
        env["SUBTESTS"] = f"{subtest}:"
    flags = ["-Q"] if quick else []
    run.command(["./test-runner", "-p1", "-L", *flags], env=env, cwd=source / "tests")
    proofs = [rf"= Test {number}_\w+ PASSED ="]
    if subtest:
        proofs.append(rf"\[ {subtest}:.*: PASS \(")
    output = run.log.read_text(errors="replace")
    if not all(re.search(proof, output) for proof in proofs):
        raise Failure("the runner exited 0 without running this test")


def kafka_python(name: str, run: Run) -> None:
    area, _, test = name.partition(":")
    report = run.scratch / "report.xml"
    run.command(
        [
            *(PYTHON, "-m", "pytest", "-p", "no:cacheprovider", f"--junitxml={report}"),
            *("--timeout=40", "--timeout-method=signal"),
            f"test/integration/test_{area}_integration.py::{test}",
        ],
        env={
            "KAFKA_URI": f"tcp://{run.broker.bootstrap}",
            "KAFKA_VERSION": KAFKA_VERSION,
            "KAFKA_ROOT": str(run.scratch),
        },
        cwd=CACHE / "python/kafka-python",
    )
    suites = ElementTree.parse(report).iter("testsuite")
    counts = [(suite.get("tests"), suite.get("skipped")) for suite in suites]
    expect("tests found and skipped", counts, [("1", "0")])


def cases() -> Iterator[Case]:
    for line in read_list("librdkafka"):
        name, *words = line.split()
        body = partial(librdkafka, name, "quick" in words)
        yield Case(f"librdkafka/{name}", body, 300, alone="alone" in words)
    for name in read_list("kafka-python"):
        # Several of these use the same names for their groups.
        yield Case(
            f"kafka-python/{name}", partial(kafka_python, name), lane="kafka-python"
        )
