#!/usr/bin/python3
"""What a host of many VMs meets: cold reads, real images going in, 32 busy volumes, and idleness."""
import argparse
import contextlib
import os
import statistics
import time
from pathlib import Path

from harness import Pool, cpu_seconds, fio, fio_jobs, four_images, peer, print_table, run, scratch, seconds_taken, spread

Rows = list[list[str]]
FILL = ["--size=1G", "--rw=write", "--bs=1M", "--iodepth=8", "--refill_buffers", "--end_fsync=1"]
READS = {"sequential, MiB/s": ["--size=1G", "--rw=read", "--bs=1M", "--iodepth=8"],
         "random, IOPS": ["--size=1G", "--rw=randread", "--bs=4k", "--iodepth=32", "--io_size=400M"]}


def compared(name: str, own: list[float], other_name: str, other: list[float], digits: int = 0) -> list[str]:
    return [name, spread(own, digits), f"{other_name}: {spread(other, digits)}",
            f"{statistics.median(own) / statistics.median(other):.2f}"]


def cold_reads(directory: Path, rounds: int) -> Rows:
    """Each run has a new daemon, and reads no block twice. Unless it is "just started", other data fills its cache first."""
    def speed(target: str | Path, kind: str) -> float:
        result = fio(target, *READS[kind])["read"]
        return float(result["bw"] / 1024 if "MiB" in kind else result["iops"])

    def cold(volume: str, kind: str, fills_cache: bool = True) -> float:
        with pool.served():
            if fills_cache:
                run("nbdcopy", pool.uri("other"), "null:")
            return speed(pool.uri(volume), kind)

    pool = Pool(directory, "memory=3G")
    with pool.served():
        fio(pool.create("plain", "1G"), *FILL)
        fio(pool.create("other", "1536M"), *FILL, "--size=1536M")
        fio(pool.create("compressed", "1G"), *FILL, "--buffer_compress_percentage=60", "--buffer_compress_chunk=512")
        pool.ctl("optimize")
    fio(directory / "bare.img", *FILL)
    rows = []
    with peer(directory, "nbdkit null", "1G") as (null, _):
        for kind in READS:
            runs = [(speed(directory / "bare.img", kind), speed(null, kind), cold("plain", kind), cold("compressed", kind),
                     cold("plain", kind, False)) for _ in range(rounds)]
            bare, nothing, plain, compressed, started = (list(column) for column in zip(*runs))
            limit = ("bare file", bare) if statistics.median(bare) < statistics.median(nothing) else ("nbdkit null", nothing)
            rows += [compared(f"Cold read, {kind}", plain, *limit), compared("The same, compressed", compressed, *limit),
                     compared("The same, uncompressed, just started", started, *limit)]
    return rows


def real_images(directory: Path, rounds: int) -> Rows:
    """Each side starts empty, and keeps all four until its turn ends."""
    def into_nbdkit() -> float:
        with contextlib.ExitStack() as stack:
            uris = [stack.enter_context(peer(directory, "nbdkit file", str(image.stat().st_size)))[0] for image in images]
            seconds = copy_all(uris)
        return seconds

    def copy_all(uris: list[str]) -> float:
        return sum(seconds_taken(lambda: run("nbdcopy", "--flush", image, uri)) for image, uri in zip(images, uris))

    def into_sladed() -> float:
        with scratch() as own:
            pool = Pool(own, "memory=3G")
            with pool.served():
                return copy_all([pool.create(image.stem, image.stat().st_size) for image in images])

    images = four_images([])
    own, other = [], []
    for _ in range(rounds):
        other.append(into_nbdkit())
        os.sync()
        own.append(into_sladed())
        os.sync()
    return [compared("The four images in, seconds", own, "nbdkit file", other, 2)]


def many_volumes(directory: Path, rounds: int) -> Rows:
    """Random 4 KiB requests, a third of them writes, over 1 GiB in all, each volume at a depth of 32."""
    def iops(volumes: list[str]) -> list[float]:
        jobs = fio_jobs("--ioengine=nbd", "--thread", "--rw=randrw", "--rwmixread=67", "--bs=4k", "--iodepth=32",
                        "--refill_buffers", "--time_based", "--runtime=4", f"--size={1024 // len(volumes)}M",
                        *(word for name in volumes for word in (f"--name={name}", f"--uri={pool.uri(name)}")))
        pool.ctl("optimize")
        return [job["read"]["iops"] + job["write"]["iops"] for job in jobs]

    pool = Pool(directory, "memory=3G")
    names = [f"vm{number}" for number in range(32)]
    with pool.served() as daemon:
        fio(pool.create("alone", "1G"), *FILL)
        for name in names:
            fio(pool.create(name, "32M"), *FILL, "--size=32M")
        runs = [(iops(["alone"])[0], iops(names)) for _ in range(rounds)]
        before = cpu_seconds(daemon)
        time.sleep(20)
        idle = (cpu_seconds(daemon) - before) / 20
    return [compared("32 volumes at once, IOPS", [sum(each) for _, each in runs], "one volume", [alone for alone, _ in runs]),
            ["The slowest of them ÷ its fair share", spread([min(each) / statistics.mean(each) for _, each in runs], 2), "", ""],
            ["Idle, % of a core", f"{100 * idle:.2f}", "", ""]]


def main() -> None:
    parts = {part.__name__: part for part in (cold_reads, real_images, many_volumes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    rows = [["Measure", "sladed", "Beside", "Ratio"]]
    for name in arguments.parts:
        with scratch() as directory:
            rows += parts[name](directory, arguments.rounds)
    print_table(rows)


if __name__ == "__main__":
    main()
