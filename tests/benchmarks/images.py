#!/usr/bin/python3
"""Copies real VM images into a pool, optimizes, restarts and compares; fails unless the count is exact."""
import argparse
import sys
import time
from pathlib import Path

from exact_count import count_blocks
from harness import Pool, four_images, print_table, run, scratch

SETTINGS: list[list[str]] = [[], ["inline.policy=none"]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", type=Path, help="raw images (default: the four images)")
    images = four_images(parser.parse_args().images)
    exact = count_blocks(images)
    print(f"{exact.nonzero:,} non-zero blocks, {exact.distinct:,} distinct\n")

    rows = [["Settings", "Inline", "Background", "Stored blocks", "`optimize`", "Pool on disk"]]
    all_exact = True
    for settings in SETTINGS:
        with scratch() as directory:
            pool = Pool(directory, "post.schedule=manual", *settings)
            with pool.served():
                for image in images:
                    pool.copy_in(image)
                start = time.monotonic()
                pool.ctl("optimize")
                seconds = time.monotonic() - start
            with pool.served():
                for image in images:
                    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, pool.uri(image.stem))
                stats = pool.stats()["pool"]
            on_disk = run("du", "-sm", pool.path).split()[0]
        all_exact = all_exact and (stats["logical_blocks"], stats["stored_blocks"]) == exact
        rows.append([" ".join(settings) or "default", f"{stats['inline_deduplicated_blocks']:,}",
                     f"{stats['post_deduplicated_blocks']:,}", f"{stats['stored_blocks']:,}", f"{seconds:.1f} s",
                     f"{on_disk} MiB"])
    print_table(rows)
    return 0 if all_exact else 1


if __name__ == "__main__":
    sys.exit(main())
