"""The programs in ../clients, which put one command line in front of each client library.

Each is run as `PROGRAM BOOTSTRAP COMMAND TOPIC [ARGUMENT]...`:

    produce TOPIC CODEC              writes the records on standard input (see records.py)
    consume TOPIC GROUP COUNT        prints the group's next COUNT records, commits them and leaves
    create TOPIC COUNT NAME VALUE    makes a topic with COUNT partitions and one setting
    grow TOPIC COUNT                 raises the number of partitions
    set TOPIC NAME VALUE             changes a setting
    describe TOPIC NAME              prints the number of partitions and the setting's value
    offsets TOPIC GROUP              prints `PARTITION OFFSET` for each of the group's commits
    groups TOPIC                     prints the names of all groups
    delete TOPIC                     deletes the topic
"""

from dataclasses import dataclass
from pathlib import Path

from .case import Run
from .paths import CACHE, INTEROP, PYTHON
from .records import Record, from_line, to_line

# In the order of their numbers in a batch's attributes.
CODECS = ("none", "gzip", "snappy", "lz4", "zstd")
PROGRAMS = INTEROP / "clients"


@dataclass(frozen=True)
class Client:
    name: str
    program: tuple[str | Path, ...]
    codecs: tuple[str, ...] = CODECS
    sends_null_headers: bool = True

    def call(self, run: Run, *arguments: str, stdin: str = "") -> str:
        env = {"NODE_PATH": str(CACHE / "node/node_modules")}
        return run.command(
            [*self.program, run.broker.bootstrap, *arguments], stdin, env
        )

    def produce(self, run: Run, topic: str, codec: str, records: list[Record]) -> None:
        self.call(run, "produce", topic, codec, stdin="".join(map(to_line, records)))

    def consume(self, run: Run, topic: str, group: str, count: int) -> list[Record]:
        output = self.call(run, "consume", topic, group, str(count))
        return sorted(map(from_line, output.splitlines()))


# Each JVM lives for a second or two, so it is set to start quickly.
JVM = ("java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData")
JAVA = Client("java", (*JVM, "-cp", f"{CACHE}/java:{CACHE}/java/*", "JavaClient"))
CLIENTS = (
    Client("confluent-kafka", (PYTHON, "-B", PROGRAMS / "confluent_client.py")),
    Client("aiokafka", (PYTHON, "-B", PROGRAMS / "aiokafka_client.py")),
    Client(
        "kafkajs",
        ("node", PROGRAMS / "kafkajs_client.js"),
        ("none", "gzip"),
        sends_null_headers=False,
    ),
    JAVA,
)
