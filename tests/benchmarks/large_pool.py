#!/usr/bin/python3
"""Compares random 4 KiB requests over far more synthetic data than memory can describe with those over 1 GiB."""
import argparse
import statistics
from collections import defaultdict
from pathlib import Path

from harness import BIN, FILL, Pool, fio, peak_memory_mib, print_table, scratch, spread

SMALL_GIB = 1
AFTER_SNAPSHOT = "Writes just after a snapshot, IOPS"

Samples = dict[tuple[str, int], list[float]]


def measure_round(pool: Pool, gib: int, seconds: int, samples: Samples) -> None:
    """Each round's writes age the volume for the next."""
    options = [f"--size={gib}G", "--bs=4k", "--iodepth=32", "--norandommap", "--time_based", f"--runtime={seconds}"]
    writes = [*options, "--rw=randwrite", "--refill_buffers", "--end_fsync=1"]
    uri = pool.uri("a")
    with pool.served() as daemon:
        samples["Reads, IOPS", gib].append(fio(uri, *options, "--rw=randread", "--ramp_time=1")["read"]["iops"])
        written = fio(uri, *writes)["write"]
        samples["Writes, IOPS", gib].append(written["iops"])
        samples["Their p99, µs", gib].append(written["clat_ns"]["percentile"]["99.000000"] / 1000)
        pool.ctl("volume", "snapshot", "a", "s")
        samples[AFTER_SNAPSHOT, gib].append(fio(uri, *writes)["write"]["iops"])
        pool.ctl("volume", "delete", "--yes", "a@s")
        samples["Peak RSS, MiB", gib].append(peak_memory_mib(daemon))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=int, default=16)
    parser.add_argument("--memory", default="256M")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=5, help="of each job")
    parser.add_argument("--programs", type=Path, default=BIN, metavar="DIRECTORY", help="those of another build")
    arguments = parser.parse_args()
    samples: Samples = defaultdict(list)
    with scratch() as small, scratch() as large:
        # With a backlog, the larger pool would also have more background work beside it.
        pools = {gib: Pool(directory, f"memory={arguments.memory}", "post.schedule=manual", programs=arguments.programs)
                 for gib, directory in ((SMALL_GIB, small), (arguments.gib, large))}
        for gib, pool in pools.items():
            with pool.served():
                fio(pool.create("a", f"{gib}G"), f"--size={gib}G", *FILL)
        for _ in range(arguments.rounds):
            for gib, pool in pools.items():
                measure_round(pool, gib, arguments.seconds, samples)
        for pool in pools.values():
            pool.ctl("check")

    rows = [["Measure", f"{SMALL_GIB} GiB", f"{arguments.gib} GiB", "Ratio"]]
    for name in dict.fromkeys(name for name, _ in samples):
        few, many = samples[name, SMALL_GIB], samples[name, arguments.gib]
        rows.append([name, spread(few), spread(many), f"{statistics.median(many) / statistics.median(few):.2f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
