"""Measures everyday operations on a pool of 1 TiB with 500,000 files, and on one of ten times that.

`large-pool` in `tests/kit` makes the pools. Their disks are sparse files with XFS, which store no data pages.
"""

import argparse
import errno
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
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from . import host, report, streams
from .host import MIB, run
from .peers import Mubfs, started

PACKAGES = ["xfsprogs"]
TILES_PER_TIB = 1000
DISK_BYTES = 4 << 40
SMALL_DISK_BYTES = 512 * MIB
REPEATS = 5
SETTLING_SECONDS = 5
IDLE_SECONDS = 10
PAGE_BYTES = 4096
READ_PAGES = 1000
MERGE_MARGIN_BYTES = 32 * MIB
# The only tile that has contents.
READABLE = "tile-0/folder-0/large-0.mkv"
# A file beside the first backend.
PLAIN = "plain"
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
        self.images = [disk.with_suffix(".img") for disk in self.disks]

    def start(self) -> None:
        self.make_disks(DISK_BYTES)
        run(self.generator, self.tiles, *self.backends)

    def make_disks(self, disk_bytes: int) -> None:
        for disk, image in zip(self.disks, self.images, strict=True):
            disk.mkdir()
            run("truncate", "--size", disk_bytes, image)
            run("mkfs.xfs", "-q", "-l", "size=64m", image)
            # Without direct I/O, the host would cache all metadata twice. The device goes with the mount.
            loop = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
            run("mount", loop, disk)
            run("losetup", "--detach", loop)
            self.mounted.append(disk)
        write_and_sync(self.disks[0] / PLAIN, os.urandom(READ_PAGES * PAGE_BYTES))

    def stop(self) -> None:
        super().stop()
        for disk in self.mounted:
            run("umount", disk)
        for image in self.images:
            image.unlink(missing_ok=True)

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


class FullPool(LargePool):
    """Packing moves data, which the large pools lack. So it is measured on a small pool that has its data."""

    def start(self) -> None:
        self.make_disks(SMALL_DISK_BYTES)
        run(self.binary, "create", *self.backends)
        self.attach()
        (self.mount / READABLE).parent.mkdir(parents=True)
        write_and_sync(self.mount / READABLE, os.urandom(READ_PAGES * PAGE_BYTES))

    def fill(self, directory: str, file_bytes: int) -> list[Path]:
        """Writes files until the pool is full, and returns them."""
        files: list[Path] = []
        (self.mount / directory).mkdir()
        try:
            while True:
                files.append(self.mount / directory / str(len(files)))
                files[-1].write_bytes(bytes([1]) * file_bytes)
        except OSError as error:
            if error.errno != errno.ENOSPC:
                raise
        return files[:-1]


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


def daemon_disk_bytes(pid: int) -> int:
    return host.io_bytes(pid, "read_bytes") + host.io_bytes(pid, "write_bytes")


def processor_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def idling(pool: LargePool) -> Figures:
    pool.wait_for_rest()
    # The fold that follows a mount's first commit is not yet idleness.
    time.sleep(SETTLING_SECONDS)
    pid = pool.pid()
    seconds, disk_bytes = processor_seconds(pid), daemon_disk_bytes(pid)
    time.sleep(IDLE_SECONDS)
    return {
        "idle, % of one core": 100 * (processor_seconds(pid) - seconds) / IDLE_SECONDS,
        "idle, disk bytes": daemon_disk_bytes(pid) - disk_bytes,
        "idle, memory in MiB": host.peak_memory_bytes(pid) / MIB,
    }


