"""Measures everyday operations on a pool of 1 TiB with 500,000 files, and on one of ten times that.

`large-pool` in `tests/kit` makes the pools. Their disks are sparse files with XFS, which store no data pages.
"""

import argparse
import json
import mmap
import os
import random
import shutil
import signal
import statistics
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from . import host, report, streams
from .host import MIB, run
from .peers import Mubfs, started

PACKAGES = ["xfsprogs"]
TILES_PER_TIB = 1000
DISK_BYTES = 4 << 40
REPEATS = 5
IDLE_SECONDS = 10
PAGE_BYTES = 4096
# The only tile that has contents.
READABLE = "tile-0/folder-0/large-0.mkv"
DAMAGED = "tile-7/folder-0/large-0.mkv"

Figures = dict[str, float]


class LargePool(Mubfs):
    def __init__(self, directory: Path, binary: Path, generator: Path, tiles: int) -> None:
        super().__init__(directory, binary, [])
        self.generator = generator
        self.tiles = tiles
        self.disks = self.backends
        self.mounted: list[Path] = []
        self.backends = [disk / "pool" for disk in self.disks]

    def start(self) -> None:
        for disk in self.disks:
            image = disk.with_suffix(".img")
            disk.mkdir()
            run("truncate", "--size", DISK_BYTES, image)
            run("mkfs.xfs", "-q", "-l", "size=64m", image)
            # Without direct I/O, the host would cache all metadata twice. The device goes with the mount.
            loop = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
            run("mount", loop, disk)
            run("losetup", "--detach", loop)
            self.mounted.append(disk)
        run(self.generator, self.tiles, *self.backends)

    def stop(self) -> None:
        super().stop()
        for disk in self.mounted:
            run("umount", disk)

    def cold_mount_seconds(self) -> float:
        host.drop_caches()
        # The program itself is no part of the pool.
        self.binary.read_bytes()
        return host.timed(self.attach)

    def status(self) -> dict[str, object]:
        status: dict[str, object] = json.loads(run(self.binary, "status", "--json", self.mount, check=False))
        return status

    def wait_for_rest(self) -> None:
        """Returns once the daemon has used next to no processor time for a second."""
        daemon = Path(f"/proc/{self.pid()}")

        def is_resting() -> bool:
            before = streams.ticks(daemon)
            time.sleep(1)
            return streams.ticks(daemon) - before < 5

        host.wait_until(is_resting, "the daemon to rest", host.COMMAND_SECONDS)


def write_and_sync(path: Path, contents: bytes) -> None:
    """Only the first page of `READABLE` may be given contents: any other could land in a stripe that has none."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
    os.write(descriptor, contents)
    os.fsync(descriptor)
    os.close(descriptor)


def milliseconds(action: Callable[..., object], *arguments: object) -> float:
    return 1e3 * host.timed(lambda: action(*arguments))


def short_mount(pool: LargePool, number: int) -> Figures:
    return {
        "clean mount, s": pool.cold_mount_seconds(),
        "one create, ms": milliseconds(write_and_sync, pool.mount / f"tile-{number}/new", b""),
        "one overwrite, ms": milliseconds(write_and_sync, pool.mount / READABLE, os.urandom(PAGE_BYTES)),
        "unmount, s": pool.detach(),
    }


def snapshot_ms(pool: LargePool) -> float:
    command = [pool.binary, "snapshot", "create"]
    return statistics.median(milliseconds(run, *command, number, pool.mount) for number in range(REPEATS))


def idling(pool: LargePool) -> Figures:
    pool.wait_for_rest()
    daemon = Path(f"/proc/{pool.pid()}")
    ticks, disk_bytes = streams.ticks(daemon), sum(sum(host.disk_bytes(disk)) for disk in pool.disks)
    time.sleep(IDLE_SECONDS)
    return {
        "idle, % of one core": (streams.ticks(daemon) - ticks) / IDLE_SECONDS,
        "idle, disk bytes": sum(sum(host.disk_bytes(disk)) for disk in pool.disks) - disk_bytes,
    }


def longest_read_ms(pool: LargePool, work: Callable[[], object]) -> float:
    """The slowest of one reader's direct reads of a page, during `work` and what it leaves to the daemon."""
    is_over, seconds = threading.Event(), [0.0]

    def read() -> None:
        descriptor = os.open(pool.mount / READABLE, os.O_RDONLY | os.O_DIRECT)
        page = mmap.mmap(-1, PAGE_BYTES)
        while not is_over.wait(0.02):
            offset = random.randrange(1000) * PAGE_BYTES
            start = time.monotonic()
            os.preadv(descriptor, [page], offset)
            seconds.append(time.monotonic() - start)
        os.close(descriptor)

    reader = threading.Thread(target=read)
    reader.start()
    try:
        work()
        pool.wait_for_rest()
    finally:
        is_over.set()
        reader.join()
    return max(seconds) * 1e3


