"""kcat, which has scenarios of its own: it cannot set timestamps, or change a topic."""

import json
import time
from collections.abc import Iterator
from functools import partial

from .case import Case, Run, expect
from .clients import CODECS
from .records import BY_KEY, PARTITIONS, Record, create, next_offsets, read, write
from .scenarios import committed, expect_codec, expect_records, poll_and_ack

START = 1_700_000_000_000
KEYS = [f"key-{n}" for n in range(30)]
VALUE = "compress me " * 100
TEXT = [
    Record(BY_KEY, 0, START + n, key.encode(), VALUE.encode(), (("trace", b"a1"),))
    for n, key in enumerate(KEYS)
]


def kcat(run: Run, *arguments: str, stdin: str = "") -> str:
    return run.command(["kcat", "-b", run.broker.bootstrap, *arguments], stdin)


def consume(run: Run, *arguments: str) -> list[Record]:
    found = []
    for line in kcat(run, "-q", "-f", r"%p|%o|%T|%k|%s|%h\n", *arguments).splitlines():
        partition, offset, timestamp, key, value, header = line.split("|")
        name, text = header.split("=")
        place = int(partition), int(offset), int(timestamp)
        found.append(
            Record(*place, key.encode(), value.encode(), ((name, text.encode()),))
        )
    return found


def consume_as_group(run: Run, topic: str, group: str) -> list[Record]:
    return consume(run, "-e", "-X", "auto.offset.reset=earliest", "-G", group, topic)


def http_reads_what_it_writes(codec: str, run: Run) -> None:
    topic, twin = run.case.slug, f"{run.case.slug}.twin"
    create(run.broker, topic)
    lines = "".join(f"{key}|{VALUE}\n" for key in KEYS)
    options = (
        "-K",
        "|",
        "-H",
        "trace=a1",
        "-z",
        codec,
        "-X",
        "partitioner=murmur2_random",
    )
    before = time.time_ns() // 1_000_000
    kcat(run, "-P", "-t", topic, *options, stdin=lines)
    during = range(before, time.time_ns() // 1_000_000 + 1)
    stored = read(run.broker, topic)
    expect(
        "stray timestamps",
        [r.timestamp for r in stored if r.timestamp not in during],
        [],
    )
    create(run.broker, twin)
    expect_records(
        "records",
        [record._replace(timestamp=0) for record in stored],
        [record._replace(timestamp=0) for record in write(run.broker, twin, TEXT)],
    )
    expect_codec(run, topic, codec)


def reads_what_http_writes(codec: str, run: Run) -> None:
    topic = run.case.slug
    create(
        run.broker, topic, {"compression.type": codec.replace("none", "uncompressed")}
    )
    written = write(run.broker, topic, TEXT)
    expect_records("records", consume(run, "-C", "-e", "-t", topic), written)


def group_resumes_at_its_commit(run: Run) -> None:
    topic = group = run.case.slug
    create(run.broker, topic)
    for _ in range(2):
        written = write(run.broker, topic, TEXT)
        expect_records("records", consume_as_group(run, topic, group), written)
        expect("commits", committed(run, group), next_offsets(written))


def group_moves_between_protocols(run: Run) -> None:
    topic = group = run.case.slug
    create(run.broker, topic)
    written = write(run.broker, topic, TEXT)
    seen = poll_and_ack(run, topic, group, 7) + consume_as_group(run, topic, group)
    expect_records("records", seen, written)
    written = write(run.broker, topic, TEXT)
    expect_records("later records", poll_and_ack(run, topic, group, 100), written)


def lists_topics_and_finds_offsets_by_time(run: Run) -> None:
    topic = run.case.slug
    create(run.broker, topic)
    written = write(run.broker, topic, TEXT)
    metadata = json.loads(kcat(run, "-L", "-J", "-t", topic))
    expect("brokers", metadata["brokers"], [{"id": 1, "name": run.broker.bootstrap}])
    leaders = [partition["leader"] for partition in metadata["topics"][0]["partitions"]]
    expect("leaders", leaders, [1] * PARTITIONS)
    last = written[-1]
    found = kcat(run, "-Q", "-t", f"{topic}:{last.partition}:{last.timestamp}")
    expect("the offset", found, f"{topic} [{last.partition}] offset {last.offset}\n")


def cases() -> Iterator[Case]:
    for transfer in (http_reads_what_it_writes, reads_what_http_writes):
        for codec in CODECS:
            yield Case(f"kcat/{transfer.__name__}:{codec}", partial(transfer, codec))
    for story in (
        group_resumes_at_its_commit,
        group_moves_between_protocols,
        lists_topics_and_finds_offsets_by_time,
    ):
        yield Case(f"kcat/{story.__name__}", story)
