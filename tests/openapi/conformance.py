"""Runs schemathesis against a broker, and then a cluster. `scripts/test-openapi` starts it.

Random names would only ever meet 404, so requests are steered to real data. The run fails
unless every operation succeeded in each of its media types, so steering can hide nothing.
"""

import itertools
import json
import os
import sys
import tempfile
from collections import defaultdict
from functools import partial, update_wrapper
from pathlib import Path
from typing import Any

import schemathesis
from schemathesis.cli import schemathesis as command_line
from specimen import (
    GROUP,
    KEY,
    REMOVED_NODE,
    TABLE,
    TOKEN,
    TOPIC,
    USER,
    Specimen,
    running,
    running_cluster,
)
from typescript import client_compiles

CHECKS = [
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
    "unsupported_method",
    "allow_header_conformance",
    "ignored_auth",
]
OPTIONS = [
    *("--checks", ",".join(CHECKS), "--phases", "examples,coverage,fuzzing"),
    *("--seed", "8", "--max-examples", "15", "--generation-database", "none"),
    *("--suppress-health-check", "all", "--request-timeout", "20", "--warnings", "off"),
]
EVENTS = "text/event-stream"
CONDITIONS = [
    *("Last-Event-ID", "If-Match", "If-None-Match"),
    *("Idempotency-Key", "Lowwater-After"),
]
CONSOLE_FILES = ["main.js", "theme.css", "icon.svg"]


def close_objects(document: Any) -> None:
    """Forbids members that are not described. Clients should allow them; this test must not."""
    for schema in document["components"]["schemas"].values():
        for variant in schema.get("oneOf", [schema]):
            if "properties" in variant:
                variant.setdefault("additionalProperties", False)


def unfold_forms(document: Any) -> None:
    """Lists the forms that `Accept` must ask for with the others, so that they are tried too."""
    for item in document["paths"].values():
        for operation in item.values():
            for reply in operation["responses"].values():
                if forms := reply.pop("x-content-on-request", None):
                    reply["content"] |= forms


def successes(operation: Any) -> list[str]:
    """The media types of an operation's 2xx replies; an empty one stands for no body."""
    replies = (
        it for status, it in operation["responses"].items() if status.startswith("2")
    )
    return sorted(
        {bare(media) for reply in replies for media in reply.get("content", [""])}
    )


def bare(media_type: str) -> str:
    return media_type.partition(";")[0]


