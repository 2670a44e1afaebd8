"""A synthetic guest that never pauses, and knows what each of its blocks must hold."""
import array
import random
import threading
import time
from collections import deque

import nbd  # type: ignore[import]
from harness import BLOCK, Pool
from make_traces import Kind

NOISE = random.Random(0).randbytes(1 << 20)
NOISE_PER_BLOCK = BLOCK // 2 - 8
SNAPSHOTS_KEPT = 2
# A fifth of the disk gets most of the requests.
HOT_SHARE, HOT_REQUESTS = 0.2, 0.7
TRIMS, FLUSHES = 0.02, 0.05
SHARED_CONTENTS = 100_000


def block_of(content: int) -> bytes:
    """Content 0 is zeros. Any other compresses to half."""
    if content == 0:
        return bytes(BLOCK)
    start = content * 7919 % (len(NOISE) - BLOCK)
    return content.to_bytes(8, "little") + NOISE[start:start + NOISE_PER_BLOCK] + bytes(BLOCK // 2)


class Guest:
    def __init__(self, pool: Pool, number: int, kind: Kind, blocks: int, seconds_between_snapshots: float) -> None:
        self.pool, self.number, self.kind = pool, number, kind
        self.name = f"{kind.name}{number}"
        self.random = random.Random(number)
        self.model = array.array("Q", bytes(8 * blocks))
        self.next_content = (number + 1) << 40
        self.snapshots: deque[tuple[str, "array.array[int]"]] = deque()
        self.snapshots_taken = 0
        self.seconds_between_snapshots = seconds_between_snapshots
        self.latencies: list[float] = []
        self.written_blocks = self.verified_blocks = 0
        pool.create(self.name, blocks * BLOCK)
        self.disk = self.connect(self.name)

    def connect(self, name: str) -> "nbd.NBD":
        disk = nbd.NBD()
        disk.connect_uri(self.pool.uri(name))
        return disk

    def run(self, stop: threading.Event) -> None:
        for first in range(0, len(self.model), 256):
            self.write(first, 256)
        snapshot_at = time.monotonic() + self.random.uniform(0, self.seconds_between_snapshots)
        while not stop.is_set():
            self.request()
            if time.monotonic() >= snapshot_at:
                self.rotate_snapshots()
                snapshot_at += self.seconds_between_snapshots
        self.verify_all(self.disk, self.model)
        self.disk.shutdown()

    def request(self) -> None:
        count = min(256, 1 + int(self.random.expovariate(1 / self.kind.mean_run)))
        reach = len(self.model) * (HOT_SHARE if self.random.random() < HOT_REQUESTS else 1)
        first = self.random.randrange(int(reach) - count)
        choice = self.random.random()
        began = time.monotonic()
        if choice < TRIMS:
            self.disk.trim(count * BLOCK, first * BLOCK)
            self.model[first:first + count] = array.array("Q", bytes(8 * count))
        elif choice < TRIMS + FLUSHES:
            self.disk.flush()
        elif self.random.random() < self.kind.writes:
            self.write(first, count)
        else:
            self.verify(self.disk, self.model, first, count)
        self.latencies.append(time.monotonic() - began)

    def choose_contents(self, count: int) -> "array.array[int]":
        if self.random.random() >= self.kind.duplicates:
            self.next_content += count
            return array.array("Q", range(self.next_content - count, self.next_content))
        if self.random.random() < 0.2:
            first = 1 + self.random.randrange(SHARED_CONTENTS)
            return array.array("Q", range(first, first + count))
        source = self.random.randrange(len(self.model) - count + 1)
        return self.model[source:source + count]

    def write(self, first: int, count: int) -> None:
        contents = self.choose_contents(count)
        self.disk.pwrite(b"".join(map(block_of, contents)), first * BLOCK)
        self.model[first:first + count] = contents
        self.written_blocks += count

    def verify(self, disk: "nbd.NBD", model: "array.array[int]", first: int, count: int) -> None:
        if disk.pread(count * BLOCK, first * BLOCK) != b"".join(map(block_of, model[first:first + count])):
            raise RuntimeError(f"{self.name} read wrong data in the {count} blocks from {first}")
        self.verified_blocks += count

    def verify_all(self, disk: "nbd.NBD", model: "array.array[int]") -> None:
        for first in range(0, len(model), 256):
            self.verify(disk, model, first, 256)

    def rotate_snapshots(self) -> None:
        """Takes one. The oldest is read back through a clone, which is written to, and both are deleted."""
        self.snapshots_taken += 1
        self.pool.ctl("volume", "snapshot", self.name, str(self.snapshots_taken))
        self.snapshots.append((f"{self.name}@{self.snapshots_taken}", self.model[:]))
        if len(self.snapshots) <= SNAPSHOTS_KEPT:
            return
        oldest, model = self.snapshots.popleft()
        clone = f"{self.name}-clone"
        self.pool.ctl("volume", "clone", oldest, clone)
        self.pool.ctl("volume", "delete", "--yes", oldest)
        disk = self.connect(clone)
        for block in self.random.sample(range(len(model)), 16):
            model[block] = self.choose_contents(1)[0]
            disk.pwrite(block_of(model[block]), block * BLOCK)
        self.verify_all(disk, model)
        disk.shutdown()
        self.pool.ctl("volume", "delete", "--yes", clone)
