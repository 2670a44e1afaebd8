#!/usr/bin/python3
"""Measures what `replicate` sends and how long it takes, between two pools of this host. Every replica is compared."""
import argparse
import contextlib
import json
import os
import subprocess
from pathlib import Path
from typing import Iterator

from exact_count import distinct_blocks
from harness import (BIN, BLOCK, FILL, ROOT, Pool, fio, four_images, print_comparison, print_table, run, running, scratch,
                     seconds_taken, spread, wait_until)

PARTS = ["bytes", "first", "changes"]


@contextlib.contextmanager
def new_pool() -> Iterator[Pool]:
    with scratch() as directory:
        pool = Pool(directory)
        with pool.served():
            yield pool


def replicate(source: Pool, name: str, target: Pool) -> int:
    return int(json.loads(source.ctl("replicate", name, str(target.path), "--json"))["sent_bytes"])


def compare(source: Pool, target: Pool, name: str) -> None:
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", source.uri(name), target.uri(name))


def output_bytes(*command: str | Path) -> int:
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        count = int(subprocess.run(["wc", "-c"], stdin=process.stdout, stdout=subprocess.PIPE, check=True).stdout)
    if process.returncode != 0:
        raise RuntimeError(f"{command[0]} failed")
    return count


def rbd_export_diff_bytes(image: Path) -> int:
    with scratch() as directory, running(ROOT / "tests/ceph/local-ceph", directory / "ceph"):
        wait_until("Ceph is up", (directory / "ceph/ready").exists)
        os.environ["CEPH_CONF"] = str(directory / "ceph/ceph.conf")
        run("rbd", "import", "--no-progress", image, "slade/image")
        run("rbd", "snap", "create", "--no-progress", "slade/image@s")
        return output_bytes("rbd", "export-diff", "--no-progress", "slade/image@s", "-")


def measure_bytes(images: list[Path]) -> None:
    *others, last = images
    known = {digest for digest, _ in distinct_blocks(others)}
    with scratch() as directory, new_pool() as source, new_pool() as target:
        with (directory / "new").open("wb") as new:
            new.writelines(block for digest, block in distinct_blocks([last]) if digest not in known)
        source.copy_in(last)
        for image in others:
            target.copy_in(image)
        data = source.stats()["pool"]["logical_blocks"] * BLOCK
        rows = [("Its data", data), ("Its blocks that the target lacks", (directory / "new").stat().st_size),
                ("Those, as one file under `zstd -3`", output_bytes("zstd", "-3", "-c", directory / "new")),
                ("**`replicate`**", replicate(source, last.stem, target)),
                ("`zstd -3` of the image", output_bytes("zstd", "-3", "-c", last)),
                ("`rbd export-diff`", rbd_export_diff_bytes(last))]
        snapshot = source.stats()["snapshots"][0]["name"]
        source.ctl("volume", "clone", snapshot, "clone")
        source.ctl("import", "again", str(last))
        rows += [("**`replicate`** of a clone of it", replicate(source, "clone", target)),
                 ("**`replicate`** of the same image, imported again", replicate(source, "again", target))]
        for name in (last.stem, "clone", "again"):
            compare(source, target, name)
    print_table([["The fourth image", "MiB", "Of its data"],
                 *([what, f"{count / 2**20:,.3f}" if count < 2**20 else f"{count / 2**20:,.1f}", f"{100 * count / data:.2f} %"]
                   for what, count in rows)])


def pipe_across(source: Pool, name: str, target: Pool) -> None:
    with subprocess.Popen([BIN / "sladectl", "--pool", source.path, "export", name, "-"], stdout=subprocess.PIPE) as export:
        subprocess.run([BIN / "sladectl", "--pool", target.path, "import", name, "-", "--format", "raw"], stdin=export.stdout,
                       stdout=subprocess.DEVNULL, check=True)


def measure_first_copy(images: list[Path], rounds: int) -> None:
    samples: dict[tuple[str, str], list[float]] = {}
    with new_pool() as source:
        source.copy_in(images[-1])
        fio(source.create("random", "2G"), *FILL)
        fio(source.create("half", "2G"), *FILL, "--buffer_compress_percentage=50")
        source.ctl("optimize")
        titles = {images[-1].stem: "The fourth image", "random": "2 GiB of random bytes, synthetic",
                  "half": "2 GiB that compress to half, synthetic"}
        for _ in range(rounds):
            for name, title in titles.items():
                for side, copy in (("`export` piped to `import`", pipe_across), ("`replicate`", replicate)):
                    with new_pool() as target:
                        seconds = seconds_taken(lambda: copy(source, name, target))
                        samples.setdefault((f"{title}, ms", side), []).append(1000 * seconds)
                        compare(source, target, name)
    print_comparison(samples)


def measure_changes(size: str, rounds: int) -> None:
    rows = [[f"10 MiB of {size}iB, synthetic", "Seconds", "MiB sent"]]
    with new_pool() as source, new_pool() as target:
        uri = source.create("large", size)
        fio(uri, *FILL)
        replicate(source, "large", target)
        for title, pattern in (("In pieces of 1 MiB", "--bs=1M"), ("In pieces of 4 KiB", "--bs=4k")):
            seconds: list[float] = []
            sent: list[float] = []
            for _ in range(rounds):
                fio(uri, "--rw=randwrite", pattern, "--io_size=10M", "--refill_buffers")
                seconds.append(seconds_taken(lambda: sent.append(replicate(source, "large", target) / 2**20)))
            rows.append([title, spread(seconds, 2), spread(sent, 1)])
        compare(source, target, "large")
    print_table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", type=Path, help="the last is replicated to a pool that has the others")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--size", default="20G", help="of the volume in which 10 MiB change")
    options = parser.parse_args()
    if "bytes" in options.parts:
        measure_bytes(four_images(options.images))
    if "first" in options.parts:
        measure_first_copy(four_images(options.images), options.rounds)
    if "changes" in options.parts:
        measure_changes(options.size, options.rounds)


if __name__ == "__main__":
    main()
