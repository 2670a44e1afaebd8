"""What exact 4 KiB deduplication of some files must reach, worked out without SLADE."""
import hashlib
from pathlib import Path
from typing import Iterator, NamedTuple, Sequence

from harness import BLOCK


class Count(NamedTuple):
    nonzero: int
    distinct: int


def nonzero_blocks(paths: Sequence[Path]) -> Iterator[tuple[bytes, bytes]]:
    """Each with its SHA-256 before it."""
    zeros = bytes(BLOCK)
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(BLOCK):
                block = block.ljust(BLOCK, b"\0")
                if block != zeros:
                    yield hashlib.sha256(block).digest(), block


def distinct_blocks(paths: Sequence[Path]) -> Iterator[tuple[bytes, bytes]]:
    seen: set[bytes] = set()
    for digest, block in nonzero_blocks(paths):
        if digest not in seen:
            seen.add(digest)
            yield digest, block


def count_blocks(paths: Sequence[Path]) -> Count:
    digests = [digest for digest, _ in nonzero_blocks(paths)]
    return Count(len(digests), len(set(digests)))
