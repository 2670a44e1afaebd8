#!/usr/bin/python3
"""Races sladed's vhost-user disks against its own NBD, and against qemu-storage-daemon's of a raw and a qcow2 file.

One client on the host runs the same synthetic jobs against each. Each job of qemu-storage-daemon counts with
whichever of its settings was fastest. Last, it measures what idle guests cost.
"""
import argparse
import contextlib
import statistics
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import BIN, Pool, print_table, run, running, scratch, wait_until

PROGRAM = BIN / "disk_benchmark"
MIB = 2**20
FILE_SETTINGS = {"page cache, io_uring": "cache.direct=off,aio=io_uring",
                 "page cache, threads": "cache.direct=off,aio=threads",
                 "direct, io_uring": "cache.direct=on,aio=io_uring"}


@dataclass(frozen=True)
class Job:
    operation: str
    order: str
    request_bytes: int
    depth: int
    duplicate_percent: int = 0

    def run(self, target: str, span: int, seconds: float) -> float:
        words = (self.operation, self.order, self.request_bytes, self.depth, self.duplicate_percent, span, seconds)
        return float(run(PROGRAM, target, *map(str, words)))


FILL = Job("write", "sequential", MIB, 8)
JOBS = {"Random 4 KiB reads, depth 32": Job("read", "random", 4096, 32),
        "Random 4 KiB reads, depth 1": Job("read", "random", 4096, 1),
        "1 MiB reads in order, depth 8": Job("read", "sequential", MIB, 8),
        "Random 4 KiB writes, depth 32": Job("write", "random", 4096, 32),
        "The same, 80 % duplicates": Job("write", "random", 4096, 32, 80),
        "1 MiB writes in order, depth 8": FILL,
        "Those, 80 % duplicates": Job("write", "sequential", MIB, 8, 80),
        "4 KiB writes, each flushed": Job("flushed-write", "random", 4096, 1)}


@contextlib.contextmanager
def slade(protocol: str, span: int) -> Iterator[str]:
    with scratch() as directory:
        pool = Pool(directory)
        with pool.served():
            uri = pool.create("disk", span)
            yield uri if protocol == "NBD" else pool.ctl("vhost", "start", "disk").strip()


@contextlib.contextmanager
def storage_daemon(kind: str, settings: str, span: int) -> Iterator[str]:
    with scratch() as directory:
        image, socket = directory / "image", directory / "socket"
        run("qemu-img", "create", "-q", "-f", kind, image, str(span))
        with running("qemu-storage-daemon", "--object", "iothread,id=io",
                     "--blockdev", f"file,node-name=file,filename={image},{settings}",
                     "--blockdev", f"{kind},node-name=disk,file=file",
                     "--export", f"vhost-user-blk,id=disk,node-name=disk,writable=on,iothread=io,addr.type=unix,addr.path={socket}"):
            wait_until("qemu-storage-daemon listens", socket.exists)
            yield str(socket)


def race(span: int, seconds: float, rounds: int) -> None:
    rates: dict[tuple[str, str, str], list[float]] = defaultdict(list)
    for _ in range(rounds):
        servers = {(protocol, ""): slade(protocol, span) for protocol in ("vhost-user", "NBD")}
        servers |= {(kind, name): storage_daemon(kind, settings, span)
                    for kind in ("raw", "qcow2") for name, settings in FILE_SETTINGS.items()}
        for side, server in servers.items():
            with server as target:
                FILL.run(target, span, 0)
                for name, job in JOBS.items():
                    rates[(name, *side)].append(job.run(target, span, seconds))

    rows = [["Synthetic job", "Requests a second", "÷ NBD", "÷ raw", "÷ qcow2", "÷ raw, direct", "Fastest for raw"]]
    for name in JOBS:
        medians = {key[1:]: statistics.median(samples) for key, samples in rates.items() if key[0] == name}
        ours = medians["vhost-user", ""]
        raw, qcow2 = (max((medians[kind, each], each) for each in FILE_SETTINGS) for kind in ("raw", "qcow2"))
        peers = (medians["NBD", ""], raw[0], qcow2[0], medians["raw", "direct, io_uring"])
        rows.append([name, f"{ours:,.0f}", *(f"{ours / peer:.2f}" for peer in peers), raw[1]])
    print_table(rows)


def idle_cost(guests: int, seconds: float) -> None:
    """The guests are QEMUs whose firmware has started each disk's queue, and has found nothing to boot."""
    with scratch() as directory, contextlib.ExitStack() as stack:
        pool = Pool(directory)
        daemon = stack.enter_context(pool.served())

        def milliseconds() -> float:
            def used() -> int:
                return sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{daemon.pid}/task").glob("*/schedstat"))
            time.sleep(5)
            before = used()
            time.sleep(seconds)
            return (used() - before) / 1e6 / seconds

        names = [f"vm{number}" for number in range(guests)]
        for name in names:
            pool.create(name, "1G")
        alone = milliseconds()
        for name in names:
            stack.enter_context(running(
                "qemu-system-x86_64", "-nodefaults", "-display", "none", "-m", "64M", "-machine", "memory-backend=ram",
                "-object", "memory-backend-memfd,id=ram,size=64M,share=on", "-device", "vhost-user-blk-pci,chardev=disk",
                "-chardev", f"socket,id=disk,path={pool.ctl('vhost', 'start', name).strip()}"))
        wait_until("all are connected", lambda: all(volume["connections"] for volume in pool.stats()["volumes"]))
        print(f"\nIdle, sladed takes {alone:.2f} ms of CPU a second alone, and {milliseconds():.2f} ms with {guests} guests.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=256, help="the size of each disk; the default fits in every cache")
    parser.add_argument("--seconds", type=float, default=2, help="of each job")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    run("cmake", "--build", BIN.parent, "--target", PROGRAM.name)
    race(arguments.mib * MIB, arguments.seconds, arguments.rounds)
    idle_cost(8, 10)


if __name__ == "__main__":
    main()
