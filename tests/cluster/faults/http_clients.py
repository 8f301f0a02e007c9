"""The HTTP workloads. One that is given a node asks only that node, whatever has befallen it."""

import time
from collections import deque
from collections.abc import Mapping
from itertools import cycle

from .api import Reply
from .client import LIGHT_BYTES, Client, padded, records_of, unpadded
from .history import ABSENT, Kind, Op, Outcome
from .layout import (
    COUNTERS,
    EVENTS,
    EXPLICIT,
    GROUP_TOPICS,
    LEDGER,
    PARTITIONS,
    WORKERS,
)

KEYS = [f"counter-{number}" for number in range(6)]
# A read of a key does not name its partition, so the replies to writes fill this in.
key_partitions: dict[str, int] = {}


def finish(client: Client, op: Op, reply: Reply) -> None:
    op.node = reply.node
    client.recorder.finish(op, reply.outcome, reply.error)


def write(
    client: Client,
    op: Op,
    path: str,
    body: object,
    headers: Mapping[str, str] | None = None,
    node: int = 0,
) -> None:
    """With an `Idempotency-Key`, it tries until it has an answer. Without one, it tries once."""
    method = "PUT" if op.kind is Kind.PUT else "POST"
    client.recorder.write(op)
    reply = first = client.api.call(method, path, body, headers, node)
    keyed = "Idempotency-Key" in (headers or {})
    while keyed and reply.outcome is Outcome.UNKNOWN and client.running:
        time.sleep(0.1)
        # On a slow machine a transaction may take longer than the timeout every time.
        reply = client.api.call(method, path, body, headers, node, patience=4)
    if reply.ok:
        places = zip(reply.json()["offsets"], op.values, strict=True)
        op.records = tuple((at["partition"], at["offset"], it) for at, it in places)
    op.node = reply.node
    # A refusal speaks only for its own try.
    outcome = Outcome.OK if reply.ok else first.outcome
    client.recorder.finish(op, outcome, reply.error)


def produce(client: Client, node: int) -> None:
    for _ in client.paced(5):
        op = client.op(Kind.PRODUCE, EVENTS)
        op.values = client.values(client.random.randint(1, 2))
        body = [{"key": it, "value_text": padded(it)} for it in op.values]
        write(client, op, f"/v1/topics/{EVENTS}/records", body, node=node)


def produce_with_keys(client: Client) -> None:
    """Now and then it repeats a request that succeeded a while ago, perhaps under another leader."""
    succeeded: deque[tuple[str, ...]] = deque(maxlen=20)
    for _ in client.paced(8):
        op = client.op(Kind.KEYED_PRODUCE, EVENTS)
        if repeat := len(succeeded) > 5 and client.random.random() < 0.2:
            op.values = succeeded.popleft()
        else:
            op.values = client.values(client.random.randint(1, 4))
        body = [{"key": it, "value_text": padded(it)} for it in op.values]
        headers = {"Idempotency-Key": op.values[0]}
        write(client, op, f"/v1/topics/{EVENTS}/records", body, headers)
        if op.ok and not repeat:
            succeeded.append(op.values)


def transact(client: Client) -> None:
    random, partitions = client.random, range(PARTITIONS[LEDGER])
    for _ in client.paced(6):
        doomed = random.random() < 0.25
        op = client.op(Kind.DOOMED if doomed else Kind.TRANSACTION, LEDGER)
        chosen = random.sample(partitions, random.randint(2, 3))
        op.values = client.values(len(chosen))
        body = {
            "records": [
                {"topic": LEDGER, "partition": at, "value_text": padded(it)}
                for at, it in zip(chosen, op.values, strict=True)
            ]
        }
        if doomed:
            at = random.choice(partitions)
            body["expect"] = [
                {"topic": LEDGER, "partition": at, "high_water_mark": 10**12}
            ]
        headers = {"Idempotency-Key": client.unique()} if random.random() < 0.5 else {}
        write(client, op, "/v1/transactions", body, headers)


def read_partitions(client: Client, node: int) -> None:
    places = {(topic, at): 0 for topic, n in PARTITIONS.items() for at in range(n)}
    for _, (topic, at) in zip(client.paced(16), cycle(places)):
        op = client.op(Kind.READ, topic)
        query = f"offset={places[topic, at]}&values=text"
        path = f"/v1/topics/{topic}/partitions/{at}/records?{query}"
        if (reply := client.api.call("GET", path, node=node)).ok:
            page = reply.json()
            places[topic, at] = page["next_offset"]
            op.records, op.positions = records_of(page), ((at, page["next_offset"]),)
        finish(client, op, reply)


