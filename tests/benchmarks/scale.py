#!/usr/bin/python3
"""Writes and indexes far more unique data than memory holds, kills the daemon, and deletes the volume."""
import argparse
import contextlib
import statistics

from harness import Pool, fio, peak_memory_mib, print_table, scratch, seconds_taken

MEMORY_MIB = 256


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=int, default=20)
    size = parser.parse_args().gib
    with scratch() as directory, contextlib.ExitStack() as stack:
        pool = Pool(directory, f"memory={MEMORY_MIB}M")
        daemon = stack.enter_context(pool.served())
        uri = pool.create("large", f"{size}G")
        writing, indexing = [], []
        for gib in range(size):
            job = fio(uri, f"--offset={gib}G", "--size=1G", "--rw=write", "--bs=1M", "--iodepth=8", "--refill_buffers",
                      "--end_fsync=1")
            writing.append(job["write"]["bw"] / 1024)
            indexing.append(1024 / seconds_taken(lambda: pool.ctl("optimize")))
        rows = [["Measure", "Result"], ["Peak RSS", f"{peak_memory_mib(daemon):.0f} MiB of {MEMORY_MIB}"]]
        for verb, speeds in (("Writing", writing), ("Indexing", indexing)):
            rows.append([f"{verb}: last GiB ÷ first", f"{speeds[-1] / speeds[0]:.2f}; {speeds[0]:.0f}, then "
                         f"{speeds[-1]:.0f} MiB/s; median {statistics.median(speeds):.0f}"])

        daemon.kill()
        rows.append(["Serving again after `kill -9`", f"{seconds_taken(lambda: stack.enter_context(pool.served())):.2f} s"])
        stack.close()
        with pool.served() as daemon:
            rows.append(["`volume delete` returns", f"{seconds_taken(lambda: pool.ctl('--yes', 'volume', 'delete', 'large')):.2f} s"])
            daemon.kill()
        with pool.served() as daemon:
            seconds = seconds_taken(lambda: pool.ctl("optimize"))
            rows.append(["The deletion, resumed after `kill -9`",
                         f"{seconds:.0f} s; peak RSS {peak_memory_mib(daemon):.0f} MiB; {pool.mib_on_disk()} MiB left"])
    print_table(rows)


if __name__ == "__main__":
    main()
