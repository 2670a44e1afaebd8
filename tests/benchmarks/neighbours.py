#!/usr/bin/python3
"""Shows, on the running daemon with synthetic guests, what other volumes do to one with good locality."""
import argparse
import contextlib
import random
from pathlib import Path
from typing import Any

import nbd  # type: ignore[import]

from harness import BLOCK, Pool, print_table, running, scratch, wait_until

WRITES = 150_000
RECENT_BLOCKS = 5000
MANY_VOLUMES = 256


def connect(uri: str) -> Any:
    connection = nbd.NBD()
    connection.connect_uri(uri)
    return connection


def block(content: int) -> bytes:
    return content.to_bytes(8, "little") * (BLOCK // 8)


def hits_of_good_guest(policy: str, cache: str, has_neighbour: bool) -> tuple[int, int]:
    """The guest writes single blocks, three in four a recent one again. Also gives the neighbour's blocks."""
    with scratch() as directory, contextlib.ExitStack() as stack:
        pool = Pool(directory, f"inline.cache={cache}", f"inline.policy={policy}", "inline.threshold=1",
                    "post.schedule=manual")
        stack.enter_context(pool.served())
        guest = connect(pool.create("good", "1G"))
        neighbour = pool.create("unique", "1G")
        if has_neighbour:
            stack.enter_context(running("fio", "--name=unique", "--ioengine=nbd", f"--uri={neighbour}", "--rw=write",
                                        "--bs=1M", "--iodepth=8", "--refill_buffers", "--time_based", "--runtime=900",
                                        "--output=/dev/null"))
            wait_until("the neighbour writes", lambda: bool(pool.stats()["pool"]["written_blocks"]))
        draw = random.Random(1)
        newest = RECENT_BLOCKS
        for position in range(WRITES):
            is_new = draw.random() < 0.25
            newest += is_new
            guest.pwrite(block(newest if is_new else newest - draw.randrange(RECENT_BLOCKS)), position * BLOCK)
        good, unique = pool.stats()["volumes"]
    return good["inline_deduplicated_blocks"], unique["written_blocks"]


def peak_with_many_volumes(directory: Path, cache: str) -> tuple[int, int]:
    pool = Pool(directory, f"inline.cache={cache}", "post.schedule=manual")
    with pool.served():
        guests = [connect(pool.create(f"vm{number}", "1G")) for number in range(MANY_VOLUMES)]
        draw = random.Random(1)
        peak = 0
        for turn in range(40):
            for number, guest in enumerate(guests):
                first = (number << 32) + 1 + 32 * draw.randrange(1 + number)
                guest.pwrite(b"".join(block(first + i) for i in range(32)), turn * 32 * BLOCK)
            stats = pool.stats()["pool"]
            peak = max(peak, stats["inline_cache_used_bytes"])
        return peak, stats["inline_cache_bytes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", default="1M")
    cache = parser.parse_args().cache
    rows = [["Policy", "Hits alone", "Beside a unique writer", "Lost", "Its blocks for each of the guest's"]]
    for policy in ("slade", "lru"):
        alone, _ = hits_of_good_guest(policy, cache, False)
        beside, noise = hits_of_good_guest(policy, cache, True)
        rows.append([f"`{policy}`", f"{alone:,}", f"{beside:,}", f"{100 * (1 - beside / alone):.1f} %",
                     f"{noise / WRITES:.0f}"])
    print_table(rows)
    with scratch() as directory:
        peak, budget = peak_with_many_volumes(directory, cache)
    print(f"\nWith {MANY_VOLUMES} active volumes the cache peaked at {100 * peak / budget:.1f} % of its budget.")


if __name__ == "__main__":
    main()