class Steering:
    def __init__(self, broker: Specimen, document: Any) -> None:
        self.broker = broker
        self.expected = {
            f"{method.upper()} {path}": successes(operation)
            for path, item in document["paths"].items()
            for method, operation in item.items()
        }
        self.seen: defaultdict[str, set[str]] = defaultdict(set)
        self.turns = {label: itertools.count() for label in self.expected}
        self.seeded_for: str | None = None
        self.base: str | None = None

    def before_call(self, context: Any, case: Any, kwargs: dict[str, Any]) -> None:
        label = case.operation.label
        if self.seeded_for != label:
            self.broker.seed()
            self.seeded_for = label
        turn = next(self.turns[label])
        # One request in four keeps the names that were generated.
        if turn % 4 != 3:
            self.aim(case, turn)
        for place in (case.query, case.body):
            if isinstance(place, dict) and is_long_wait(place.get("wait")):
                place["wait"] = "1ms"
        # Each media type is kept for a whole round of the four kinds of turn.
        media_types = self.expected[label]
        if len(media_types) > 1:
            case.headers["Accept"] = media_types[turn // 4 % len(media_types)]
        if case.headers.get("Accept") == EVENTS:
            kwargs["hooks"] = {
                "response": lambda reply, **_: self.end_stream(case, reply)
            }

    def aim(self, case: Any, turn: int) -> None:
        """Names what exists. A plain request also loses what would get it refused."""
        topic = TABLE if "/keys" in case.path else TOPIC
        known = {
            "topic": topic,
            "group": GROUP,
            "key": KEY,
            "partition": 0,
            "name": USER,
            "node": REMOVED_NODE,
            "file": CONSOLE_FILES[turn % len(CONSOLE_FILES)],
        }
        if case.path.startswith("/v1/bases/"):
            self.base = self.base or self.broker.call("POST", "/v1/bases")["id"]
            known |= {"id": self.base, "path": "journal/snapshot"}
        for name in known.keys() & case.path_parameters.keys():
            case.path_parameters[name] = known[name]
        for name in ("group", "key"):
            if name in case.path_parameters and name in (case.query or {}):
                case.path_parameters[name], case.query[name] = "-", known[name]
        if turn % 4 != 0:
            return
        case.query = {}
        if case.path.endswith("/records/read"):
            case.body = {}
        if case.operation.label == "POST /v1/users":
            case.body = {
                "name": f"user-{turn}",
                "grants": [{"allow": ["read"], "topics": "*"}],
            }
        for name in CONDITIONS:
            case.headers.pop(name, None)
        if isinstance(case.body, dict) and isinstance(case.body.get("receipt"), str):
            case.body = {**case.body, "receipt": self.broker.receipt()}

    def end_stream(self, case: Any, reply: Any) -> None:
        """A stream has no end of its own, but deleting its topic ends it with an error event."""
        if reply.headers.get("Content-Type") == EVENTS:
            self.broker.call("DELETE", f"/v1/topics/{case.path_parameters['topic']}")
            self.seeded_for = None

    def after_call(self, context: Any, case: Any, response: Any) -> None:
        if 200 <= response.status_code < 300:
            media_type = response.headers.get("content-type", [""])[0]
            self.seen[case.operation.label].add(bare(media_type))
            if case.method == "DELETE" and "/keys" not in case.path:
                self.seeded_for = None
            self.tidy_after(case.operation.label, response)

    def tidy_after(self, label: str, response: Any) -> None:
        """Undoes what would get other operations refused."""
        if label == "POST /v1/retention/pause":
            self.broker.call("POST", "/v1/retention/resume")
        elif label == "POST /v1/bases":
            self.broker.call("DELETE", f"/v1/bases/{response.json()['id']}")
        elif label == "DELETE /v1/bases/{id}":
            self.base = None

    def misses(self) -> list[str]:
        return [
            f"{label} never succeeded with {media_type or 'no body'}"
            for label, media_types in self.expected.items()
            for media_type in media_types
            if media_type not in self.seen[label]
        ]


def is_long_wait(wait: object) -> bool:
    """Whatever could be read as a duration. Other values go as they are, to be refused."""
    values = wait if isinstance(wait, list) else [wait]
    return any(str(value).strip()[:1] in set("0123456789.+") for value in values)


def passes(broker: Specimen, options: list[str]) -> bool:
    target = ["--url", broker.url, "--header", f"Authorization: Bearer {TOKEN}"]
    try:
        command_line(["run", "openapi.json", *target, *OPTIONS, *options])
    except SystemExit as end:
        return not end.code
    return True


def main(binary: Path, options: list[str]) -> int:
    with (
        tempfile.TemporaryDirectory() as scratch,
        running(binary, Path(scratch, "alone")) as broker,
    ):
        os.chdir(scratch)
        document = broker.call("GET", "/openapi.json")
        has_failed = not client_compiles(document)
        close_objects(document)
        unfold_forms(document)
        Path("openapi.json").write_text(json.dumps(document))
        steering = Steering(broker, document)
        for hook in (steering.before_call, steering.after_call):
            # Schemathesis sets attributes on a hook, which a bound method does not allow.
            schemathesis.hook(hook.__name__)(update_wrapper(partial(hook), hook))
        has_failed |= not passes(broker, options)
        with running_cluster(binary, Path(scratch)) as steering.broker:
            only = ["--include-path-regex", "^/v1/cluster"]
            has_failed |= not passes(steering.broker, [*only, *options])
        misses = steering.misses()
        print(
            "\n".join(misses) or "Every operation succeeded in each of its media types."
        )
        return int(has_failed or bool(misses))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve(), sys.argv[2:]))
