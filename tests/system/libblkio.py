#!/usr/bin/python3
"""Checks a vhost-user socket with libblkio, which Debian has from version 13 on.

    libblkio.py DIRECTORY-OF-THE-PROGRAMS
"""
import ctypes
import random
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from harness import Pool, run, scratch  # noqa: E402

SIZE = 16 * 2**20
SLOT_BYTES = 2**20
SLOTS = 8
QUEUES = 2


class Region(ctypes.Structure):
    _fields_ = [("address", ctypes.c_void_p), ("length", ctypes.c_size_t), ("iova", ctypes.c_uint64),
                ("file_offset", ctypes.c_int64), ("file", ctypes.c_int), ("flags", ctypes.c_uint32)]


class Completion(ctypes.Structure):
    _fields_ = [("user_data", ctypes.c_void_p), ("message", ctypes.c_char_p), ("result", ctypes.c_int),
                ("reserved", ctypes.c_uint8 * 12)]


class Disk:
    def __init__(self, socket: str) -> None:
        self.library = ctypes.CDLL("libblkio.so.1")
        self.library.blkio_get_error_msg.restype = ctypes.c_char_p
        self.library.blkio_get_queue.restype = ctypes.c_void_p
        self.handle = ctypes.c_void_p()
        self.check(self.library.blkio_create(b"virtio-blk-vhost-user", ctypes.byref(self.handle)))
        self.call("set_str", b"path", socket.encode())
        self.call("connect")
        self.call("set_int", b"num-queues", QUEUES)
        self.call("start")
        self.queues = [ctypes.c_void_p(self.library.blkio_get_queue(self.handle, index)) for index in range(QUEUES)]
        self.region = Region()
        self.call("alloc_mem_region", ctypes.byref(self.region), ctypes.c_size_t(SLOTS * SLOT_BYTES))
        self.call("map_mem_region", ctypes.byref(self.region))

    def check(self, result: int) -> None:
        if result < 0:
            raise OSError(-result, self.library.blkio_get_error_msg().decode())

    def call(self, name: str, *arguments: object) -> None:
        self.check(getattr(self.library, f"blkio_{name}")(self.handle, *arguments))

    def buffer(self, slot: int) -> int:
        return int(self.region.address) + slot * SLOT_BYTES

    def start(self, queue: int, operation: str, *numbers: int) -> None:
        getattr(self.library, f"blkioq_{operation}")(self.queues[queue], *map(ctypes.c_uint64, numbers), None, 0)

    def finish(self, queue: int, count: int) -> None:
        completions = (Completion * count)()
        self.check(self.library.blkioq_do_io(self.queues[queue], completions, count, count, None))
        assert [each.result for each in completions] == [0] * count


def exercise(disk: Disk, model: bytearray, chance: random.Random) -> None:
    """Changes a range in each of several parts of the disk at once, and then reads those parts."""
    queue, part = chance.randrange(QUEUES), SIZE // SLOTS
    for slot in range(SLOTS):
        offset, length = slot * part + 512 * chance.randrange(1024), 512 * chance.randrange(1, 1024)
        data = chance.randbytes(length) if chance.randrange(4) else bytes(length)
        model[offset:offset + length] = data
        ctypes.memmove(disk.buffer(slot), data, length)
        if any(data):
            disk.start(queue, "write", offset, disk.buffer(slot), length)
        else:
            disk.start(queue, "write_zeroes", offset, length)
    disk.finish(queue, SLOTS)
    disk.start(queue, "flush")
    for slot in range(SLOTS):
        disk.start(queue, "read", slot * part, disk.buffer(slot), SLOT_BYTES)
    disk.finish(queue, SLOTS + 1)
    for slot in range(SLOTS):
        assert ctypes.string_at(disk.buffer(slot), SLOT_BYTES) == model[slot * part:slot * part + SLOT_BYTES]


def main() -> None:
    with scratch() as directory:
        pool = Pool(directory, programs=Path(sys.argv[1]))
        with pool.served():
            pool.create("disk", SIZE)
            disk = Disk(pool.ctl("vhost", "start", "disk").strip())
            capacity = ctypes.c_uint64()
            disk.call("get_uint64", b"capacity", ctypes.byref(capacity))
            assert capacity.value == SIZE
            model, chance = bytearray(SIZE), random.Random(1)
            for _ in range(50):
                exercise(disk, model, chance)
            disk.start(0, "discard", 0, SLOT_BYTES)
            disk.finish(0, 1)
            model[:SLOT_BYTES] = bytes(SLOT_BYTES)
            run("nbdcopy", pool.uri("disk"), directory / "copy")
            assert (directory / "copy").read_bytes() == model
    print("libblkio reads and writes a volume correctly.")


if __name__ == "__main__":
    main()
