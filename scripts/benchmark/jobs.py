"""The work that each filesystem is given. Every job starts on a cold cache."""

import io
import random
import shutil
import statistics
import tarfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import host
from .host import MIB
from .peers import Peer, Redundant

FILE_BYTES = 1 << 30
SMALL_FILES = 5000
FOUR_FILES = "--numjobs=4 --size=64m"

Sample = dict[str, float]


@dataclass(frozen=True)
class Job:
    name: str
    title: str
    unit: str
    measure: Callable[[Peer], Sample]
    needs_redundancy: bool = False
    before: Callable[[Peer], None] = lambda peer: None

    @property
    def less_is_better(self) -> bool:
        return self.unit == "s"


def run_job(job: Job, peer: Peer) -> Sample:
    job.before(peer)
    host.drop_caches()
    read, written = host.disk_bytes(peer.directory)
    sample = job.measure(peer)
    peer.note_memory()
    host.drop_caches()
    read_after, written_after = host.disk_bytes(peer.directory)
    user_bytes = sample.pop("user_bytes")
    sample["disk_read_ratio"] = (read_after - read) / user_bytes
    sample["disk_write_ratio"] = (written_after - written) / user_bytes
    return sample


def medians(runs: list[Sample]) -> Sample:
    return {key: statistics.median(sample[key] for sample in runs) for key in runs[0]}


def fio_job(unit: str, options: str, name: str = "fio.dat") -> Callable[[Peer], Sample]:
    def measure(peer: Peer) -> Sample:
        report = host.fio(peer.mount / name, f"--size={FILE_BYTES} {options}")
        side = report["write" if "write" in options.split()[0] else "read"]
        amount = side["io_bytes"] / MIB if unit == "MiB/s" else side["total_ios"]
        seconds = side["runtime"] / 1000
        sample = {"value": amount / seconds, "user_bytes": side["io_bytes"]}
        if side is report["write"]:
            sample["settled"] = amount / (seconds + peer.settle())
        return sample

    return measure


def make_archive(path: Path) -> int:
    """Writes a tar of incompressible files, sized like a source tree's. Returns their total."""
    rng, total = random.Random(1), 0
    with tarfile.open(path, "w") as archive:
        for number in range(SMALL_FILES):
            entry = tarfile.TarInfo(f"tree/{number // 400}/{number // 20}/file{number}.c")
            entry.size = min(int(rng.lognormvariate(8.65, 1.35)), MIB)
            total += entry.size
            archive.addfile(entry, io.BytesIO(rng.randbytes(entry.size)))
    return total


def untar_job(archive: Path) -> Callable[[Peer], Sample]:
    total = make_archive(archive)

    def measure(peer: Peer) -> Sample:
        def unpack() -> None:
            host.run("tar", "-xf", archive, "-C", peer.mount)
            host.make_durable(peer.mount)

        before = peer.stored_bytes()
        seconds = host.timed(unpack)
        peer.settle()
        return {"value": seconds, "user_bytes": total, "space_mib": (peer.stored_bytes() - before) / MIB}

    return measure


def make_four_files(peer: Peer) -> None:
    host.fio(peer.mount / "$jobnum.part", f"--rw=write --bs=1m --end_fsync=1 {FOUR_FILES}")
    peer.settle()


def redundant(peer: Peer) -> Redundant:
    assert isinstance(peer, Redundant)
    return peer


def rebuild(peer: Peer) -> Sample:
    return {"value": host.timed(lambda: redundant(peer).rebuild(0)), "user_bytes": FILE_BYTES}


def lose(index: int) -> Callable[[Peer], None]:
    return lambda peer: redundant(peer).lose(index)


def all_jobs(scratch: Path) -> list[Job]:
    """In the order they must run. Overwrites touch a part of the file only, since a page cache
    would otherwise merge them into one sequential write."""
    read = "--rw=read --bs=1m"
    overwrite = "--rw=randwrite --overwrite=1 --runtime=8"
    synced = f"{overwrite} --bs=4k --io_size=64m --fsync=1"
    four_files = fio_job("IOPS", f"{synced} {FOUR_FILES}", "$jobnum.part")
    degraded = fio_job("MiB/s", f"{read} --runtime=8")
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)

    def plain(name: str, title: str, unit: str, options: str) -> Job:
        return Job(name, title, unit, fio_job(unit, options))

    return [
        plain("write", "Sequential write", "MiB/s", "--rw=write --bs=1m --end_fsync=1"),
        plain("read", "Sequential read", "MiB/s", read),
        plain("read-4k", "4 KiB random read", "IOPS", "--rw=randread --bs=4k --io_size=128m --runtime=8"),
        Job("rebuild", "Rebuild one backend", "s", rebuild, True, lose(0)),
        plain("write-64k", "64 KiB overwrite", "MiB/s", f"{overwrite} --bs=64k --io_size=256m --end_fsync=1"),
        plain("write-4k", "4 KiB overwrite", "IOPS", f"{overwrite} --bs=4k --io_size=64m --end_fsync=1"),
        plain("fsync", "4 KiB overwrite with fsync", "IOPS", synced),
        plain("fsync-4", "Four such jobs, one file", "IOPS", f"{synced} --numjobs=4"),
        Job("fsync-4-files", "Four such jobs, four files", "IOPS", four_files, before=make_four_files),
        Job("untar", f"Untar {SMALL_FILES:,} files", "s", untar_job(scratch / "files.tar")),
        Job("lost-1", "Sequential read, one lost", "MiB/s", degraded, True, lose(1)),
        Job("lost-2", "Sequential read, two lost", "MiB/s", degraded, True, lose(2)),
    ]
