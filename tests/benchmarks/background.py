#!/usr/bin/python3
"""Shows what background work costs a busy guest, and what overwriting a nearly full pool costs the devices."""
import argparse
import statistics
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import Pool, fio, print_table, scratch

FILL = ["--rw=write", "--bs=1M", "--iodepth=8", "--refill_buffers", "--end_fsync=1"]


def p99_microseconds(uri: str) -> float:
    """The guest reads 4 KiB at random, one at a time, so it adds no backlog of its own."""
    job = fio(uri, "--size=256M", "--rw=randread", "--bs=4k", "--time_based", "--runtime=5")
    return float(job["read"]["clat_ns"]["percentile"]["99.000000"] / 1000)


def latencies(directory: Path, rounds: int) -> dict[str, list[float]]:
    pool = Pool(directory)
    samples: dict[str, list[float]] = {"No backlog": [], "A backlog waiting": [], "Another volume trims 1 GiB": []}
    with pool.served(), ThreadPoolExecutor() as beside:
        guest, other = pool.create("guest", "256M"), pool.create("other", "1G")
        fio(guest, "--size=256M", *FILL)
        for _ in range(rounds):
            pool.ctl("optimize")
            samples["No backlog"].append(p99_microseconds(guest))
            fio(other, "--size=1G", "--buffer_compress_percentage=50", *FILL)
            # That pushed some of the guest's blocks out of the read cache, which is no cost of background work.
            fio(guest, "--size=256M", "--rw=read", "--bs=1M")
            samples["A backlog waiting"].append(p99_microseconds(guest))
            if pool.stats()["pool"]["backlog_blocks"] == 0:
                raise RuntimeError("the backlog did not last through the measurement")
            trimming = beside.submit(fio, other, "--size=1G", "--rw=trim", "--bs=64M", "--startdelay=1")
            samples["Another volume trims 1 GiB"].append(p99_microseconds(guest))
            trimming.result()
    return samples


def overwrite(directory: Path) -> str:
    pool = Pool(directory, "capacity=320M")
    with pool.served():
        uri = pool.create("full", "256M")
        fio(uri, "--size=256M", *FILL)
        before = pool.stats()["devices"][0]["written_bytes"]
        # fio fails at the first ENOSPC.
        job = fio(uri, "--size=256M", "--io_size=2560M", "--rw=randwrite", "--norandommap", "--bs=4k", "--iodepth=32",
                  "--refill_buffers", "--end_fsync=1")["write"]
        amplification = (pool.stats()["devices"][0]["written_bytes"] - before) / job["io_bytes"]
    return (f"An 80 % full pool was overwritten {job['io_bytes'] / 2**28:.0f} times at random with no ENOSPC, at "
            f"{job['iops']:,.0f} IOPS and a write amplification of {amplification:.2f}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    with scratch() as directory:
        samples = latencies(directory, parser.parse_args().rounds)
    base = statistics.median(samples["No backlog"])
    print_table([["Condition", "p99 of 4 KiB reads", "Ratio"],
                 *([name, f"{statistics.median(each):.0f} µs ({min(each):.0f} to {max(each):.0f})",
                    f"{statistics.median(each) / base:.2f}"] for name, each in samples.items())])
    with scratch() as directory:
        print("\n" + overwrite(directory))


if __name__ == "__main__":
    main()
