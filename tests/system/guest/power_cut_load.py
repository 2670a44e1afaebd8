"""Writes numbered rounds, each followed by a flush, until the power goes; or verifies what is left of them.

The number of the last flushed round is kept on the host, where the power cut does not reach it.
"""
import os
import random
import sys
from pathlib import Path

import nbd  # type: ignore[import]

BLOCK = 4096
BLOCKS = 2048
ROUNDS_BEFORE_THE_CUT = 40
FLUSHED = Path("flushed")


def writes_of(round_number: int) -> dict[int, bytes]:
    """Half of the contents are from a small stock, which gives the background worker duplicates."""
    draw = random.Random(round_number)
    first = draw.randrange(BLOCKS - 64)
    contents = 1 + draw.randrange(100) if round_number % 2 == 0 else round_number << 16
    return {first + i: (contents + i).to_bytes(8, "little") * (BLOCK // 8) for i in range(64)}


def main() -> None:
    disk = nbd.NBD()
    disk.connect_uri(f"nbd+unix:///vm?socket={os.environ['SLADE_POOL']}/nbd.sock")
    flushed = int(FLUSHED.read_text()) if FLUSHED.exists() else 0
    if sys.argv[1] == "verify":
        expected = {}
        for round_number in range(1, flushed + 1):
            expected.update(writes_of(round_number))
        later = writes_of(flushed + 1)
        data = disk.pread(BLOCKS * BLOCK, 0)
        for block in range(BLOCKS):
            if data[block * BLOCK:(block + 1) * BLOCK] not in (expected.get(block, bytes(BLOCK)), later.get(block)):
                sys.exit(f"block {block} is wrong after round {flushed}")
        return
    for round_number in range(flushed + 1, flushed + 100_000):
        writes = writes_of(round_number)
        disk.pwrite(b"".join(writes.values()), min(writes) * BLOCK)
        disk.flush()
        Path("flushed.new").write_text(str(round_number))
        Path("flushed.new").replace(FLUSHED)
        if round_number == flushed + ROUNDS_BEFORE_THE_CUT:
            Path("cut-now").touch()


if __name__ == "__main__":
    main()
