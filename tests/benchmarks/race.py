#!/usr/bin/python3
"""Runs the same fio jobs against sladed and nbdkit's file plugin, in turn, and compares their medians.

Every write job ends with a flush, inside the timing, and writes contents that no earlier job wrote.
Reads are of unique, incompressible data. Compare the columns of one run, never figures of two runs.
"""
import argparse
import statistics
from typing import NamedTuple

from harness import Pool, fio, print_table, run, running, scratch, wait_until

SIZE = "1G"
FRESH = ["--refill_buffers", "--end_fsync=1"]
SEQUENTIAL = ["--bs=1M", "--iodepth=8"]
SMALL = ["--bs=4k", "--time_based", "--runtime=3"]


class Job(NamedTuple):
    unit: str
    options: list[str]


JOBS = {
    "write-dup80": Job("MiB/s", ["--rw=write", *SEQUENTIAL, *FRESH, "--dedupe_percentage=80"]),
    "write-unique": Job("MiB/s", ["--rw=write", *SEQUENTIAL, *FRESH]),
    "read-seq": Job("MiB/s", ["--rw=read", *SEQUENTIAL]),
    "read-4k": Job("IOPS", ["--rw=randread", *SMALL, "--iodepth=32"]),
    "read-4k-qd1": Job("IOPS", ["--rw=randread", *SMALL, "--iodepth=1"]),
    "write-4k": Job("IOPS", ["--rw=randwrite", *SMALL, "--iodepth=32", *FRESH]),
    "write-4k-sync": Job("IOPS", ["--rw=randwrite", *SMALL, "--iodepth=1", "--fsync=1", *FRESH]),
}


def measure(uri: str, name: str) -> float:
    result = fio(uri, f"--size={SIZE}", *JOBS[name].options)["read" if name.startswith("read") else "write"]
    return float(result["bw"] / 1024 if JOBS[name].unit == "MiB/s" else result["iops"])


def one_round(uri: str, jobs: list[str]) -> dict[str, float]:
    results = {}
    is_filled = False
    for name in jobs:
        if name.startswith("read") and not is_filled:
            measure(uri, "write-unique")
        results[name] = measure(uri, name)
        is_filled = name == "write-unique" or name.startswith("read")
    return results


def summary(samples: list[float]) -> str:
    return f"{statistics.median(samples):,.0f} ({min(samples):,.0f} to {max(samples):,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for sladed")
    arguments = parser.parse_args()

    with scratch() as directory:
        pool = Pool(directory, *arguments.set)
        socket = directory / "nbdkit.sock"
        run("truncate", "-s", SIZE, directory / "plain.img")
        with pool.served(), running("nbdkit", "-f", "-U", socket, "file", directory / "plain.img"):
            wait_until("nbdkit listens", socket.exists)
            uris = [f"nbd+unix:///?socket={socket}", pool.create("race", SIZE)]
            rounds = [[one_round(uri, arguments.jobs) for uri in uris] for _ in range(arguments.rounds)]

    rows = [["Job", "Unit", "nbdkit file", "sladed", "Ratio"]]
    for name in arguments.jobs:
        peer, own = ([each[server][name] for each in rounds] for server in range(2))
        ratio = statistics.median(own) / statistics.median(peer)
        rows.append([name, JOBS[name].unit, summary(peer), summary(own), f"{ratio:.2f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
