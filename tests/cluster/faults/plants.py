"""Proves the checker on a real history, by planting each kind of anomaly in a copy of it.

A plant gets one topic's operations, and leaves them as they are. It raises `StopIteration` if they
lack what it needs, which also shows that the run gave that check nothing to look at.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from .checker import CHECKS, by_topic, check
from .history import READS, Kind, Op, Outcome, Record, of_kind
from .layout import COUNTERS, EVENTS, EXPLICIT, LEDGER, MEMBERS, WORKERS

Plant = Callable[[list[Op]], list[Op]]


def successes(ops: list[Op], kind: Kind) -> Iterator[Op]:
    """The latest first."""
    return (op for op in reversed(ops) if op.kind is kind and op.ok)


def with_records(ops: list[Op], kind: Kind) -> Iterator[Op]:
    return (op for op in successes(ops, kind) if op.records)


def swap(ops: list[Op], old: Op, new: Op) -> list[Op]:
    return [new if op is old else op for op in ops]


def unread(ops: list[Op], value: str, where: Callable[[Op], bool]) -> list[Op]:
    """As if those reads had not been given the value."""
    return [
        replace(op, records=tuple(it for it in op.records if it[2] != value))
        if op.kind in READS and where(op) and any(it[2] == value for it in op.records)
        else op
        for op in ops
    ]


def appended(ops: list[Op], value: str) -> list[Op]:
    """As if one node had the value at the end of a partition."""
    final = next(successes(ops, Kind.FINAL_READ))
    record: Record = (*final.positions[0], value)
    return swap(ops, final, replace(final, records=(*final.records, record)))


def afterwards(ops: list[Op], *more: Op) -> list[Op]:
    """Adds operations that follow all others, and each other."""
    last = max(op.end if op.ok else op.start for op in ops)
    return ops + [
        replace(op, start=last + 2 * n + 1, end=last + 2 * n + 2)
        for n, op in enumerate(more)
    ]


def lose(kind: Kind, ops: list[Op]) -> list[Op]:
    return unread(ops, next(successes(ops, kind)).values[0], lambda _: True)


def lose_on_one_node(ops: list[Op]) -> list[Op]:
    final = next(successes(ops, Kind.FINAL_READ))
    value = next(successes(ops, Kind.KAFKA_PRODUCE)).values[0]
    return unread(ops, value, lambda op: op is final)


def give_up(ops: list[Op]) -> list[Op]:
    op = next(successes(ops[::-1], Kind.KEYED_PRODUCE))
    return swap(ops, op, replace(op, outcome=Outcome.UNKNOWN, records=()))


def move(ops: list[Op]) -> list[Op]:
    op = next(with_records(ops, Kind.KAFKA_PRODUCE))
    at, offset, value = op.records[0]
    return swap(ops, op, replace(op, records=((at, offset + 1, value),)))


def vanish(ops: list[Op]) -> list[Op]:
    value = next(with_records(ops, Kind.READ)).records[0][2]
    return unread(ops, value, lambda op: op.kind is Kind.FINAL_READ)


def duplicate(kind: Kind, ops: list[Op]) -> list[Op]:
    return appended(ops, next(successes(ops, kind)).values[0])


def diverge(ops: list[Op]) -> list[Op]:
    """One reader gets the value of a write of unknown outcome, in another record's place."""
    read = next(with_records(ops, Kind.READ))
    write = Op("planted", Kind.PRODUCE, 0, topic=read.topic, values=("planted",))
    records = ((*read.records[0][:2], "planted"), *read.records[1:])
    return [write, *swap(ops, read, replace(read, records=records))]


def reveal(kind: Kind, outcome: Outcome, ops: list[Op]) -> list[Op]:
    op = next(op for op in of_kind(ops, kind) if op.outcome is outcome)
    return appended(ops, op.values[0])


def tear(kind: Kind, ops: list[Op]) -> list[Op]:
    """With its outcome unknown, so that it is not also a lost write."""
    op = next(successes(ops, kind))
    ops = swap(ops, op, replace(op, outcome=Outcome.UNKNOWN, records=()))
    return unread(ops, op.values[0], lambda _: True)


def skip(kind: Kind, group: str, ops: list[Op]) -> list[Op]:
    first = next(op for op in of_kind(ops, kind) if op.records and op.key == group)
    return unread(
        ops, first.records[0][2], lambda op: op.kind is kind and op.key == group
    )


def rewind(kind: Kind, group: str, ops: list[Op]) -> list[Op]:
    """The group's first commit is shown again in the end, and no reader saw the later ones."""
    first = next(op for op in of_kind(ops, kind) if op.ok and op.key == group)
    # A commit that may have been sent twice would be an excuse.
    ops = [
        replace(op, resent=False) if op.resent else op
        for op in ops
        if op.kind not in (Kind.OFFSETS, Kind.KAFKA_OFFSETS)
        and (op.ok or op.kind is not kind)
    ]
    return afterwards(ops, replace(first, kind=Kind.OFFSETS, resent=False))


def commit_and_read(ops: list[Op], *steps: tuple[Kind, Outcome, int]) -> list[Op]:
    """Goes on with the explicit commits of one partition, at offsets above all real ones."""
    model = next(successes(ops, Kind.COMMIT))
    more = [
        replace(model, kind=kind, outcome=outcome, positions=((0, 10**9 + offset),))
        for kind, outcome, offset in steps
    ]
    return afterwards(ops, *more)