def read_with_cursors(client: Client) -> None:
    """Takes its cursors from node to node."""
    places = dict.fromkeys(PARTITIONS, "offset=earliest")
    for _, topic in zip(client.paced(9), cycle(places)):
        op = client.op(Kind.READ, topic)
        path = f"/v1/topics/{topic}/records?{places[topic]}&values=text"
        if (reply := client.api.call("GET", path)).ok:
            page = reply.json()
            places[topic], op.records = f"cursor={page['cursor']}", records_of(page)
        finish(client, op, reply)


def work(client: Client) -> None:
    topic, group = GROUP_TOPICS[WORKERS], f"/v1/groups/{WORKERS}"
    poll = {"topics": [topic], "lease": "3s", "values": "text", "max_records": 200}
    for _ in client.paced(5):
        op, receipt = client.op(Kind.POLL, topic, WORKERS), None
        if (reply := client.api.call("POST", f"{group}/poll", poll)).ok:
            page = reply.json()
            op.records, receipt = records_of(page), page["receipt"]
        finish(client, op, reply)
        if receipt:
            ack = client.op(Kind.ACK, topic, WORKERS)
            ack.positions = tuple({at: it + 1 for at, it, _ in op.records}.items())
            client.recorder.write(ack)
            reply = client.api.call("POST", f"{group}/ack", {"receipt": receipt})
            finish(client, ack, reply)


def commit_rising(client: Client) -> None:
    """The only writer of its group. It never sends an offset again that may have been stored."""
    topic = GROUP_TOPICS[EXPLICIT]
    last = dict.fromkeys(range(PARTITIONS[topic]), 0)
    for _ in client.paced(10):
        op = client.op(Kind.COMMIT, topic, EXPLICIT)
        chosen = client.random.sample(list(last), client.random.randint(1, 3))
        op.positions = tuple((at, last[at] + 1) for at in chosen)
        offsets = [
            {"topic": topic, "partition": at, "offset": offset}
            for at, offset in op.positions
        ]
        client.recorder.write(op)
        path = f"/v1/groups/{EXPLICIT}/offsets"
        finish(client, op, client.api.call("POST", path, {"offsets": offsets}))
        # It is refused while it is ahead of the producers.
        if not op.refused:
            last.update(op.positions)


def read_offsets(client: Client, node: int) -> None:
    for _, (group, topic) in zip(client.paced(12), cycle(GROUP_TOPICS.items())):
        op = client.op(Kind.OFFSETS, topic, group)
        reply = client.api.call("GET", f"/v1/groups/{group}", node=node)
        if not reply.ok and reply.error != "404 group_not_found":
            finish(client, op, reply)
            continue
        shown = dict.fromkeys(range(PARTITIONS[topic]), ABSENT)
        for it in reply.json()["offsets"] if reply.ok else []:
            shown[it["partition"]] = it["offset"]
        op.node, op.positions = node, tuple(shown.items())
        client.recorder.finish(op, Outcome.OK)


def get(client: Client, key: str, node: int = 0) -> Op:
    op = client.op(Kind.GET, COUNTERS, key)
    reply = client.api.call("GET", f"/v1/topics/{COUNTERS}/keys/{key}", node=node)
    if reply.ok:
        value = unpadded(reply.body.decode(errors="replace"))
        offset = int(reply.etag.strip('"').partition("@")[0])
        op.records = ((key_partitions[key], offset, value),)
    if reply.error == "404 key_not_found":
        reply = Reply(reply.node, 200)
    finish(client, op, reply)
    return op


def put(client: Client, key: str, number: int, expected: int, keyed: bool) -> Op:
    op = client.op(Kind.PUT, COUNTERS, key)
    op.values, op.expected = (f"{number}={client.unique()}+{LIGHT_BYTES}",), expected
    headers = {"If-Match": f'"{expected}"'}
    if expected == ABSENT:
        headers = {"If-None-Match": "*"}
    if keyed:
        headers["Idempotency-Key"] = client.unique()
    body = padded(op.values[0]).encode()
    write(client, op, f"/v1/topics/{COUNTERS}/keys/{key}", body, headers)
    return op


def create_counters(client: Client) -> None:
    for key in KEYS:
        op = put(client, key, 0, ABSENT, keyed=True)
        if not op.ok:
            raise RuntimeError(f"cannot create {key}: {op.note}")
        key_partitions[key] = op.records[0][0]


def increment(client: Client) -> None:
    """Sometimes it goes by what it saw the last time, which should lose."""
    seen: dict[str, tuple[int, int]] = {}
    for _ in client.paced(8):
        key = client.random.choice(KEYS)
        if key not in seen or client.random.random() < 0.8:
            if not (records := get(client, key).records):
                continue
            _, offset, value = records[0]
            seen[key] = int(value.partition("=")[0]), offset
        number, offset = seen[key]
        put(client, key, number + 1, offset, keyed=client.random.random() < 0.5)


def read_counters(client: Client, node: int) -> None:
    for _, key in zip(client.paced(12), cycle(KEYS)):
        get(client, key, node)
