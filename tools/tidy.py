#!/usr/bin/python3
"""Runs clang-tidy on source files, skipping those that have passed before with the same inputs.

    tidy.py BUILD-DIRECTORY FILE...
"""
import hashlib
import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PASSED = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "slade" / "tidy"


def output_of(command: list[str], directory: Path = ROOT) -> bytes:
    return subprocess.run(command, cwd=directory, check=True, stdout=subprocess.PIPE).stdout


def digest_of_inputs(build: Path, source: Path, command: str) -> str:
    """Covers the tool, its settings, the flags and every included file, wherever the clone lies."""
    flags = shlex.split(command)
    flags = flags[:flags.index("-o")]
    included = shlex.split(output_of([*flags, "-M", str(source)], build).decode().replace("\\\n", ""))[1:]
    digest = hashlib.sha256(output_of(["clang-tidy", "--version"]))
    digest.update(output_of(["clang-tidy", "--dump-config", str(source), "--"]))
    digest.update(command.replace(str(ROOT), "").encode())
    for path in included:
        digest.update((build / path).read_bytes())
    return digest.hexdigest()


def passes(build: Path, source: Path, command: str) -> bool:
    stamp = PASSED / digest_of_inputs(build, source, command)
    if stamp.exists():
        return True
    result = subprocess.run(["clang-tidy", "--quiet", "-p", str(build), str(source)], text=True,
                            stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if result.returncode != 0:
        print(result.stdout, flush=True)
        return False
    stamp.touch()
    return True


def main() -> int:
    build = Path(sys.argv[1]).resolve()
    commands = {Path(entry["file"]).resolve(): entry["command"]
                for entry in json.loads((build / "compile_commands.json").read_text())}
    sources = [Path(name).resolve() for name in sys.argv[2:]]
    PASSED.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(pool.map(lambda source: passes(build, source, commands[source]), sources))
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