def waits(pool: LargePool) -> Figures:
    doomed = [pool.mount / f"tile-{number}" for number in range(10, 60)]
    return {
        "longest read while 25,000 files are deleted, ms": longest_read_ms(
            pool, lambda: run("rm", "-r", *doomed)
        ),
        "longest read during a purge, ms": longest_read_ms(
            pool, lambda: run(pool.binary, "snapshot", "delete", "older", pool.mount)
        ),
    }


def status_seconds(pool: LargePool) -> float:
    with suppress(OSError), (pool.mount / DAMAGED).open("rb") as file:
        file.read(1)
    pool.wait_for_rest()
    if DAMAGED not in str(pool.status()["damaged_files"]):
        raise RuntimeError(f"status does not name {DAMAGED}")
    return statistics.median(host.timed(pool.status) for _ in range(REPEATS))


def crash_seconds(pool: LargePool) -> float:
    for number in range(1000):
        write_and_sync(pool.mount / f"tile-1/before-the-kill-{number}", b"")
    pool.note_memory()
    os.kill(pool.pid(), signal.SIGKILL)
    run(pool.binary, "unmount", pool.mount, check=False)
    return pool.cold_mount_seconds()


def measure(pool: LargePool) -> Figures:
    metadata = sum(file.stat().st_size for file in pool.backends[0].glob("metadata.*"))
    figures = {"metadata, MiB": metadata / MIB, "mount with no index, s": pool.cold_mount_seconds()}
    pool.wait_for_rest()
    pool.detach()
    rounds = [short_mount(pool, number) for number in range(REPEATS)]
    figures |= {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    pool.attach()
    figures |= idling(pool) | {"a snapshot, ms": snapshot_ms(pool)} | waits(pool)
    figures["index, MiB"] = host.allocated_bytes([pool.index]) / MIB
    figures["mount after kill -9, s"] = crash_seconds(pool)
    figures["status with a damaged file, s"] = status_seconds(pool)
    pool.detach()
    shutil.rmtree(pool.index)
    return figures | {"peak memory, MiB": pool.peak_bytes / MIB}


def build_generator() -> Path:
    run("cargo", "build", "--manifest-path", host.ROOT / "tests/kit/Cargo.toml", "--bin", "large-pool")
    return Path(os.environ.get("CARGO_TARGET_DIR", host.ROOT / "target")).resolve() / "debug/large-pool"


def compare(directory: Path, binary: Path, arguments: argparse.Namespace) -> dict[str, Figures]:
    """Measures a pool of each size, and prints the figures side by side."""
    generator, results = arguments.generator or build_generator(), {}
    for tebibytes in arguments.tebibytes:
        pool = LargePool(directory / "large", binary, generator, round(tebibytes * TILES_PER_TIB))
        with started(pool):
            results[f"{tebibytes:g} TiB"] = figures = measure(pool)
        host.say(f"{tebibytes:g} TiB: {json.dumps(figures)}")
    names = next(iter(results.values()))
    rows = [[name, *(report.figure(figures[name]) for figures in results.values())] for name in names]
    print(report.table(["large-pool", *results], rows) + "\n", flush=True)
    return results
