#!/usr/bin/python3
"""Writes the four images to SLADE on Ceph and to plain RBD, on one local cluster, and times a take-over."""
import argparse
import os
import shutil
import statistics
import time
from pathlib import Path

from harness import BIN, ROOT, Pool, fio, four_images, print_table, run, running, scratch, seconds_taken, spread, wait_until


def empty(namespace: str) -> None:
    names = run("rados", "-p", "slade", "-N", namespace, "ls").split()
    if names:
        run("rados", "-p", "slade", "-N", namespace, "rm", *names)


def osd_mib(cluster: Path) -> float:
    """What the OSD has allocated for data, by its own count."""
    counters = run("ceph", "--admin-daemon", cluster / "osd.sock", "perf", "dump", "bluestore", "bluestore_allocated")
    return int(counters.split(":")[-1].strip(" \n}")) / 2**20


def convert(image: Path, target: str) -> None:
    run("qemu-img", "convert", "-n", "-W", "--target-is-zero", "-t", "writeback", "-f", "raw", "-O", "raw", image, target)


def rbd_round(images: list[Path], cluster: Path) -> tuple[float, float]:
    before = osd_mib(cluster)
    for image in images:
        run("rbd", "create", "--size", f"{image.stat().st_size}B", f"slade/{image.stem}")
    seconds = sum(seconds_taken(lambda: convert(image, f"rbd:slade/{image.stem}:conf={cluster}/ceph.conf")) for image in images)
    stored = osd_mib(cluster) - before
    for image in images:
        run("rbd", "rm", "--no-progress", f"slade/{image.stem}")
    return seconds, stored


def slade_round(images: list[Path], cluster: Path) -> tuple[float, float, float, float, float]:
    before = osd_mib(cluster)
    settings = [f"ceph.conf={cluster}/ceph.conf", "ceph.pool=slade", "ceph.namespace=benchmark"]
    with scratch() as directory:
        pool = Pool(directory, *settings)
        with pool.served() as daemon:
            uris = [pool.create(image.stem, image.stat().st_size) for image in images]
            seconds = sum(seconds_taken(lambda: convert(image, uri)) for image, uri in zip(images, uris))
            optimizing = seconds_taken(lambda: pool.ctl("optimize"))
            stored = osd_mib(cluster) - before
            stats = pool.stats()["pool"]
            daemon.kill()
        shutil.rmtree(pool.path)
        start = time.monotonic()
        with pool.served("--take-over"):
            taking_over = time.monotonic() - start
            for image, uri in zip(images, uris):
                run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, uri)
        pool.ctl("check")
    empty("benchmark")
    return seconds, stored, optimizing, taking_over, stats["metadata_bytes"] / stats["stored_blocks"]


def restore_costs(cluster: Path, rounds: int) -> list[list[str]]:
    """The metadata of a million synthetic unique blocks, and how fast a take-over brings it back."""
    with scratch() as directory:
        pool = Pool(directory, f"ceph.conf={cluster}/ceph.conf", "ceph.pool=slade", "ceph.namespace=sizing")
        with pool.served():
            uri = pool.create("unique", "4G")
            for gib in range(4):
                fio(uri, f"--offset={gib}G", "--size=1G", "--rw=write", "--bs=1M", "--iodepth=8", "--refill_buffers",
                    "--buffer_compress_percentage=80", "--buffer_compress_chunk=4k")
                pool.ctl("optimize")
            stats = pool.stats()["pool"]
        speeds = []
        for _ in range(rounds):
            shutil.rmtree(pool.path)
            with running(BIN / "sladed", "--pool", pool.path, *pool.settings, "--take-over"):
                wait_until("the download has begun", lambda: any(pool.path.glob("metadata*")))
                speeds.append(stats["metadata_bytes"] / 2**20 / seconds_taken(
                    lambda: wait_until("it has ended", (pool.path / "metadata").exists)))
    return [["4 GiB, unique: bytes of metadata for each block", "", f"{stats['metadata_bytes'] / stats['stored_blocks']:.0f}", ""],
            ["4 GiB, unique: MiB/s at which its metadata is restored", "", spread(speeds), ""]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("images", nargs="*", type=Path)
    arguments = parser.parse_args()
    images = four_images(arguments.images)
    with scratch() as cluster, running(ROOT / "tests" / "ceph" / "local-ceph", cluster):
        wait_until("Ceph is up", (cluster / "ready").exists)
        os.environ["CEPH_CONF"] = str(cluster / "ceph.conf")
        rounds = [(rbd_round(images, cluster), slade_round(images, cluster)) for _ in range(arguments.rounds)]
        costs = restore_costs(cluster, arguments.rounds)
    peer, own = ([list(column) for column in zip(*side)] for side in zip(*rounds))
    rows = [["Measure", "RBD", "SLADE", "Ratio"]]
    for index, (name, digits) in enumerate([("Seconds to write and flush", 1), ("MiB allocated by the OSD", 0)]):
        ratio = statistics.median(own[index]) / statistics.median(peer[index])
        rows.append([name, spread(peer[index], digits), spread(own[index], digits), f"{ratio:.2f}"])
    for name, samples in zip(["Seconds for `optimize`", "Seconds to take over", "Bytes of metadata for each stored block"], own[2:]):
        rows.append([name, "", spread(samples, 1), ""])
    print_table(rows + costs)


if __name__ == "__main__":
    main()
