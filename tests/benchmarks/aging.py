#!/usr/bin/python3
"""Shows what overwriting does to a pool's size, speed and metadata."""
import argparse
import os
import threading
import time

import nbd  # type: ignore[import]
from harness import BLOCK, FILL, Pool, fio, guests, print_table, scratch

Rows = list[list[str]]

RANDOM_WRITES = ["--rw=randwrite", "--norandommap", "--bs=4k", "--iodepth=32", "--refill_buffers", "--end_fsync=1"]


def metadata_bytes(pool: Pool) -> int:
    return sum(file.stat().st_size for file in (pool.path / "metadata").iterdir())


def overwrite() -> Rows:
    with scratch() as directory:
        pool = Pool(directory)
        with pool.served():
            uri = pool.create("busy", "1G")
            fio(uri, "--size=1G", *FILL)
            sizes: list[int] = []
            done = threading.Event()

            def watch() -> None:
                while not done.wait(0.2):
                    sizes.append(pool.mib_on_disk())

            watcher = threading.Thread(target=watch)
            watcher.start()
            try:
                speeds = [fio(uri, "--size=1G", *RANDOM_WRITES)["write"]["iops"] for _ in range(10)]
            finally:
                done.set()
                watcher.join()
            amplification = pool.stats()["devices"][0]["written_bytes"] / (11 << 30)
            with guests([uri], "--size=1G", "--rw=randread", "--bs=4k", "--rate_iops=1"):
                time.sleep(60)
                later = pool.mib_on_disk()
            pool.ctl("optimize")
            stored = pool.figures()["stored_blocks"]
        return [["1 GiB overwritten ten times at random: the directory at its largest", f"{max(sizes):,} MiB"],
                ["The last pass ÷ the first", f"{speeds[-1] / speeds[0]:.2f} ({speeds[0]:,.0f}, then {speeds[-1]:,.0f} IOPS)"],
                ["Bytes written to the device for each that the guest wrote", f"{amplification:.2f}"],
                ["The directory a minute later, beside a guest that reads once a second", f"{later:,} MiB"],
                ["Metadata ÷ data, after `optimize`", f"{metadata_bytes(pool) / (stored * BLOCK):.1%}"]]


def survivors() -> Rows:
    with scratch() as directory:
        pool = Pool(directory)
        with pool.served():
            guest = nbd.NBD()
            guest.connect_uri(pool.create("log", "2G"))
            for number in range(256):
                guest.pwrite(os.urandom(BLOCK), (1 << 30) + number * BLOCK)
                guest.pwrite(os.urandom(1023 * BLOCK), 0)
            guest.trim(1023 * BLOCK, 0)
            guest.shutdown()
            pool.ctl("optimize")
            stored = pool.figures()["stored_blocks"]
        return [["Metadata for each block, where one of each container survives", f"{metadata_bytes(pool) / stored:,.0f} bytes"]]


def nearly_full() -> Rows:
    with scratch() as directory:
        pool = Pool(directory, "capacity=320M")
        with pool.served():
            uri = pool.create("full", "256M")
            fio(uri, "--size=256M", *FILL)
            before = pool.stats()["devices"][0]["written_bytes"]
            # fio fails at the first ENOSPC.
            job = fio(uri, "--size=256M", "--io_size=2560M", *RANDOM_WRITES)["write"]
            amplification = (pool.stats()["devices"][0]["written_bytes"] - before) / job["io_bytes"]
    return [["An 80 % full pool of 320 MiB overwritten ten times, with no ENOSPC",
             f"{job['iops']:,.0f} IOPS; {amplification:.2f} bytes written for each"]]


def main() -> None:
    measures = {each.__name__: each for each in (overwrite, survivors, nearly_full)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measures", nargs="+", choices=measures, default=list(measures))
    print_table([["Measure", "Result"], *(row for name in parser.parse_args().measures for row in measures[name]())])


if __name__ == "__main__":
    main()