def story(*steps: tuple[Kind, Outcome, int]) -> Plant:
    return lambda ops: commit_and_read(ops, *steps)


def acked(offset: int) -> tuple[Kind, Outcome, int]:
    return Kind.COMMIT, Outcome.OK, offset


def unknown(offset: int) -> tuple[Kind, Outcome, int]:
    return Kind.COMMIT, Outcome.UNKNOWN, offset


def shown(offset: int) -> tuple[Kind, Outcome, int]:
    return Kind.OFFSETS, Outcome.OK, offset


def go_stale(ops: list[Op]) -> list[Op]:
    """A get gives the value that the last put replaced."""
    put = next(successes(ops, Kind.PUT))
    gets = with_records(ops, Kind.GET)
    old = next(
        op for op in gets if op.key == put.key and op.records[0][1] == put.expected
    )
    return afterwards(ops, old)


def win_twice(ops: list[Op]) -> list[Op]:
    """A put that lost is of unknown outcome instead, and its value is in the log."""
    won = {(op.key, op.expected) for op in successes(ops, Kind.PUT)}
    puts = of_kind(ops, Kind.PUT)
    loser = next(op for op in puts if op.refused and (op.key, op.expected) in won)
    ops = swap(ops, loser, replace(loser, outcome=Outcome.UNKNOWN))
    return appended(ops, loser.values[0])


def stall(ops: list[Op]) -> list[Op]:
    healed = next(successes(ops, Kind.FAULT)).end
    return [op for op in ops if op.kind is not Kind.KAFKA_COMMIT or op.start < healed]


@dataclass(frozen=True)
class Case:
    anomaly: str
    topic: str
    what: str
    plant: Plant
    # It only looks like the anomaly, and must not be reported.
    innocent: bool = False


def cases() -> Iterator[Case]:
    yield Case("lost-write", EVENTS, "everywhere", partial(lose, Kind.PRODUCE))
    yield Case("lost-write", EVENTS, "on one node", lose_on_one_node)
    yield Case("moved-write", EVENTS, "by one offset", move)
    yield Case("vanished-read", EVENTS, "from the final log", vanish)
    for kind in (Kind.KEYED_PRODUCE, Kind.KAFKA_PRODUCE):
        yield Case("duplicate", EVENTS, kind, partial(duplicate, kind))
    yield Case("two-values", EVENTS, "for one reader", diverge)
    for kind, outcome in (Kind.KAFKA_ABORT, Outcome.OK), (Kind.DOOMED, Outcome.FAILED):
        yield Case("aborted-read", LEDGER, kind, partial(reveal, kind, outcome))
    yield Case(
        "aborted-read", COUNTERS, "put", partial(reveal, Kind.PUT, Outcome.FAILED)
    )
    yield Case("phantom", LEDGER, "at the end", lambda ops: appended(ops, "planted"))
    for kind in (Kind.TRANSACTION, Kind.KAFKA_TRANSACTION):
        yield Case("torn-transaction", LEDGER, kind, partial(tear, kind))
    for topic, kind, group in (
        (LEDGER, Kind.READ, ""),
        (LEDGER, Kind.KAFKA_READ, ""),
        (LEDGER, Kind.KAFKA_READ, MEMBERS),
        (EVENTS, Kind.POLL, WORKERS),
    ):
        yield Case(
            "skipped-record", topic, f"{kind} {group}", partial(skip, kind, group)
        )
    back = partial(Case, "offset-went-back")
    for topic, kind, group in (
        (EVENTS, Kind.COMMIT, EXPLICIT),
        (EVENTS, Kind.ACK, WORKERS),
        (LEDGER, Kind.KAFKA_COMMIT, MEMBERS),
    ):
        yield back(topic, kind, partial(rewind, kind, group))
    yield back(EVENTS, "after a read", story(acked(1), unknown(2), shown(2), shown(1)))
    yield back(EVENTS, "landing twice", story(unknown(1), shown(1), acked(2), shown(1)))
    yield back(EVENTS, "landing late", story(unknown(1), acked(2), shown(1)), True)
    yield back(EVENTS, "a lower commit", story(acked(2), acked(1), shown(1)), True)
    yield Case("stale-value", COUNTERS, "by one write", go_stale)
    yield Case("two-winners", COUNTERS, "one unacknowledged", win_twice)
    yield Case("failed-retry", EVENTS, "of a keyed write", give_up)
    yield Case("no-progress", LEDGER, "of a Kafka group", stall)


CASES = list(cases())
assert {case.anomaly for case in CASES if not case.innocent} == set(CHECKS)


def misjudged(history: list[Op], found: dict[str, list[str]]) -> Iterator[str]:
    """`found` is what the history has already, where a plant would prove nothing."""
    topics = by_topic(history)
    for case in CASES:
        if case.anomaly in found:
            continue
        name = f"{case.anomaly} ({case.what.strip()})"
        try:
            planted = case.plant(topics.get(case.topic, []))
        except StopIteration:
            yield f"the history has nothing to plant {name} in"
            continue
        if (case.anomaly in check(planted, [case.anomaly])) == case.innocent:
            yield f"the checker {'reported the innocent' if case.innocent else 'missed'} {name}"
