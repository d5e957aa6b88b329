"""What streams cost beside their time: the host's cache, the daemon's memory, and each thread's work."""

import argparse
import re
import time
from collections import defaultdict
from pathlib import Path

from . import host
from .host import MIB
from .peers import Mubfs

PACKAGES = ["util-linux-extra"]
STREAMS = 32
IDLE_SECONDS = 20
WRITE = "--rw=write --bs=1m --end_fsync=1"
READ = "--rw=read --bs=1m"


def cached_mib(pool: Mubfs) -> float:
    files = [file for backend in pool.backends for file in backend.iterdir()]
    return sum(map(int, host.run("fincore", "--bytes", "--noheadings", "-oRES", *files).split())) / MIB


def ticks(process: Path) -> int:
    """The processor time of a process or a thread in `/proc`, in hundredths of a second."""
    fields = (process / "stat").read_text().rpartition(")")[2].split()
    return int(fields[11]) + int(fields[12])


def leftovers(pool: Mubfs, arguments: argparse.Namespace) -> dict[str, float]:
    figures = {}
    for verb, options in (("writing", WRITE), ("reading", READ)):
        host.drop_caches()
        host.fio(pool.mount / "large", f"{options} --size=10g")
        figures[f"the host's cache after {verb} 10 GiB, MiB"] = cached_mib(pool)
    (pool.mount / "large").unlink()
    for verb, options in (("writing", WRITE), ("reading", READ), ("mixed", f"{WRITE} --rw=readwrite")):
        pool.settle()
        host.drop_caches()
        host.fio(pool.mount / "stream$jobnum", f"{options} --size=64m --numjobs={STREAMS}")
        figures[f"peak memory with {STREAMS} streams, {verb}, MiB"] = host.peak_memory_bytes(pool.pid()) / MIB
    pool.settle()
    daemon = Path(f"/proc/{pool.pid()}")
    time.sleep(5)
    before = ticks(daemon)
    time.sleep(IDLE_SECONDS)
    figures["share of one core when idle, %"] = (ticks(daemon) - before) / IDLE_SECONDS
    return figures


def threads(pool: Mubfs, arguments: argparse.Namespace) -> dict[str, float]:
    daemon = Path(f"/proc/{pool.pid()}")
    written = host.fio(pool.mount / "file", f"{WRITE} --size=2g")["write"]
    total, by_name = ticks(daemon), defaultdict(list)
    for thread in (daemon / "task").iterdir():
        by_name[re.sub(r"-\d+$", "", (thread / "comm").read_text().strip())].append(ticks(thread))
    figures = {"sequential write, MiB/s": written["bw_bytes"] / MIB}
    for name, each in by_name.items():
        if sum(each) >= total / 100:
            figures[f"{name}, {len(each)} threads, %"] = 100 * sum(each) / total
            figures[f"{name}, the busiest, %"] = 100 * max(each) / total
    figures["threads that have ended, %"] = 100 - 100 * sum(map(sum, by_name.values())) / total
    return figures
