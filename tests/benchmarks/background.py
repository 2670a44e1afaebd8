#!/usr/bin/python3
"""Shows how fast a backlog drains beside guests, what that costs them, and what a second worker gains."""
import argparse
import contextlib
import statistics
import time
from collections import defaultdict
from typing import Iterator

from harness import FILL, Pool, fio, guests, print_table, scratch, seconds_taken, spread

Samples = dict[str, list[float]]

READS = ["--size=64M", "--bs=4k", "--rw=randread"]
LOADS = {
    "One guest reads once a second": (1, [*READS, "--rate_iops=1"]),
    "32 guests make 20 requests a second each": (32, ["--size=64M", "--bs=4k", "--rw=randrw", "--rwmixwrite=30",
                                                      "--refill_buffers", "--fsync=4", "--rate_iops=14,6"]),
    "One guest always has a read in flight": (1, READS),
}
SOURCES: dict[str, list[str]] = {"From the read cache": [], "From the device": ["read.cache=0"]}
# The open containers of guests that write are always part of the backlog.
DRAINED_SHARE = 0.05
P99_TURNS = 5


@contextlib.contextmanager
def with_backlog(mib: int, guest_count: int, *settings: str) -> Iterator[tuple[Pool, list[str]]]:
    """A stopped pool that has a backlog of half-compressible data, and the guests' URIs."""
    with scratch() as directory:
        maker = Pool(directory, "post.schedule=manual")
        with maker.served():
            uris = [maker.create(f"guest{number}", "64M") for number in range(guest_count)]
            if uris:
                fio(uris[0], "--size=64M", *FILL)
            maker.ctl("optimize")
            fio(maker.create("bulk", f"{mib}M"), f"--size={mib}M", "--buffer_compress_percentage=50", *FILL)
        yield Pool(directory, *settings), uris


def optimize_speed(mib: int, *settings: str) -> float:
    with with_backlog(mib, 0, "post.schedule=manual", *settings) as (pool, _), pool.served():
        return mib / seconds_taken(lambda: pool.ctl("optimize"))


def watch_draining(pool: Pool) -> tuple[float, float]:
    """Gives MiB/s, and the time left that was promised a quarter of the way through ÷ the time that it then took."""
    began, first = time.monotonic(), pool.figures()["backlog_bytes"]
    promise = None
    while (figures := pool.figures())["backlog_bytes"] > first * DRAINED_SHARE:
        if promise is None and figures["backlog_bytes"] < first * 0.75:
            promise = time.monotonic(), (figures["backlog_bytes"] - first * DRAINED_SHARE) / figures["background_bytes_per_second"]
        time.sleep(0.1)
    ended = time.monotonic()
    if promise is None:
        raise RuntimeError("the backlog went too quickly to be measured: raise --mib")
    return (first - figures["backlog_bytes"]) / 2**20 / (ended - began), promise[1] / (ended - promise[0])


def p99_microseconds(pool: Pool, uri: str) -> float:
    with pool.served():
        fio(uri, "--size=64M", "--rw=read", "--bs=1M")
        job = fio(uri, *READS, "--time_based", "--runtime=2", "--ramp_time=1")
        if pool.figures()["backlog_bytes"] == 0:
            raise RuntimeError("the backlog did not last through the measurement: raise --mib")
    return float(job["read"]["clat_ns"]["percentile"]["99.000000"] / 1000)


def measure_round(mib: int, samples: Samples) -> None:
    samples["one worker"].append(optimize_speed(mib, "post.workers=1"))
    samples["optimize"].append(optimize_speed(mib))
    for name, (count, options) in LOADS.items():
        with with_backlog(mib, count) as (pool, uris), pool.served(), guests(uris, *options):
            # The budget follows the guests within a second.
            time.sleep(0.7)
            speed, promise = watch_draining(pool)
        samples[name].append(speed)
        samples[f"promise {name}"].append(promise)
    for name, settings in SOURCES.items():
        with with_backlog(mib, 1, *settings) as (pool, uris):
            resting = Pool(pool.path.parent, *settings, "post.schedule=manual")
            # A device's own p99 drifts by half within a minute, so the two take turns.
            for _ in range(P99_TURNS):
                samples[f"{name} alone"].append(p99_microseconds(resting, uris[0]))
                samples[f"{name} beside"].append(p99_microseconds(pool, uris[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--mib", type=int, default=3072, help="the size of the backlog")
    arguments = parser.parse_args()
    samples: Samples = defaultdict(list)
    for _ in range(arguments.rounds):
        measure_round(arguments.mib, samples)

    def ratio(one: str, other: str) -> str:
        return f"{statistics.median(samples[one]) / statistics.median(samples[other]):.2f}"

    print_table([["The backlog drains", "MiB/s", "÷ `optimize`", "Time left: shown ÷ true"],
                 ["In `optimize`", spread(samples["optimize"]), "", ""],
                 ["In `optimize`, with one worker", spread(samples["one worker"]), ratio("one worker", "optimize"), ""],
                 *([name, spread(samples[name]), ratio(name, "optimize"), spread(samples[f"promise {name}"], 2)]
                   for name in LOADS)])
    print()
    print_table([["The busy guest's p99, µs", "No backlog", "Beside a backlog", "Ratio"],
                 *([name, spread(samples[f"{name} alone"]), spread(samples[f"{name} beside"]), ratio(f"{name} beside", f"{name} alone")]
                   for name in SOURCES)])


if __name__ == "__main__":
    main()
