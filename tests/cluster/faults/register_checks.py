"""The checks on what is overwritten: committed offsets, and the values of a table."""

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from .history import ABSENT, COMMITS, OFFSET_READS, Kind, Op, Outcome, of_kind
from .log_checks import Topic

# An operation, and the offset that it wrote or showed.
Sighting = tuple[Op, int]


def lower_reads(
    sightings: list[Sighting], reads: list[Sighting]
) -> Iterator[tuple[Sighting, Sighting]]:
    """Each read that shows less than a sighting that had ended before it began.

    It comes with the one of those that began last, which is the hardest to explain.
    """
    ended = sorted(sightings, key=lambda it: it[0].end)
    ends = [op.end for op, _ in ended]
    peaks = list(accumulate((offset for _, offset in ended), max))
    for read, shown in reads:
        witness: Sighting | None = None
        for index in reversed(range(bisect_left(ends, read.start))):
            op, offset = ended[index]
            began = witness[0].start if witness else -math.inf
            if peaks[index] <= shown or op.end < began:
                break
            if offset > shown and op.start > began:
                witness = op, offset
        if witness:
            yield (read, shown), witness


def could_land(
    commits: list[Op], first_shown: float, after: float, before: float
) -> bool:
    """Whether one of these commits of one offset may have taken effect between two moments."""
    for op in commits:
        latest = op.end if op.ok and not op.resent else math.inf
        # A commit takes effect once, so if nothing else can be what was shown, it is spent.
        if len(commits) == 1 and not op.resent:
            latest = min(latest, first_shown)
        if op.start <= before and latest >= after:
            return True
    return False


def offsets_gone_back(topic: Topic) -> Iterator[str]:
    """An offset may fall only to one that somebody committed, in time to be the later write.

    That allows for a consumer that commits less after a rebalance, and for a commit of unknown
    outcome that lands late. An ack never lowers an offset.
    """
    registers: dict[tuple[str, int], list[Sighting]] = defaultdict(list)
    for op in of_kind(topic.ops, Kind.ACK, *COMMITS, *OFFSET_READS):
        for at, offset in op.positions:
            registers[op.key, at].append((op, offset))
    for (group, at), sightings in registers.items():
        certain = [it for it in sightings if it[0].ok]
        reads = [it for it in certain if it[0].kind in OFFSET_READS]
        commits: dict[int, list[Op]] = defaultdict(list)
        for op, offset in sightings:
            if op.kind in COMMITS and op.outcome is not Outcome.FAILED:
                commits[offset].append(op)
        first_shown: dict[int, float] = {}
        for op, offset in reads:
            first_shown[offset] = min(first_shown.get(offset, math.inf), op.end)
        for (read, shown), (witness, higher) in lower_reads(certain, reads):
            if not could_land(
                commits[shown], first_shown[shown], witness.start, read.end
            ):
                yield (
                    f"{read} shows {shown} for {group} in {topic.name}/{at},"
                    f" after {witness} had {higher}"
                )


def stale_values(topic: Topic) -> Iterator[str]:
    """A key's offset is its version, and only rises."""
    keys: dict[str, list[Sighting]] = defaultdict(list)
    for op in of_kind(topic.ops, Kind.PUT, Kind.GET):
        if op.ok:
            keys[op.key].append((op, op.records[0][1] if op.records else ABSENT))
    for key, sightings in keys.items():
        reads = [it for it in sightings if it[0].kind is Kind.GET]
        for (read, shown), (witness, higher) in lower_reads(sightings, reads):
            yield f"{read} shows {key} as of offset {shown}, after {witness} had {higher}"


def double_winners(topic: Topic) -> Iterator[str]:
    """A put has won if it was acknowledged, or if its value was ever read."""
    stored = {value for _, _, value in topic.claimed}
    winners: dict[tuple[str, int], Op] = {}
    for op in of_kind(topic.writes, Kind.PUT):
        if op.values[0] not in stored:
            continue
        if (first := winners.setdefault((op.key, op.expected), op)) is not op:
            yield f"{first} and {op} both replaced {op.key} as of offset {op.expected}"
