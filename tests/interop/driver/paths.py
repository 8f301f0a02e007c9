"""Where things are."""

from pathlib import Path

INTEROP = Path(__file__).resolve().parents[1]
TARGET = INTEROP.parents[1] / "target"
CACHE = TARGET / "interop"
PYTHON = CACHE / "python/bin/python"


def read_list(name: str) -> list[str]:
    """The lines of a list of tests, without blanks and comments."""
    lines = (INTEROP / "lists" / f"{name}.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]
