"""What exact 4 KiB deduplication of some files must reach, worked out without SLADE."""
import hashlib
from pathlib import Path
from typing import NamedTuple, Sequence

from harness import BLOCK


class Count(NamedTuple):
    nonzero: int
    distinct: int


def count_blocks(paths: Sequence[Path]) -> Count:
    zeros = bytes(BLOCK)
    seen: set[bytes] = set()
    nonzero = 0
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(BLOCK):
                block = block.ljust(BLOCK, b"\0")
                if block != zeros:
                    nonzero += 1
                    seen.add(hashlib.sha256(block).digest())
    return Count(nonzero, len(seen))
