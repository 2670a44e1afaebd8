#!/usr/bin/python3
"""Writes real VM images one after another, with a small cache and a restart between them, and reports the
share of all their duplicates that each policy removes inline."""
import argparse
from pathlib import Path

from exact_count import count_blocks
from harness import Pool, four_images, print_table, scratch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", type=Path, help="raw images (default: the four images)")
    parser.add_argument("--cache", default="2M")
    arguments = parser.parse_args()
    images = four_images(arguments.images)
    exact = count_blocks(images)

    rows = [["Policy", "Removed inline", "Of all duplicates"]]
    for policy in ("slade", "tle-lru", "zero-chunk", "lru"):
        with scratch() as directory:
            pool = Pool(directory, f"inline.cache={arguments.cache}", f"inline.policy={policy}", "post.schedule=manual")
            for image in images:
                with pool.served():
                    pool.copy_in(image)
                    removed = pool.stats()["pool"]["inline_deduplicated_blocks"]
        rows.append([f"`{policy}`", f"{removed:,}", f"{100 * removed / (exact.nonzero - exact.distinct):.1f} %"])
    print_table(rows)


if __name__ == "__main__":
    main()
