"""Times jobs on modelled hard disks. Every figure is scaled back to the speed of real ones."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from . import host, latency, report
from .jobs import FILE_BYTES, Sample, fio_job, make_archive, medians
from .modelled import SLOWDOWN, BtrfsOnHardDisks, MubfsOnHardDisks, OnHardDisks, build_model
from .peers import started

PEERS = ["mubfs", "btrfs"]
LOST_BACKEND = 1
ARCHIVE = "files.tar"

Measure = Callable[[OnHardDisks], Sample]


def rate(unit: str, options: str) -> Measure:
    def measure(peer: OnHardDisks) -> Sample:
        sample = fio_job(unit, options)(peer)
        names = {"value": unit, "settled": f"{unit}, settled"}
        return {names[key]: value * SLOWDOWN for key, value in sample.items() if key in names}

    return measure


def duration(action: Callable[[OnHardDisks], object]) -> Measure:
    return lambda peer: {"s": host.timed(lambda: action(peer)) / SLOWDOWN}


def untar(peer: OnHardDisks) -> None:
    host.run("tar", "-xf", peer.directory.parent / ARCHIVE, "-C", peer.mount)
    host.make_durable(peer.mount)


def read_tree(peer: OnHardDisks) -> None:
    # tar reads no contents if it writes to /dev/null.
    host.run("bash", "-o", "pipefail", "-c", 'tar -cf - -C "$0" tree | wc -c', peer.mount)


def read_alone(peer: OnHardDisks) -> Sample:
    return latency.of_reads(peer, lambda: time.sleep(2 * SLOWDOWN))


def read_during_fold(peer: OnHardDisks) -> Sample:
    """The pool folds these overwrites once it has been idle for a moment."""
    host.fio(peer.mount / latency.FILE, f"--size={FILE_BYTES} {OVERWRITE} --bs=64k --io_size=48m")
    return latency.of_reads_beside_writes(peer)


def read_during_sweep(peer: OnHardDisks) -> Sample:
    """A minute after the mount, the pool sweeps the parity that earlier overwrites have deferred."""
    # Reading all that time would fill the host's cache with checksums.
    time.sleep(55)
    return latency.of_reads_beside_writes(peer)


def read_during_rebuild(peer: OnHardDisks) -> Sample:
    return latency.of_reads(peer, lambda: peer.rebuild(LOST_BACKEND))


READ = "--rw=read --bs=1m --runtime=15"
RANDOM_READ = "--rw=randread --bs=4k --runtime=8"
OVERWRITE = "--rw=randwrite --overwrite=1 --end_fsync=1"
QUARTERS = f"--numjobs=4 --size={FILE_BYTES // 4} --offset_increment={FILE_BYTES // 4}"

# In the order they run.
JOBS: dict[str, Measure] = {
    "write": rate("MiB/s", "--rw=write --bs=1m --end_fsync=1"),
    "read": rate("MiB/s", READ),
    "read-128k": rate("MiB/s", f"{READ} --bs=128k --direct=1"),
    "four-readers": rate("MiB/s", f"{READ} {QUARTERS}"),
    "read-4k": rate("IOPS", RANDOM_READ),
    "read-4k-deep": rate("IOPS", f"{RANDOM_READ} --direct=1 --ioengine=libaio --iodepth=32"),
    "read-4k-threads": rate("IOPS", f"{RANDOM_READ} --direct=1 --numjobs=32 --thread"),
    "scrub": duration(lambda peer: peer.scrub()),
    "untar": duration(untar),
    "read-tree": duration(read_tree),
    "fsync": rate("IOPS", f"{OVERWRITE} --bs=4k --fsync=1 --runtime=8"),
    "write-4k": rate("IOPS", f"{OVERWRITE} --bs=4k --io_size=8m"),
    "write-64k": rate("MiB/s", f"{OVERWRITE} --bs=64k --io_size=32m"),
    "aged-read": rate("MiB/s", READ),
    "p99-alone": read_alone,
    "p99-fold": read_during_fold,
    "p99-sweep": read_during_sweep,
    "lost-read": rate("MiB/s", READ),
    "rebuild": duration(lambda peer: peer.rebuild(LOST_BACKEND)),
    "p99-rebuild": read_during_rebuild,
}
PREREQUISITES = {"read-tree": "untar", "p99-sweep": "p99-fold"}
MUBFS_ONLY = {"p99-alone", "p99-fold", "p99-sweep", "p99-rebuild"}
# The jobs that start with a backend gone, and whether it is back after them.
DEGRADED = {"lost-read": False, "rebuild": True, "p99-rebuild": True}


def with_prerequisites(names: list[str]) -> list[str]:
    if unknown := set(names) - set(JOBS):
        raise SystemExit(f"no such job: {sorted(unknown)}; there are {list(JOBS)}")
    needed = {"write", *names, *(PREREQUISITES[name] for name in names if name in PREREQUISITES)}
    return [name for name in JOBS if name in needed]


def run_jobs(peer: OnHardDisks, names: list[str]) -> Iterator[tuple[str, Sample]]:
    is_whole = True
    with started(peer):
        for name in names:
            if name in MUBFS_ONLY and not isinstance(peer, MubfsOnHardDisks):
                continue
            if name in DEGRADED:
                if is_whole:
                    peer.lose(LOST_BACKEND)
                is_whole = DEGRADED[name]
            peer.chill(asynchronous=name == "read-4k-deep")
            before = peer.counters()
            sample = JOBS[name](peer)
            yield name, sample | {key: count - before[key] for key, count in peer.counters().items()}


def measure(
    peers: dict[str, list[str]], jobs: list[str], rounds: int, work: Path, binary: Path
) -> report.Samples:
    """`peers` has the options of `mubfs create` for each, and the result has the medians of the rounds."""
    names, model = with_prerequisites(jobs or list(JOBS)), build_model(work)
    make_archive(work / ARCHIVE)
    samples: dict[str, dict[str, list[Sample]]] = {name: defaultdict(list) for name in names}
    for number in range(rounds):
        for peer_name, options in peers.items():
            directory = work / peer_name
            peer = (
                BtrfsOnHardDisks(directory, model)
                if peer_name == "btrfs"
                else MubfsOnHardDisks(directory, binary, options, model)
            )
            for name, sample in run_jobs(peer, names):
                figures = ", ".join(f"{report.figure(value)} {key}" for key, value in sample.items())
                host.say(f"round {number + 1}, {name}, {peer_name}: {figures}")
                samples[name][peer_name].append(sample)
    return {name: {peer: medians(runs) for peer, runs in own.items()} for name, own in samples.items()}
