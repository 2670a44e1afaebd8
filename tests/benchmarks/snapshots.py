#!/usr/bin/python3
"""Times snapshots, clones and imports, and reads fifty clones and twenty generations of a real image."""
import argparse
import os
import random
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import BLOCK, Pool, fio, four_images, print_table, run, scratch, seconds_taken

Rows = list[list[str]]


def large_volume(pool: Pool, _image: Path) -> Rows:
    with pool.served():
        fio(pool.create("large", "20G"), "--size=20G", "--rw=write", "--bs=1M", "--iodepth=8", "--scramble_buffers=0",
            "--end_fsync=1")
        before = pool.stats()["pool"]
        snapshot = seconds_taken(lambda: pool.ctl("volume", "snapshot", "large", "s"))
        clone = seconds_taken(lambda: pool.ctl("volume", "clone", "large@s", "copy"))
        added = pool.stats()["pool"]["stored_blocks"] - before["stored_blocks"]
    return [[f"Snapshot and clone of {before['logical_blocks'] * BLOCK / 2**30:.0f} GiB mapped",
             f"{snapshot * 1000:.0f} and {clone * 1000:.0f} ms; {added} blocks stored"]]


def device_mib_for_reading(pool: Pool, names: list[str]) -> float:
    with pool.served(), ThreadPoolExecutor(len(names)) as readers:
        list(readers.map(lambda name: run("nbdcopy", "--connections=1", "--requests=4", pool.uri(name), "null:"), names))
        return float(pool.stats()["devices"][0]["read_bytes"] / 2**20)


def fifty_clones(pool: Pool, image: Path) -> Rows:
    names = [f"vm{number}" for number in range(50)]
    with pool.served():
        pool.ctl("import", "gold", str(image))
        pool.ctl("volume", "snapshot", "gold", "s")
        for name in names:
            pool.ctl("volume", "clone", "gold@s", name)
    one, fifty = device_mib_for_reading(pool, ["gold"]), device_mib_for_reading(pool, names)
    return [["Device reads: fifty clones at once ÷ one image", f"{fifty / one:.2f}; {fifty:.0f} and {one:.0f} MiB"]]


def cold_mib_per_second(pool: Pool, blocks: int) -> list[float]:
    """Of the first generation and of the last, each the median of three reads by a daemon that has just started."""
    def seconds(name: str) -> float:
        with pool.served():
            return seconds_taken(lambda: run("nbdcopy", pool.uri(name), "null:"))

    rounds = [(seconds("vm@1"), seconds("vm@20")) for _ in range(3)]
    return [blocks * BLOCK / 2**20 / statistics.median(each) for each in zip(*rounds)]


def wait_for_background_work(pool: Pool) -> None:
    """Until it has moved nothing for longer than it rests between passes through the maps."""
    before = None
    while (now := pool.figures()["moved_bytes"]) != before:
        before = now
        time.sleep(15)


def generations(pool: Pool, image: Path) -> Rows:
    """Each generation replaces a random 5 % of the blocks that hold data, in random order."""
    with image.open("rb") as file:
        used = [number for number, block in enumerate(iter(lambda: file.read(BLOCK), b"")) if block != bytes(BLOCK)]
    log = pool.path.parent / "writes"
    chooser = random.Random(1)
    by_default = Pool(pool.path.parent)
    rows = []

    def measure(when: str) -> None:
        first, last = cold_mib_per_second(pool, len(used))
        rows.append([f"Cold read: generation 20 ÷ generation 1, {when}", f"{last / first:.2f}; {last:.0f} and {first:.0f} MiB/s"])

    with by_default.served():
        pool.ctl("import", "vm", str(image))
        for generation in range(1, 21):
            pool.ctl("volume", "snapshot", "vm", str(generation))
            writes = [f"vm write {number * BLOCK} {BLOCK}\n" for number in chooser.sample(used, len(used) // 20)]
            log.write_text("fio version 2 iolog\nvm add\nvm open\n" + "".join(writes) + "vm close\n")
            fio(pool.uri("vm"), f"--read_iolog={log}", "--iodepth=32", "--refill_buffers", "--buffer_compress_percentage=50")
        wait_for_background_work(pool)
    measure("never read before")
    with by_default.served():
        wait_for_background_work(pool)
    measure("read before")
    with pool.served():
        pool.ctl("optimize")
    measure("after `optimize`")
    return rows


def sparse_import(pool: Pool, _image: Path) -> Rows:
    source = pool.path.parent / "sparse.img"
    with source.open("wb") as file:
        for gib in range(1024):
            file.seek(gib << 30)
            file.write(os.urandom(1 << 20))
        file.truncate(1 << 40)
    with pool.served():
        seconds_in = seconds_taken(lambda: pool.ctl("import", "huge", str(source)))
        seconds_out = seconds_taken(lambda: pool.ctl("export", "huge", f"{source}.out"))
    subprocess.run(["qemu-img", "compare", "-q", "-f", "raw", "-F", "raw", source, f"{source}.out"], check=True, timeout=600)
    return [["Import and export of 1 TiB that holds 1 GiB", f"{seconds_in:.1f} and {seconds_out:.1f} s"]]


def main() -> None:
    measures = {each.__name__: each for each in (large_volume, fifty_clones, generations, sparse_import)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", type=Path, help="a raw image (default: the first of the four images)")
    parser.add_argument("--measures", nargs="+", choices=measures, default=list(measures))
    arguments = parser.parse_args()
    rows = [["Measure", "Result"]]
    for name in arguments.measures:
        with scratch() as directory:
            rows += measures[name](Pool(directory, "post.schedule=manual"), arguments.image or four_images([])[0])
    print_table(rows)


if __name__ == "__main__":
    main()
