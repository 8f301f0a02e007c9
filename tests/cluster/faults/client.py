"""What a workload's thread works with."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from random import Random
from typing import Any

from .api import Api
from .history import Kind, Op, Record, Recorder

LIGHT_BYTES, HEAVY_BYTES = 64, 4096


def padded(value: str) -> str:
    """What is stored for a value. The history has only the value, which ends in the size."""
    size = int(value.rpartition("+")[2])
    return f"{value} " * (size // len(value) + 1)


def unpadded(stored: str) -> str:
    """Anything but what `padded` gives becomes a value that nobody wrote."""
    value = stored.partition(" ")[0]
    sound = value.endswith((f"+{LIGHT_BYTES}", f"+{HEAVY_BYTES}"))
    return value if sound and stored == padded(value) else f"garbled {stored[:80]!r}"


def records_of(page: Any) -> tuple[Record, ...]:
    """Of an HTTP reply that was asked for with `values=text`."""
    return tuple(
        (it["partition"], it["offset"], unpadded(it.get("value_text") or ""))
        for it in page["records"]
    )


@dataclass
class Shared:
    recorder: Recorder
    nodes: Sequence[int]
    seed: int
    stopping: threading.Event = field(default_factory=threading.Event)
    heavy: bool = False


class Client:
    def __init__(self, name: str, shared: Shared) -> None:
        self.name, self.shared, self.recorder = name, shared, shared.recorder
        self.random = Random(f"{shared.seed} {name}")
        self.api = Api(shared.nodes, self.random, timeout=1.5)
        self.serials = count()

    @property
    def running(self) -> bool:
        return not self.shared.stopping.is_set()

    def paced(self, per_second: float) -> Iterator[None]:
        """Yields at most about so often, until the run is over."""
        while not self.shared.stopping.wait(self.random.uniform(0.5, 1.5) / per_second):
            yield

    def unique(self) -> str:
        return f"{self.name}.{next(self.serials)}"

    def values(self, how_many: int) -> tuple[str, ...]:
        size = HEAVY_BYTES if self.shared.heavy else LIGHT_BYTES
        return tuple(f"{self.unique()}+{size}" for _ in range(how_many))

    def op(self, kind: Kind, topic: str, key: str = "") -> Op:
        """Begins now. One that can change anything is to be written before it is sent."""
        return Op(self.name, kind, self.recorder.now(), topic=topic, key=key)
