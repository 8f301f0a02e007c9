"""Generates TypeScript's types from the document, and compiles `client.ts` against them."""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

STEPS = [
    "openapi-typescript openapi.json --output schema.d.ts",
    "tsc client.ts --noEmit --strict --target es2023 --module preserve",
]


def client_compiles(document: object) -> bool:
    modules = Path(os.environ["NODE_PATH"])
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "openapi.json").write_text(json.dumps(document))
        Path(scratch, "node_modules").symlink_to(modules)
        shutil.copy(Path(__file__).with_name("client.ts"), scratch)
        for tool, *words in map(str.split, STEPS):
            command = [str(modules / ".bin" / tool), *words]
            if subprocess.run(command, cwd=scratch, check=False).returncode:
                return False
    print("A client that is generated for TypeScript compiles.")
    return True
