"""Backup, archive and restore against an S3 server. Run by scripts/test-s3."""

import itertools
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from server import S3, fetch

BINARY = sys.argv[1]
PATIENCE_SECONDS = 120
ARCHIVE = "--archive s3://bucket/shop --archive-interval 50ms"


def eventually(has_happened: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not has_happened():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)


class Site:
    """A directory to work in, and an environment that names only our own servers."""

    def __init__(self, s3: S3, directory: str) -> None:
        self.directory = Path(directory)
        self.names = (f"restored-{number}" for number in itertools.count())
        self.env = {
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_ENDPOINT_URL": s3.url,
        }

    def attempt(self, words: str, text: str = "") -> subprocess.CompletedProcess[str]:
        return subprocess.run(
            [BINARY, *words.split()],
            input=text,
            env=self.env,
            cwd=self.directory,
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
            check=False,
        )

    def run(self, words: str, text: str = "") -> str:
        done = self.attempt(words, text)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def fails(self, words: str, cause: str) -> None:
        done = self.attempt(words)
        assert done.returncode == 1 and cause in done.stderr, done.stderr

    @contextmanager
    def broker(
        self, options: str = "", status: int = 0
    ) -> Iterator[subprocess.Popen[bytes]]:
        """A broker that commands are aimed at. It gets SIGTERM, and must end with `status`."""
        words = f"serve --http 127.0.0.1:0 --kafka off {options}".split()
        path = self.directory / "log"
        with path.open("w") as log:
            process = subprocess.Popen(
                [BINARY, *words], env=self.env, cwd=self.directory, stderr=log
            )
        try:
            listening = re.compile(r"listening on (\S+)\n")
            eventually(
                lambda: listening.search(path.read_text()) or process.poll() is not None
            )
            assert process.poll() is None, path.read_text()
            self.env["LOWWATER_URL"] = listening.findall(path.read_text())[0]
            yield process
            process.terminate()
            assert process.wait(PATIENCE_SECONDS) == status, path.read_text()
        finally:
            process.kill()
            process.wait()

    def metric(self, name: str) -> float:
        metrics = fetch(self.env["LOWWATER_URL"] + "/metrics")
        return float(re.findall(rf"\nlowwater_archive_{name} (\S+)", metrics)[0])

    def restored_values(self) -> str:
        name = next(self.names)
        self.run(f"restore s3://bucket/shop --data-dir {name}")
        with self.broker(f"--data-dir {name}"):
            return self.run("consume t")


def backups_go_in_parts_resume_after_errors_and_are_pruned(s3: S3, site: Site) -> None:
    backup = "backup s3://bucket/shop --json"
    large = ("x" * 99_999 + "\n") * 90
    with site.broker():
        site.run("produce t", large)
        site.fails("backup s3://no-such-bucket", "bucket exists")
        s3.refuse = lambda request: (
            "403 Forbidden" if "partNumber=2" in request else None
        )
        site.fails(backup, "check the keys")
        assert "<Upload>" not in s3.call("GET", "bucket?uploads")
        site.fails("restore s3://bucket/shop --data-dir none", "no backup")

        # The first try at each request is turned away.
        s3.requests.clear()
        s3.refuse = lambda request: (
            "503 SlowDown" if s3.requests.count(request) == 1 else None
        )
        assert json.loads(site.run(backup))["sent_bytes"] > len(large)
        s3.refuse = lambda _: None
        site.run("produce t", "more\n")
        assert json.loads(site.run(backup))["sent_bytes"] < 100_000
    assert any("continuation-token" in request for request in s3.requests)
    assert json.loads(site.run(f"{backup} --prune 0s"))["bases"] == 1

    s3.refuse = lambda request: "403 Forbidden" if "/data/" in request else None
    site.fails("restore s3://bucket/shop --data-dir none", "check the keys")
    assert not list(site.directory.glob("*none*"))
    s3.refuse = lambda _: None
    assert site.restored_values() == large + "more\n"


def the_archive_outlasts_restarts_of_the_store_and_the_broker(
    s3: S3, site: Site
) -> None:
    with site.broker(ARCHIVE, status=-9) as process:
        eventually(
            lambda: site.attempt("backup s3://bucket/shop --list").returncode == 0
        )
        s3.stop()
        site.run("produce t", "a\n")
        eventually(
            lambda: site.metric("failing") == 1 and site.metric("behind_bytes") > 0
        )
        s3.start()
        eventually(
            lambda: site.metric("failing") == 0 and site.metric("behind_bytes") == 0
        )
        s3.stop()
        site.run("produce t", "b\n")
        process.kill()
    with site.broker(ARCHIVE, status=1):
        site.run("produce t", "c\n")
    assert "lacks the last changes" in (site.directory / "log").read_text()
    s3.start()
    with site.broker(ARCHIVE):
        site.run("produce t", "d\n")
    [timeline] = json.loads(site.run("backup s3://bucket/shop --list --json"))[
        "timelines"
    ]
    assert [span["bases"] for span in timeline["spans"]] == [1]
    assert site.restored_values() == "a\nb\nc\nd\n"


def a_store_that_comes_back_empty_gets_a_new_base(s3: S3, site: Site) -> None:
    with site.broker(ARCHIVE):
        site.run("produce t", "a\n")
        eventually(
            lambda: site.attempt("backup s3://bucket/shop --list").returncode == 0
        )
        s3.reset()
        site.run("produce t", "b\n")
        eventually(lambda: site.metric("failing") == 1)
        s3.call("PUT", "bucket")
        eventually(lambda: site.metric("gaps_total") == 1)
    assert site.restored_values() == "a\nb\n"


def main() -> None:
    s3 = S3()
    for story in [
        backups_go_in_parts_resume_after_errors_and_are_pruned,
        the_archive_outlasts_restarts_of_the_store_and_the_broker,
        a_store_that_comes_back_empty_gets_a_new_base,
    ]:
        s3.reset()
        s3.call("PUT", "bucket")
        with tempfile.TemporaryDirectory() as directory:
            story(s3, Site(s3, directory))
        print("ok", story.__name__, flush=True)


if __name__ == "__main__":
    main()
