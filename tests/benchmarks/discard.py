#!/usr/bin/python3
"""Times the discard of an empty 16 TiB volume, as mkfs sends it, beside nbdkit's null plugin."""
import nbd  # type: ignore[import]

from harness import Pool, print_table, running, scratch, seconds_taken, wait_until

SIZE = 16 << 40
REQUEST = 2 << 30


def discard_seconds(uri: str) -> float:
    connection = nbd.NBD()
    connection.connect_uri(uri)
    return seconds_taken(lambda: [connection.trim(REQUEST, offset) for offset in range(0, SIZE, REQUEST)])


def main() -> None:
    with scratch() as directory:
        pool = Pool(directory)
        socket = directory / "nbdkit.sock"
        with pool.served(), running("nbdkit", "-f", "-U", socket, "null", str(SIZE)):
            wait_until("nbdkit listens", socket.exists)
            peer = discard_seconds(f"nbd+unix:///?socket={socket}")
            own = discard_seconds(pool.create("huge", SIZE))
    print_table([["nbdkit null", "sladed", "Ratio of times"], [f"{peer:.2f} s", f"{own:.2f} s", f"{own / peer:.2f}"]])


if __name__ == "__main__":
    main()
