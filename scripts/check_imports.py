#!/usr/bin/env python3
"""Fails if files of a crate import each other in a circle.

Usage: check_imports.py CRATE_DIRECTORY...

A name counts as imported from the file that defines it, however it is re-exported on the way.
Declaring a module, re-exporting a name and the tests at the end of a file do not count.
"""

import re
import sys
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

Names = tuple[str, ...]

USE = re.compile(r"^\s*(?:pub(?:\([\w ]+\))? )?use ([^;]+);", re.MULTILINE)
PATH = re.compile(r"(?<![\w:])(\w+(?:::\w+)+)")
DEFINES = "struct|enum|trait|type|fn|const|static|macro_rules!"
NOT_CODE = re.compile(r'"(?:\\.|[^"\\])*"|\'(?:\\.|[^\'\\])\'|//[^\n]*', re.DOTALL)


def leaves(tree: str) -> Iterator[Names]:
    """The paths in `a::{b, c::{self, d}}`."""
    parents: list[Names] = [()]
    path: Names = ()
    for token in [*re.findall(r"\w+|[{},*]", re.sub(r" as \w+", "", tree)), ","]:
        if token == "{":
            parents.append(parents[-1] + path)
        elif token not in "},":
            path += (token,)
            continue
        elif path:
            yield parents[-1] + (() if path == ("self",) else path)
        if token == "}":
            parents.pop()
        path = ()


class Crate:
    """The modules of one crate, by their paths from its root."""

    def __init__(self, source: Path) -> None:
        self.files: dict[Names, Path] = {}
        self.imports: dict[Names, dict[str, Names]] = {}
        self.code: dict[Names, str] = {}
        for file in sorted(source.rglob("*.rs")):
            parts = file.relative_to(source).with_suffix("").parts
            module = parts[:-1] if parts[-1] in ("mod", "lib", "main") else parts
            text = NOT_CODE.sub(
                "", file.read_text().split("#[cfg(test)]\nmod tests {")[0]
            )
            paths = [path for tree in USE.findall(text) for path in leaves(tree)]
            self.files[module], self.code[module] = file, USE.sub("", text)
            self.imports[module] = {path[-1]: path for path in paths}

    def home(self, module: Names, path: Names) -> Names | None:
        """The module that defines what `path` means in `module`. None for another crate's."""
        first, rest = path[0], path[1:]
        imported = self.imports[module].get(first)
        if first in ("crate", "super", "self"):
            start = {"crate": (), "super": module[:-1], "self": module}[first]
        elif (*module, first) in self.files:
            start = (*module, first)
        elif imported is not None and imported[0] != first:
            return self.home(module, imported + rest)
        else:
            return (
                module
                if re.search(rf"\b(?:{DEFINES}) {first}\b", self.code[module])
                else None
            )
        return self.home(start, rest) if rest else start

    def needs(self, module: Names) -> set[Path]:
        """The other files whose names a module's own code uses."""
        code = self.code[module]
        paths = [tuple(path.split("::")) for path in PATH.findall(code)]
        paths += [
            (name,) for name in self.imports[module].keys() & re.findall(r"\w+", code)
        ]
        homes = {self.home(module, path) for path in paths} - {module}
        return {self.files[home] for home in homes if home is not None}


def main() -> int:
    circles = 0
    for directory in sys.argv[1:]:
        crate = Crate(Path(directory) / "src")
        graph = {file: crate.needs(module) for module, file in crate.files.items()}
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            circles += 1
            print(
                "each of these imports the next:", *reversed(error.args[1]), sep="\n  "
            )
    return 1 if circles else 0


if __name__ == "__main__":
    sys.exit(main())
