"""How long 4 KiB random reads take on the modelled disks, while the pool does something else."""

import math
import mmap
import os
import random
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from . import host
from .jobs import FILE_BYTES, Sample
from .modelled import SLOWDOWN, OnHardDisks

FILE = "fio.dat"
READ_BYTES = 4096
# Background work counts as finished once no file has been written for this long.
QUIET_SECONDS = 2 * SLOWDOWN

# When a read began, and when it ended.
Read = tuple[float, float]


@contextmanager
def reading(peer: OnHardDisks) -> Iterator[list[Read]]:
    """Makes one direct read after another, and adds each to the list."""
    reads: list[Read] = []
    done = threading.Event()

    def read(descriptor: int) -> None:
        aligned = mmap.mmap(-1, READ_BYTES)
        while not done.is_set():
            start = time.monotonic()
            os.preadv(descriptor, [aligned], random.randrange(0, FILE_BYTES, READ_BYTES))
            reads.append((start, time.monotonic()))

    descriptor = os.open(peer.mount / FILE, os.O_RDONLY | os.O_DIRECT)
    with open(descriptor, "rb"), ThreadPoolExecutor() as threads:
        reader = threads.submit(read, descriptor)
        try:
            yield reads
        finally:
            done.set()
        reader.result()


def summarise(reads: list[Read], start: float, end: float) -> Sample:
    """The figures of the reads that were under way between `start` and `end`."""
    times = sorted(1000 * (last - first) / SLOWDOWN for first, last in reads if last > start and first < end)
    return {
        "p99, ms": times[math.ceil(0.99 * len(times)) - 1],
        "median, ms": times[len(times) // 2],
        "worst, ms": times[-1],
        "samples": len(times),
        "s": (end - start) / SLOWDOWN,
    }


def of_reads(peer: OnHardDisks, action: Callable[[], object]) -> Sample:
    with reading(peer) as reads:
        start = time.monotonic()
        action()
        end = time.monotonic()
    return summarise(reads, start, end)


def last_change(peer: OnHardDisks) -> int:
    """When a file of a backend was last written."""
    times = [0]
    for backend in peer.backends:
        for path in backend.iterdir():
            with suppress(FileNotFoundError):
                times.append(path.stat().st_mtime_ns)
    return max(times)


def of_reads_beside_writes(peer: OnHardDisks) -> Sample:
    """Takes the reads from when the pool begins to write unasked, until it has finished."""
    seen = last_change(peer)
    with reading(peer) as reads:
        host.wait_until(lambda: last_change(peer) != seen, "the pool to write")
        start = end = time.monotonic()
        while time.monotonic() < end + QUIET_SECONDS:
            time.sleep(0.1)
            if seen != (seen := last_change(peer)):
                end = time.monotonic()
    return summarise(reads, start, end)
