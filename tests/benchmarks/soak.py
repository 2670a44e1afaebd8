#!/usr/bin/python3
"""Runs 32 synthetic guests with no pause, watches whether anything keeps rising, and ends with `check`.

The guests overwrite, trim, flush, snapshot, clone and delete, and verify all that they read. Their kinds and mixes are
those of make_traces.py.
"""
import argparse
import random
import statistics
import subprocess
import threading
import time
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path

from harness import BLOCK, Pool, print_table, scratch
from make_traces import GOOD, GOOD_LOCALITY_SHARE, WEAK
from soak_guest import Guest

GUESTS = 32
SAMPLES = 240
SNAPSHOTS_PER_GUEST = 16
CURVES = ["Directory, MiB", "Dead space, MiB", "Metadata, MiB", "Backlog, MiB", "Memory, MiB", "p99, ms"]


def make_guests(pool: Pool, mix: str, blocks: int, seconds: float) -> list[Guest]:
    good = round(GUESTS * GOOD_LOCALITY_SHARE[mix])
    kinds = random.Random(1).choices(GOOD, [kind.weight for kind in GOOD], k=good) + [WEAK] * (GUESTS - good)
    return [Guest(pool, number, kind, blocks, seconds / SNAPSHOTS_PER_GUEST) for number, kind in enumerate(kinds)]


def take_sample(pool: Pool, daemon: "subprocess.Popen[bytes]", guests: list[Guest]) -> list[float]:
    latencies: list[float] = []
    for guest in guests:
        taken, guest.latencies = guest.latencies, []
        latencies += taken
    latencies.sort()
    figures = pool.figures()
    resident_kib = int(Path(f"/proc/{daemon.pid}/status").read_text().split("VmRSS:")[1].split()[0])
    return [pool.mib_on_disk(), *(figures[key] / 2**20 for key in ("dead_bytes", "metadata_bytes", "backlog_bytes")),
            resident_kib / 1024, 1000 * latencies[len(latencies) * 99 // 100] if latencies else 0]


def draw(samples: list[list[float]], minutes: float, path: Path) -> None:
    import matplotlib.pyplot as plot  # type: ignore[import]

    figure, grid = plot.subplots(3, 2, figsize=(9, 6), sharex=True, layout="constrained")
    for axes, name, values in zip(grid.flat, CURVES, zip(*samples)):
        axes.plot([minutes * (index + 1) / len(values) for index in range(len(values))], values, linewidth=1)
        axes.set_title(name, fontsize=10)
        axes.set_ylim(bottom=0)
    figure.supxlabel("Minutes, with 32 synthetic guests")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument("--mix", choices=GOOD_LOCALITY_SHARE, default="B")
    parser.add_argument("--mib", type=int, default=128, help="the size of each guest's disk")
    parser.add_argument("--chart", type=Path, metavar="FILE")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting for sladed")
    arguments = parser.parse_args()
    seconds = 60 * arguments.minutes

    samples: list[list[float]] = []
    stop = threading.Event()
    with scratch() as directory:
        pool = Pool(directory, *arguments.set)
        with pool.served() as daemon, ThreadPoolExecutor(GUESTS) as threads:
            guests = make_guests(pool, arguments.mix, arguments.mib * 2**20 // BLOCK, seconds)
            running = [threads.submit(guest.run, stop) for guest in guests]
            began = time.monotonic()
            try:
                while len(samples) < SAMPLES:
                    due = began + seconds * (len(samples) + 1) / SAMPLES
                    if wait(running, max(0, due - time.monotonic()), FIRST_EXCEPTION).done:
                        break
                    samples.append(take_sample(pool, daemon, guests))
            finally:
                stop.set()
            for each in running:
                each.result()
        print(pool.ctl("check"))

    if arguments.chart:
        draw(samples, arguments.minutes, arguments.chart)
    quarter = SAMPLES // 4
    rows = [["Curve", "Third quarter", "Last quarter", "Ratio", "Highest"]]
    for name, values in zip(CURVES, zip(*samples)):
        third, last = statistics.mean(values[2 * quarter:3 * quarter]), statistics.mean(values[3 * quarter:])
        rows.append([name, f"{third:,.0f}", f"{last:,.0f}", f"{last / third:.2f}", f"{max(values):,.0f}"])
    print_table(rows)
    written, verified = (sum(each) * BLOCK / 2**30 for each in zip(*((g.written_blocks, g.verified_blocks) for g in guests)))
    print(f"\nThe guests wrote {written:,.0f} GiB and verified {verified:,.0f} GiB.")


if __name__ == "__main__":
    main()
