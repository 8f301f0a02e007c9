"""What a run did, in a screenful."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise
from textwrap import fill

from .history import WRITES, Kind, Op, Outcome, of_kind, time_of_day
from .layout import EVENTS

MAX_FAULTS_LISTED = 16


def counted(counts: Counter[str]) -> str:
    return ", ".join(f"{name} x{count}" for name, count in counts.most_common())


def wrapped(text: str) -> str:
    return fill(text, 110, subsequent_indent="    ", break_on_hyphens=False)


def longest_gap(streams: Iterable[list[float]], start: float, end: float) -> str:
    """The longest silence of any stream in that time, with a + if it had not ended by then."""
    longest = 0.0, ""
    for moments in streams:
        within = [
            start,
            *moments[bisect_left(moments, start) : bisect_left(moments, end)],
        ]
        closed = ((later - earlier, "") for earlier, later in pairwise(within))
        longest = max(longest, (end - within[-1], "+"), *closed)
    return f"{longest[0]:.1f}{longest[1]}"


def gaps(history: list[Op], faults: list[Op]) -> Iterator[str]:
    """Only on the topic that has a steady stream of writes to each partition."""
    partitions: dict[int, list[float]] = defaultdict(list)
    for op in sorted(of_kind(history, *WRITES), key=lambda op: op.end):
        if op.ok and op.topic == EVENTS:
            for at, _, _ in op.records:
                partitions[at].append(op.end)
    overall = sorted(moment for it in partitions.values() for moment in it)
    if not (faults and overall):
        return
    ends = [*(op.start for op in faults[1:]), max(overall[-1], faults[-1].start)]
    kills: dict[str, list[str]] = defaultdict(list)
    for fault, end in zip(faults, ends, strict=True):
        if fault.key in ("kill", "kill-all", "terminate"):
            everywhere = longest_gap([overall], fault.start, end)
            somewhere = longest_gap(partitions.values(), fault.start, end)
            kills[fault.key].append(f"{everywhere}/{somewhere}")
    if kills:
        yield "Longest gap in acknowledged writes, in seconds (topic/worst partition; + met the next fault):"
    for name, lengths in sorted(kills.items()):
        yield wrapped(f"  after each {name}: {' '.join(lengths)}")


def summary(history: list[Op]) -> Iterator[str]:
    faults = of_kind(history, Kind.FAULT)
    yield wrapped(f"Faults: {counted(Counter(op.key for op in faults)) or 'none'}")
    for op in faults if len(faults) <= MAX_FAULTS_LISTED else []:
        how = (
            f"for {op.end - op.start:.1f} s: {op.note}"
            if op.ok
            else f"at node {op.node}, never healed"
        )
        yield f"  {time_of_day(op.start)} {op.key} {how}"
    ops = [op for op in history if op.kind not in (Kind.FAULT, Kind.DUTY)]
    counts = Counter((op.kind, op.outcome) for op in ops)
    yield f"{'Operations':<22}" + "".join(f"{outcome:>9}" for outcome in Outcome)
    for kind in Kind:
        if any(row := [counts[kind, outcome] for outcome in Outcome]):
            yield f"  {kind:<20}" + "".join(f"{count:>9}" for count in row)
    yield wrapped(
        f"Errors: {counted(Counter(op.note for op in ops if op.note)) or 'none'}"
    )
    yield from gaps(history, faults)
