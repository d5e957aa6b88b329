"""Counts what scattered overwrites cost six disks, by the disks' own counters."""

import json
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import host, report
from .host import MIB, run
from .jobs import Sample
from .peers import BACKENDS, Btrfs, Mubfs, Peer, started

GIB = 1 << 30
FILE_BYTES = 8 * GIB
# Of a larger disk only this much is allocated beforehand, and btrfs is not run on one.
SMALL_DISK_BYTES = 3 * GIB
# The daemon sweeps all deferred parity after so long without a commit.
IDLE_SECONDS = 60
MKFS_EXT4 = "mkfs.ext4 -q -m0 -T largefile4 -E lazy_itable_init=0,lazy_journal_init=0,nodiscard"


@dataclass(frozen=True)
class Case:
    disk_bytes: int
    overwrites: int
    # Whether the cost includes the sweep of all that is deferred when the overwrites end.
    counts_last_sweep: bool
    fio_options: str = ""


CASES = {
    "few": Case(16 * GIB, 5_000, False),
    "many": Case(SMALL_DISK_BYTES, 300_000, True),
    "skewed": Case(SMALL_DISK_BYTES, 300_000, True, "--random_distribution=zipf:1.1"),
}
# Reads and rebuilds, with the parity runs at their budget and without them.
BACKLOG = "backlog"


class MubfsOnDisks(Mubfs):
    """Each backend has an ext4 of its own, on a loop device with direct I/O."""

    def __init__(self, directory: Path, binary: Path, disk_bytes: int) -> None:
        super().__init__(directory, binary, [])
        self.disk_bytes = disk_bytes
        self.backends = [directory / f"disk{index}/pool" for index in range(BACKENDS)]
        self.loops: dict[int, str] = {}
        self.stack = ExitStack()

    def start(self) -> None:
        for index, backend in enumerate(self.backends):
            image = backend.parent.with_suffix(".img")
            run("fallocate", "--length", min(self.disk_bytes, SMALL_DISK_BYTES), image)
            run("truncate", "--size", self.disk_bytes, image)
            self.loops[index] = run("losetup", "--find", "--show", "--direct-io=on", image).strip()
            self.stack.callback(run, "losetup", "--detach", self.loops[index])
            run(*MKFS_EXT4.split(), self.loops[index])
            run("mount", "--mkdir", self.loops[index], backend.parent)
            self.stack.callback(run, "umount", "--lazy", backend.parent)
        super().start()

    def stop(self) -> None:
        super().stop()
        self.stack.close()

    def report(self, command: str) -> dict[str, Any]:
        answer: dict[str, Any] = json.loads(run(self.binary, command, "--json", self.mount, check=False))
        return answer

    def deferred_bytes(self) -> int:
        runs = [path for backend in self.backends for path in backend.glob("parity.*")]
        return host.allocated_bytes(runs) if runs else 0

    def await_sweep(self) -> float:
        """Returns the seconds that the daemon idled first."""
        time.sleep(IDLE_SECONDS)

        def is_swept() -> bool:
            return not any(any(backend.glob("parity.*")) for backend in self.backends)

        host.wait_until(is_swept, "the sweep", host.COMMAND_SECONDS)
        return IDLE_SECONDS


def counters(peer: MubfsOnDisks | Btrfs) -> list[int]:
    """The requests and sectors read, and then those written."""
    rows = [Path(f"/sys/block/{Path(loop).name}/stat").read_text().split() for loop in peer.loops.values()]
    return [sum(int(row[field]) for row in rows) for field in (0, 2, 4, 6)]


@contextmanager
def filled(peer: Peer) -> Iterator[None]:
    with started(peer):
        host.fio(peer.mount / "file", f"--size={FILE_BYTES} --rw=write --bs=1m --end_fsync=1")
        peer.settle()
        host.drop_caches()
        yield


def overwrite(peer: Peer, count: int, options: str = "") -> None:
    load = f"--size={FILE_BYTES} --rw=randwrite --bs=4k --number_ios={count} --end_fsync=1"
    host.fio(peer.mount / "file", f"{load} {options}")


def measure_cost(peer: MubfsOnDisks | Btrfs, case: Case) -> Sample:
    sample: Sample = {}
    with filled(peer):
        before, start = counters(peer), time.monotonic()
        overwrite(peer, case.overwrites, case.fio_options)
        if isinstance(peer, MubfsOnDisks):
            if case.counts_last_sweep:
                start += peer.await_sweep()
            shipped_bytes = peer.report("stats")["update"]["shipped_bytes"]
            peer.detach()
            sample = {"shipped per byte": shipped_bytes / 4096 / case.overwrites}
            sample["peak MiB"] = peer.peak_bytes / MIB
        else:
            run("umount", peer.mount)
        seconds = time.monotonic() - start
        used = [(new - old) / case.overwrites for old, new in zip(before, counters(peer), strict=True)]
    return {
        "requests each": used[0] + used[2],
        "read per byte": used[1] / 8,
        "written per byte": used[3] / 8,
        "a second": case.overwrites / seconds,
    } | sample


def measure_repair(peer: MubfsOnDisks) -> Sample:
    """Loses the first backend, reads without it, and rebuilds it."""
    peer.detach()
    deferred_bytes = peer.deferred_bytes()
    shutil.rmtree(peer.backends[0])
    host.drop_caches()
    peer.attach()
    read = host.fio(peer.mount / "file", f"--size={FILE_BYTES} --rw=read --bs=1m --runtime=10")["read"]
    host.drop_caches()
    traffic: dict[str, Any] = {}
    seconds = host.timed(lambda: traffic.update(peer.report("rebuild")))
    peer.note_memory()
    return {
        "deferred MiB": deferred_bytes / MIB,
        "degraded read MiB/s": read["bw_bytes"] / MIB,
        "rebuild MiB/s": traffic["rebuilt_bytes"] / MIB / seconds,
        "downloaded per byte": traffic["downloaded_bytes"] / traffic["rebuilt_bytes"],
        "peak MiB": peer.peak_bytes / MIB,
    }


def measure_backlog(peer: MubfsOnDisks) -> dict[str, Sample]:
    with filled(peer):
        peer.await_sweep()
        samples = {"no runs": measure_repair(peer)}
        overwrite(peer, 2 * CASES["many"].overwrites)
        return samples | {"runs at their budget": measure_repair(peer)}


def measure(names: list[str], peers: list[str], work: Path, binary: Path) -> report.Samples:
    makers: dict[str, Callable[[int], MubfsOnDisks | Btrfs]] = {
        "mubfs": lambda disk_bytes: MubfsOnDisks(work / "mubfs", binary, disk_bytes),
        "btrfs": lambda disk_bytes: Btrfs(work / "btrfs", disk_bytes),
    }
    results = {}
    for name in names:
        if name == BACKLOG:
            results[name] = measure_backlog(MubfsOnDisks(work / "mubfs", binary, SMALL_DISK_BYTES))
        else:
            case, chosen = CASES[name], [peer for peer in makers if peer in peers]
            chosen = [peer for peer in chosen if peer == "mubfs" or case.disk_bytes <= SMALL_DISK_BYTES]
            results[name] = {peer: measure_cost(makers[peer](case.disk_bytes), case) for peer in chosen}
        host.say(f"{name}: {results[name]}")
    return results
