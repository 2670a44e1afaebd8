#!/usr/bin/python3
"""Measures what segments save, how fast they are found, and what they cost a reader.

The shifted set is made from a mail server's image, and is also stored with borg and restic. Needs root.
"""
import argparse
import json
import os
import random
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Sequence

from harness import BIN, BLOCK, FILL, ROOT, Pool, fio, four_images, print_comparison, print_table, run, scratch, seconds_taken

MANUAL = "post.schedule=manual"
PLAIN = "post.segments=false"
MODES: dict[str, tuple[list[str], list[str]]] = {"zstd": (["compression=zstd"], []), "dense, deep": (["compression=dense"], ["--deep"])}
NOTHING_TO_FIND: dict[str, list[str]] = {
    "Random bytes, synthetic": [],
    "Half of them zeros, synthetic": ["--buffer_compress_percentage=50", "--buffer_compress_chunk=512"],
}


def shifted_set() -> list[Path]:
    directory = ROOT / "build" / "images"
    run(Path(__file__).parent / "make-shifted", directory)
    return [directory / f"{name}.img" for name in ("mail", "sector63", "backup")]


def fill(directory: Path, images: Sequence[Path], settings: Sequence[str], flags: Sequence[str] = ()) -> Pool:
    directory.mkdir()
    pool = Pool(directory, MANUAL, *settings)
    with pool.served():
        for image in images:
            pool.copy_in(image)
        pool.ctl("optimize", *flags)
    return pool


def compare(pool: Pool, images: Sequence[Path]) -> None:
    for image in images:
        run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, pool.uri(image.stem))


def search(plain: Pool, directory: Path) -> tuple[Pool, list[str]]:
    """Finds segments, on one core, in a copy of a pool that has none. Gives the copy, and its figures."""
    directory.mkdir()
    pool = Pool(directory, MANUAL)
    run("cp", "-a", "--sparse=always", plain.path, pool.path)
    run("sync")
    with pool.served() as daemon:
        before = pool.stats()["pool"]
        run("taskset", "--all-tasks", "--pid", "1", str(daemon.pid))
        seconds = seconds_taken(lambda: pool.ctl("optimize"))
        after = pool.stats()["pool"]
    grown = sum(sign * file.stat().st_size for sign, each in ((1, pool), (-1, plain)) for file in each.path.glob("metadata/*.sst"))
    return pool, [f"{plain.mib_on_disk()} MiB", f"{pool.mib_on_disk()} MiB", f"{100 * after['delta_blocks'] / after['stored_blocks']:.0f} %",
                  f"{before['unsearched_blocks'] * BLOCK / 2**20 / seconds:.0f} MiB/s", f"{grown / after['stored_blocks']:.1f}",
                  f"{after['used_bytes'] / 2**20:.0f} MiB"]


def estimate(images: Sequence[Path]) -> str:
    return f"{json.loads(run(BIN / 'sladectl', 'estimate', '--json', *images))['zstd_bytes'] / 2**20:.0f} MiB"


