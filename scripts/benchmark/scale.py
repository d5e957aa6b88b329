"""Measures how time and memory grow with a file's size, the number of files and the length of a run."""

import argparse
import json
import os
import shutil
import signal
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from . import host, large, report, streams
from .compare import add_common_arguments
from .host import MIB
from .peers import Mubfs, started

Figures = dict[str, float]

FILES_PER_DIRECTORY = 1000


def large_file(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    figures: Figures = {}
    for gibibytes in (1, 10):
        file = pool.mount / f"{gibibytes}.dat"
        for side, options in (("write", "--end_fsync=1"), ("read", "")):
            host.drop_caches()
            result = host.fio(file, f"--rw={side} --bs=1m --size={gibibytes}g {options}")
            figures[f"{side} {gibibytes} GiB, MiB/s"] = result[side]["bw_bytes"] / MIB
    return figures


def make_files(pool: Mubfs, numbers: range) -> None:
    contents = os.urandom(1000)
    for number in numbers:
        directory = f"{pool.mount}/{number // FILES_PER_DIRECTORY}"
        if number % FILES_PER_DIRECTORY == 0:
            os.mkdir(directory)
        descriptor = os.open(f"{directory}/file-{number}", os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, contents)
        os.close(descriptor)
    host.make_durable(pool.mount)


def cold_mount_seconds(pool: Mubfs) -> float:
    host.drop_caches()
    return host.timed(pool.attach)


def many_files(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    figures: Figures = {}
    made, seconds = 0, 0.0
    for count in (arguments.files // 10, arguments.files):
        seconds += host.timed(partial(make_files, pool, range(made, count)))
        made = count
        figures[f"create {count:,} files, µs each"] = seconds / count * 1e6
        pool.settle()
        host.drop_caches()
        walk = host.timed(lambda: host.run("find", pool.mount, "-size", "+1M"))
        figures[f"stat {count:,} files cold, µs each"] = walk / count * 1e6
    pool.detach()
    figures["mount after a clean stop, s"] = cold_mount_seconds(pool)
    make_files(pool, range(made, made + FILES_PER_DIRECTORY))
    pool.note_memory()
    os.kill(pool.pid(), signal.SIGKILL)
    host.run(pool.binary, "unmount", pool.mount, check=False)
    figures["mount after kill -9, s"] = cold_mount_seconds(pool)
    pool.detach()
    shutil.rmtree(pool.index)
    figures["mount with no index, s"] = cold_mount_seconds(pool)
    return figures


def written_bytes(pid: int) -> int:
    return host.io_bytes(pid, "wchar")


def reshape_seconds(pool: Mubfs, flag: str) -> float:
    """Adds a seventh backend, or removes it, on a cold cache."""
    host.drop_caches()
    added = pool.index.with_name("added")
    return host.timed(lambda: host.run(pool.binary, "reshape", flag, added, pool.mount))


def reshape(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    figures: Figures = {}
    file, copy, pid = pool.mount / "file", pool.mount / "copy", pool.pid()
    for mebibytes in (512, 5120):
        host.fio(file, f"--rw=write --bs=1m --size={mebibytes}m --end_fsync=1")
        host.drop_caches()
        seconds = host.timed(lambda: host.run("dd", f"if={file}", f"of={copy}", "bs=1M", "conv=fsync"))
        figures[f"copy {mebibytes:,} MiB, MiB/s"] = mebibytes / seconds
        copy.unlink()
        for flag in ("--add", "--remove"):
            before = {name: host.io_bytes(pid, name) for name in ("rchar", "wchar")}
            figures[f"{flag} with {mebibytes:,} MiB, MiB/s"] = mebibytes / reshape_seconds(pool, flag)
            for name, verb in (("rchar", "read"), ("wchar", "written")):
                moved = host.io_bytes(pid, name) - before[name]
                figures[f"{flag} with {mebibytes:,} MiB, {verb} per byte"] = moved / MIB / mebibytes
    return figures


def reshape_many(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    figures: Figures = {}
    made = 0
    for count in (arguments.files // 10, arguments.files):
        make_files(pool, range(made, count))
        made = count
        for flag in ("--add", "--remove"):
            figures[f"{flag} with {count:,} files, s"] = reshape_seconds(pool, flag)
    return figures


def long_run(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    file = pool.mount / "fio.dat"
    host.fio(file, "--rw=write --bs=1m --size=1g --end_fsync=1")
    pool.settle()
    before = pool.stored_bytes()
    options = f"--rw=randwrite --bs=4k --size=1g --overwrite=1 --time_based --runtime={arguments.seconds}"
    result = host.fio(file, f"{options} --end_fsync=1 --percentile_list=99:99.99")["write"]
    grown, pid = pool.stored_bytes() - before, pool.pid()
    time.sleep(30)
    resting = written_bytes(pid)
    time.sleep(30)
    percentiles = result["clat_ns"]["percentile"]
    return {
        "4 KiB random writes, IOPS": result["iops"],
        "p99 latency, ms": percentiles["99.000000"] / 1e6,
        "p99.99 latency, ms": percentiles["99.990000"] / 1e6,
        "worst latency, ms": result["clat_ns"]["max"] / 1e6,
        "growth of the backends, MiB": grown / MIB,
        "bytes written in 30 idle seconds": written_bytes(pid) - resting,
    }


def snapshots(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    def command(*words: object) -> float:
        return host.timed(lambda: host.run(pool.binary, "snapshot", *words, pool.mount))

    def purge() -> None:
        command("prune", "--keep=0", "")
        status = (pool.binary, "status", "--json", pool.mount)
        host.wait_until(lambda: json.loads(host.run(*status))["snapshot_bytes"] == 0, "the purge")

    make_files(pool, range(arguments.files))
    seconds = sorted(command("create", number) for number in range(21))
    figures = {"take one, median ms": seconds[10] * 1e3, "take one, worst ms": seconds[-1] * 1e3}
    figures["rm -r of all files, s"] = host.timed(
        lambda: host.run("find", pool.mount, "-mindepth", 1, "-delete")
    )
    figures["list, s"] = command("list")
    pool.detach()
    rollback = (pool.binary, "snapshot", "rollback", "--index-dir", pool.index, 0, *pool.backends)
    figures["roll back, s"] = host.timed(lambda: host.run(*rollback))
    pool.attach()
    command("create", "last")
    host.run("find", pool.mount, "-mindepth", 1, "-delete")
    figures["free what they hold, s"] = host.timed(purge)
    return figures


def backups(pool: Mubfs, arguments: argparse.Namespace) -> Figures:
    """A whole send beside a read of the same file, and ten changes among a tenth of the files and among all."""

    def cold_seconds(*command: object) -> float:
        def once() -> float:
            pool.detach()
            host.drop_caches()
            pool.attach()
            # The timeout of `subprocess` polls, which would round the time up.
            words = ["timeout", "600", *map(str, command)]
            return host.timed(lambda: subprocess.run(words, stdout=subprocess.DEVNULL, check=True))

        return statistics.median(once() for _ in range(3))

    def snapshot(name: str) -> None:
        host.run(pool.binary, "snapshot", "create", name, pool.mount)

    file, mebibytes = pool.mount / "large", 2048
    host.fio(file, f"--rw=write --bs=1m --size={mebibytes}m --end_fsync=1")
    snapshot("large")
    figures = {
        "sequential read, MiB/s": mebibytes / cold_seconds("dd", f"if={file}", "bs=1M", "status=none"),
        "whole send, MiB/s": mebibytes / cold_seconds(pool.binary, "send", "large", pool.mount),
    }
    made = 0
    for count in (arguments.files // 10, arguments.files):
        make_files(pool, range(made, count))
        made, old, new = count, f"old-{count}", f"new-{count}"
        snapshot(old)
        directories = sorted(path for path in pool.mount.iterdir() if path.is_dir())
        for directory in directories[:: max(1, len(directories) // 10)][:10]:
            next(directory.iterdir()).write_text("changed")
        snapshot(new)
        diff = cold_seconds(pool.binary, "snapshot", "diff", "--from", old, "--to", new, pool.mount)
        figures[f"diff of ten among {count:,} files, ms"] = 1000 * diff
        send = cold_seconds(pool.binary, "send", "--from", old, new, pool.mount)
        figures[f"send of ten among {count:,} files, ms"] = 1000 * send
    return figures


PARTS: dict[str, Callable[[Mubfs, argparse.Namespace], Figures]] = {
    "large-file": large_file,
    "many-files": many_files,
    "long-run": long_run,
    "reshape": reshape,
    "reshape-many": reshape_many,
    "snapshots": snapshots,
    "backups": backups,
    "streams": streams.leftovers,
    "threads": streams.threads,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_common_arguments(parser)
    names = [*PARTS, "large-pool"]
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--files", type=int, default=1_000_000, help="a multiple of 1,000")
    parser.add_argument("--seconds", type=int, default=600, help="the length of the random write")
    parser.add_argument("--tebibytes", type=float, nargs="+", default=[1, 10], help="the large pools' sizes")
    parser.add_argument("--second-directory", type=Path, help="holds three of a large pool's six disks")
    parser.add_argument("--generator", type=Path, help="a `large-pool` that is already built")
    arguments = parser.parse_args()
    binary = host.prepare(["fio", "fuse3", *large.PACKAGES, *streams.PACKAGES], arguments.binary)
    results: dict[str, Figures] = {}
    with tempfile.TemporaryDirectory(prefix="mubfs-scale.", dir=arguments.directory) as work:
        for name in arguments.parts:
            if name == "large-pool":
                results |= large.compare(Path(work).resolve(), binary, arguments)
                continue
            pool = Mubfs(Path(work).resolve() / name, binary, [])
            with started(pool):
                results[name] = PARTS[name](pool, arguments)
                pool.note_memory()
                results[name]["peak memory, MiB"] = pool.peak_bytes / MIB
            rows = [[label, report.figure(value)] for label, value in results[name].items()]
            print(report.table([name, ""], rows) + "\n", flush=True)
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=1) + "\n")