def longest_read_ms(pool: LargePool, work: Callable[[], object]) -> tuple[float, float]:
    """The slowest direct read of a page during `work` and what it leaves to the daemon.

    The first figure is of a file in the pool. The second is of a plain file on one of its disks.
    """
    is_over = threading.Event()

    def read(path: Path) -> float:
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
        page, seconds = mmap.mmap(-1, PAGE_BYTES), 0.0
        while not is_over.wait(0.02):
            offset = random.randrange(READ_PAGES) * PAGE_BYTES
            start = time.monotonic()
            os.preadv(descriptor, [page], offset)
            seconds = max(seconds, time.monotonic() - start)
        os.close(descriptor)
        return seconds * 1e3

    with ThreadPoolExecutor() as threads:
        readers = threads.map(read, [pool.mount / READABLE, pool.disks[0] / PLAIN])
        try:
            work()
            pool.wait_for_rest()
        finally:
            is_over.set()
        through_pool, from_disk = readers
    return through_pool, from_disk


def read_figures(during: str, longest_ms: tuple[float, float]) -> Figures:
    names = [f"longest read {during}, ms", f"longest read of the disk itself {during}, ms"]
    return dict(zip(names, longest_ms, strict=True))


def purge(pool: LargePool) -> None:
    run(pool.binary, "snapshot", "delete", "older", pool.mount)


def merge(pool: LargePool) -> None:
    """Has one backend merge all of its metadata, by leaving its disk little more room than that needs."""
    runs, filler = sorted(pool.backends[0].glob("metadata.*")), pool.disks[0] / "filler"
    needed_bytes = sum(file.stat().st_size for file in runs) + MERGE_MARGIN_BYTES
    run("fallocate", "--length", shutil.disk_usage(pool.disks[0]).free - needed_bytes, filler)
    # One deletion is enough, unless the purge has ended with a merge of everything.
    for number in range(60, pool.tiles):
        shutil.rmtree(pool.mount / f"tile-{number}")
        time.sleep(SETTLING_SECONDS)
        pool.wait_for_rest()
        if not runs[0].exists():
            filler.unlink()
            return
    raise RuntimeError("no deletion has led to a merge of all metadata")


def waits(pool: LargePool) -> Figures:
    doomed = [pool.mount / f"tile-{number}" for number in range(10, 60)]
    return (
        read_figures(
            "while 25,000 files are deleted", longest_read_ms(pool, lambda: run("rm", "-r", *doomed))
        )
        | read_figures("during a purge", longest_read_ms(pool, lambda: purge(pool)))
        | read_figures("during a merge", longest_read_ms(pool, lambda: merge(pool)))
    )


def packing_ms(pool: FullPool) -> tuple[float, float]:
    """Leaves every block half empty, so that large files fit only as the small ones are packed together."""
    small = pool.fill("small", 4 * PAGE_BYTES)
    for file in small[::2]:
        file.unlink()
    pool.wait_for_rest()
    large: list[Path] = []
    longest_ms = longest_read_ms(pool, lambda: large.extend(pool.fill("large", MIB)))
    if len(large) * MIB < len(small) * PAGE_BYTES:
        raise RuntimeError(f"packing made room for only {len(large)} MiB")
    return longest_ms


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
    if pool.status()["state"] != "healthy":
        raise RuntimeError(
            "the pool is damaged from the start; see whether the kernel's log has write errors"
        )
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
    # This comes first, since the host stays busy for a while once a large pool has been deleted.
    full = FullPool(directory / "full", binary, generator, 0)
    with started(full):
        packing = read_figures("during packing", packing_ms(full))
    print(f"a full pool: {json.dumps(packing)}\n", flush=True)
    for tebibytes in arguments.tebibytes:
        pool = LargePool(directory / "large", binary, generator, round(tebibytes * TILES_PER_TIB))
        if arguments.second_directory:
            pool.images[3:] = [arguments.second_directory / image.name for image in pool.images[3:]]
        with started(pool):
            results[f"{tebibytes:g} TiB"] = figures = measure(pool)
        host.say(f"{tebibytes:g} TiB: {json.dumps(figures)}")
    names = next(iter(results.values()))
    rows = [[name, *(report.figure(figures[name]) for figures in results.values())] for name in names]
    print(report.table(["large-pool", *results], rows) + "\n", flush=True)
    return results | {"a full pool": packing}