def write_data_log(images: Sequence[Path], directory: Path) -> None:
    """For each image, an fio log that reads some of its blocks that are not zeros, at random."""
    for image in images:
        with image.open("rb") as file:
            offsets = [n * BLOCK for n, block in enumerate(iter(lambda: file.read(BLOCK), b"")) if len(block) == BLOCK and block != bytes(BLOCK)]
        chosen = random.Random(1).sample(offsets, min(len(offsets), 60_000 // len(images)))
        lines = ["fio version 2 iolog", "disk add", "disk open", *(f"disk read {offset} {BLOCK}" for offset in chosen), "disk close"]
        (directory / f"{image.stem}.log").write_text("\n".join(lines) + "\n")


def race_reads(label: str, pools: dict[str, Pool], images: Sequence[Path], directory: Path, rounds: int,
               samples: dict[tuple[str, str], list[float]]) -> None:
    """Each sample is of a daemon that has just started."""
    write_data_log(images, directory)
    for _ in range(rounds):
        for side, pool in pools.items():
            with pool.served():
                jobs = [fio(pool.uri(image.stem), f"--read_iolog={directory / image.stem}.log", "--iodepth=32")["read"] for image in images]
            samples[f"{label}, at random, IOPS", side].append(1000 * sum(job["total_ios"] for job in jobs) / sum(job["runtime"] for job in jobs))
            with pool.served():
                seconds = sum(seconds_taken(partial(run, "nbdcopy", "--connections=1", pool.uri(image.stem), "null:")) for image in images)
                mapped = sum(volume["logical_blocks"] for volume in pool.stats()["volumes"] if volume["name"] in (image.stem for image in images))
            samples[f"{label}, in order, MiB/s", side].append(mapped * BLOCK / 2**20 / seconds)


def measure_search(directory: Path, four: list[Path], shifted: list[Path], rounds: int) -> None:
    rows = [["Data", "Without segments", "With", "Deltas", "Search, one core", "Metadata added, bytes a block", "Used", "`estimate`"]]
    samples: dict[tuple[str, str], list[float]] = defaultdict(list)
    for label, images, read in (("The four images", four, four), ("The shifted set", shifted, shifted[1:2])):
        plain = fill(directory / f"plain{len(rows)}", images, [PLAIN])
        pool, figures = search(plain, directory / f"searched{len(rows)}")
        with pool.served():
            compare(pool, images)
        rows.append([label, *figures, estimate(images)])
        race_reads(label if read is images else "The copy at sector 63", {"Without segments": plain, "With": pool}, read, directory, rounds, samples)
    for label, options in NOTHING_TO_FIND.items():
        (directory / f"plain{len(rows)}").mkdir()
        plain = Pool(directory / f"plain{len(rows)}", MANUAL, PLAIN)
        with plain.served():
            fio(plain.create("data", "1G"), *FILL, "--size=1G", *options)
            plain.ctl("optimize")
        rows.append([label, *search(plain, directory / f"searched{len(rows)}")[1], ""])
    print_table(rows)
    print()
    print_comparison(samples)


def measure_space(directory: Path, images: list[Path], mode: str) -> list[str]:
    settings, flags = MODES[mode]
    alone = fill(directory / "alone", images[:1], settings, flags).mib_on_disk()
    fresh = fill(directory / "fresh", images[1:], settings, flags).mib_on_disk()
    pool = fill(directory / "set", images, settings, flags)
    whole = pool.mib_on_disk()
    with pool.served():
        compare(pool, images)
        pool.ctl("--yes", "volume", "delete", images[0].stem)
        pool.ctl("optimize", *flags)
    left = pool.mib_on_disk()
    with pool.served():
        compare(pool, images[1:])
        for image in images[1:]:
            pool.ctl("--yes", "volume", "delete", image.stem)
        pool.ctl("optimize")
        used = pool.stats()["pool"]["used_bytes"]
    return [mode, f"{alone} MiB", f"{whole} MiB", f"{whole / alone:.2f}", f"{left} MiB", f"{fresh} MiB", f"{left / fresh:.2f}", f"{used} bytes"]


def measure_peers(directory: Path, images: list[Path]) -> None:
    os.environ.update(BORG_BASE_DIR=str(directory / "home"), BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK="yes", RESTIC_PASSWORD="benchmark")
    run("borg", "init", "--encryption=none", directory / "borg")
    run("borg", "create", "--compression=zstd,3", f"{directory / 'borg'}::set", *images)
    for command in (["init"], ["backup", *map(str, images)]):
        run("restic", "--no-cache", "--repo", directory / "restic", *command)
    print(", ".join(f"{name} {run('du', '-sm', directory / name).split()[0]} MiB" for name in ("borg", "restic")))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="of reading")
    parser.add_argument("--parts", nargs="+", choices=["search", "peers", *MODES], default=["search", "peers", *MODES])
    arguments = parser.parse_args()
    shifted = shifted_set()
    rows = [["Mode", "The image alone", "The shifted set", "Ratio", "Original deleted", "The rest, fresh", "Ratio", "All deleted"]]
    for part in arguments.parts:
        with scratch() as directory:
            if part == "search":
                measure_search(directory, four_images([]), shifted, arguments.rounds)
            elif part == "peers":
                measure_peers(directory, shifted)
            else:
                rows.append(measure_space(directory, shifted, part))
    print_table(rows)


if __name__ == "__main__":
    main()
