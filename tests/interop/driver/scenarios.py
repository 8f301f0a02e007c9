"""What every client library must be able to do. HTTP is the witness on the other side."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from . import records
from .case import Case, Run, expect
from .clients import CLIENTS, CODECS, JAVA, Client
from .records import PARTITIONS, Record, create, next_offsets, read, sample, write


def expect_records(what: str, actual: list[Record], expected: list[Record]) -> None:
    for got, wanted in zip(sorted(actual), sorted(expected), strict=False):
        expect(what, got, wanted)
    expect(f"the number of {what}", len(actual), len(expected))


def expect_codec(run: Run, topic: str, codec: str) -> None:
    """Clients quietly stop compressing if they think that the broker is too old for a codec."""
    stored = set()
    for partition in range(PARTITIONS):
        path = f"/v1/topics/{topic}/partitions/{partition}/records"
        batches = run.broker.request(
            "GET", path, accept="application/vnd.kafka.batches"
        )
        while batches:
            stored.add(CODECS[batches[22] & 7])
            batches = batches[12 + int.from_bytes(batches[8:12], "big") :]
    expect("the stored batches' codecs", stored - {"none"}, {codec} - {"none"})


def committed(run: Run, group: str) -> dict[int, int]:
    offsets = run.broker.call("GET", f"groups/{group}")["offsets"]
    return {entry["partition"]: entry["offset"] for entry in offsets if entry["offset"]}


def poll_and_ack(run: Run, topic: str, group: str, count: int) -> list[Record]:
    body = {"topics": [topic], "max_records": count, "values": "base64"}
    page = run.broker.call("POST", f"groups/{group}/poll", body)
    run.broker.call("POST", f"groups/{group}/ack", {"receipt": page["receipt"]})
    return [records.from_json(record) for record in page["records"]]


def http_reads_what_it_writes(client: Client, codec: str, run: Run) -> None:
    topic, twin = run.case.slug, f"{run.case.slug}.twin"
    create(run.broker, topic)
    sent = sample(client.sends_null_headers)
    client.produce(run, topic, codec, sent)
    # The twin shows where HTTP puts the same keys.
    create(run.broker, twin)
    expect_records("records", read(run.broker, topic), write(run.broker, twin, sent))
    expect_codec(run, topic, codec)


def reads_what_http_writes(client: Client, codec: str, run: Run) -> None:
    topic = group = run.case.slug
    create(
        run.broker, topic, {"compression.type": codec.replace("none", "uncompressed")}
    )
    written = write(run.broker, topic, sample())
    expect_codec(run, topic, codec)
    expect_records("records", client.consume(run, topic, group, len(written)), written)


def group_resumes_at_its_commit(client: Client, run: Run) -> None:
    topic = group = run.case.slug
    create(run.broker, topic)
    client.produce(run, topic, "gzip", sample(client.sends_null_headers))
    first = client.consume(run, topic, group, 7)
    expect("commits", committed(run, group), next_offsets(first))
    rest = client.consume(run, topic, group, len(sample()) - 7)
    expect_records("records", first + rest, read(run.broker, topic))


def group_moves_between_protocols(client: Client, run: Run) -> None:
    topic = group = run.case.slug
    create(run.broker, topic)
    written = write(run.broker, topic, sample())
    seen = poll_and_ack(run, topic, group, 7)
    seen += client.consume(run, topic, group, 11)
    seen += poll_and_ack(run, topic, group, len(written))
    expect_records("records", seen, written)


def administers_topics_and_groups(client: Client, run: Run) -> None:
    topic = group = run.case.slug

    def expect_topic(partitions: int, retention: str) -> None:
        found = run.broker.call("GET", f"topics/{topic}")
        expect("partitions", len(found["partitions"]), partitions)
        expect("settings", found["overrides"], {"retention.ms": retention})

    client.call(run, "create", topic, "2", "retention.ms", "3600000")
    expect_topic(2, "3600000")
    client.call(run, "grow", topic, "3")
    client.call(run, "set", topic, "retention.ms", "7200000")
    expect_topic(3, "7200000")
    described = client.call(run, "describe", topic, "retention.ms")
    expect("the description", described.split(), ["3", "7200000"])

    write(run.broker, topic, sample())
    offsets = next_offsets(poll_and_ack(run, topic, group, len(sample())))
    listed = sorted(client.call(run, "offsets", topic, group).splitlines())
    expect(
        "commits", listed, [f"{partition} {at}" for partition, at in offsets.items()]
    )
    expect(
        "the group is listed", group in client.call(run, "groups", topic).split(), True
    )

    client.call(run, "delete", topic)
    names = [found["name"] for found in run.broker.call("GET", "topics")["topics"]]
    expect("the topic is left", topic in names, False)


def file_records_reads_our_segments(run: Run) -> None:
    # A broker of its own, since the segments are only sure to be whole once it has stopped.
    run.broker = replace(
        run.broker, data=run.scratch / "data", http_port=8083, kafka_port=9093
    )
    with run.broker.running(run.log):
        create(run.broker, "files", {"segment.bytes": "2048"})
        JAVA.produce(run, "files", "zstd", sample())
        for codec in ("uncompressed", *CODECS[1:]):
            run.broker.call(
                "PATCH", "topics/files", {"config": {"compression.type": codec}}
            )
            write(run.broker, "files", sample())
        stored = read(run.broker, "files")
    expect("records stored", len(stored), len(sample()) * (1 + len(CODECS)))
    segments = sorted(run.broker.data.glob("topics/files-*/*.log"))
    expect("segments have rolled", len(segments) > PARTITIONS, True)
    lines = JAVA.call(run, "segments", "files", *map(str, segments)).splitlines()
    expect_records("records", [records.from_line(line) for line in lines], stored)


def admin_sees_transactions(run: Run) -> None:
    topic = run.case.slug
    create(run.broker, topic)
    expect(
        "state, listed as ongoing, partitions, first open offset and last sequence",
        JAVA.call(run, "transact", topic).splitlines(),
        [
            f"Ongoing true [{topic}-0] 0 0",
            "CompleteAbort false [] -1 0",
            f"Ongoing true [{topic}-0] 2 1",
            "CompleteCommit false [] -1 1",
        ],
    )
    for isolation, values in (
        ("read_committed", ["kept"]),
        ("read_uncommitted", ["dropped", "kept"]),
    ):
        page = run.broker.call("GET", f"topics/{topic}/records?isolation={isolation}")
        expect(isolation, [found["value_text"] for found in page["records"]], values)


def writes_show_in_a_table(client: Client, run: Run) -> None:
    topic = run.case.slug
    create(run.broker, topic, {"cleanup.policy": "compact", "table": "true"})
    writes = [
        (b"ann", b"1"),
        (b"bob", b"2"),
        (b"cy", b"3"),
        (b"ann", b"4"),
        (b"bob", None),
    ]
    sent = [
        Record(records.BY_KEY, 0, 1_700_000_000_000, key, value)
        for key, value in writes
    ]
    client.produce(run, topic, "gzip", sent)
    keys = run.broker.call("GET", f"topics/{topic}/keys")["keys"]
    table = {key: run.broker.call("GET", f"topics/{topic}/keys/{key}") for key in keys}
    expect("the table", table, {"ann": 4, "cy": 3})


def cases() -> Iterator[Case]:
    for client in CLIENTS:
        for transfer in (http_reads_what_it_writes, reads_what_http_writes):
            for codec in client.codecs:
                name = f"{client.name}/{transfer.__name__}:{codec}"
                yield Case(name, partial(transfer, client, codec), lane=client.name)
        for story in (
            group_resumes_at_its_commit,
            group_moves_between_protocols,
            administers_topics_and_groups,
            writes_show_in_a_table,
        ):
            yield Case(
                f"{client.name}/{story.__name__}",
                partial(story, client),
                lane=client.name,
            )
    for check in (file_records_reads_our_segments, admin_sees_transactions):
        yield Case(f"java/{check.__name__}", check, lane=JAVA.name)
