"""Runs every job on every filesystem in turn, round after round, and reports the medians."""

import argparse
import json
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from . import hard_disks, host, link, modelled, report, scattered
from .jobs import FILE_BYTES, Job, Sample, all_jobs, medians, run_job
from .peers import Btrfs, Gluster, Mubfs, MubfsWithSnapshots, Passthrough, Peer, Redundant, started

PACKAGES = {
    "btrfs": ["btrfs-progs"],
    "gluster": ["glusterfs-server", "iproute2"],
    "passthrough": ["mergerfs"],
}
ENCRYPTED = "mubfs-encrypted"
VARIANTS = {
    "mubfs": [],
    "mubfs-4k": ["--block-size", "4K"],
    "mubfs-base": ["--code", "base"],
    "mubfs-crc64": ["--checksum", "crc64"],
    ENCRYPTED: ["--encrypt"],
}


def add_common_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--directory", type=Path, default=Path("/var/tmp"), help="a place on the disk to measure"
    )
    parser.add_argument("--binary", type=Path, help="the mubfs to measure, instead of building one")
    parser.add_argument("--json", type=Path, help="where to save the results")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add_common_arguments(parser)
    parser.add_argument("--rounds", type=int, default=3, choices=range(1, 100), metavar="N")
    parser.add_argument("--once", nargs="+", default=[], help="slow peers to run in the first round only")
    parser.add_argument(
        "--peers", nargs="+", choices=[*VARIANTS, "mubfs-snapshots", link.FORWARDING, *PACKAGES]
    )
    parser.add_argument("--jobs", nargs="+", help="run only these, after the sequential write that they need")
    parser.add_argument("--chart", type=Path, help="where to save an SVG chart")
    parser.add_argument("--from-json", type=Path, help="report saved results instead of measuring")
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument(
        "--scattered",
        nargs="*",
        choices=[*scattered.CASES, scattered.BACKLOG],
        help="instead, count what overwrites of an 8 GiB file cost six loop disks, in these cases or all",
    )
    modes.add_argument(
        "--link",
        nargs="?",
        type=int,
        const=link.FILE_MIB,
        metavar="MIB",
        help=f"instead, rebuild and overwrite a file of this size behind {link.MEGABITS_PER_SECOND} Mbit/s",
    )
    parser.add_argument(
        "--layouts",
        nargs="+",
        choices=link.LAYOUTS,
        default=link.DEFAULT_LAYOUTS,
        help="for --link: one server behind one link, also with a backend away or two local, or a switch",
    )
    modes.add_argument(
        "--hard-disks", action="store_true", help="instead, run jobs on a model of six hard disks"
    )
    arguments = parser.parse_args()
    if arguments.hard_disks:
        arguments.peers = arguments.peers or hard_disks.PEERS
        if others := set(arguments.peers) - {*VARIANTS, "btrfs"}:
            parser.error(f"--hard-disks cannot run {' or '.join(sorted(others))}")
    arguments.peers = arguments.peers or (["mubfs", *PACKAGES] if arguments.link is None else link.PEERS)
    if arguments.link is not None:
        if arguments.link < 1:
            parser.error("--link takes a size of at least 1 MiB")
        if local := set(arguments.peers) - ({*VARIANTS, link.FORWARDING, "gluster"} - {ENCRYPTED}):
            parser.error(f"--link cannot run {' or '.join(sorted(local))}")
    elif link.FORWARDING in arguments.peers:
        parser.error(f"{link.FORWARDING} needs --link")
    return arguments


def make_peer(name: str, directory: Path, binary: Path) -> Peer:
    if name in VARIANTS:
        return Mubfs(directory, binary, VARIANTS[name])
    if name == "mubfs-snapshots":
        return MubfsWithSnapshots(directory, binary, [])
    if name == "btrfs":
        return Btrfs(directory, 3 * FILE_BYTES)
    return Gluster(directory) if name == "gluster" else Passthrough(directory)


def run_round(number: int, peers: dict[str, Peer], jobs: list[Job]) -> Iterator[tuple[Job, str, Sample]]:
    names = list(peers)
    with ExitStack() as stack:
        # GlusterFS's mount namespace would keep a copy of every mount made before it.
        for peer in sorted(peers.values(), key=lambda peer: not isinstance(peer, Gluster)):
            stack.enter_context(started(peer))
        for job in jobs:
            for name in names[number % len(names) :] + names[: number % len(names)]:
                if isinstance(peers[name], Redundant) or not job.needs_redundancy:
                    sample = run_job(job, peers[name])
                    host.say(
                        f"round {number + 1}, {job.name}, {name}: "
                        + ", ".join(f"{k} {report.figure(v)}" for k, v in sample.items())
                    )
                    yield job, name, sample


def measure(arguments: argparse.Namespace, work: Path) -> report.Results:
    packages = [package for name in arguments.peers for package in PACKAGES.get(name, [])]
    binary = host.prepare(["fio", "fuse3", *packages], arguments.binary)
    jobs = all_jobs(work / "input")
    if unknown := set(arguments.jobs or []) - {job.name for job in jobs}:
        raise SystemExit(f"no such job: {sorted(unknown)}; there are {[job.name for job in jobs]}")
    jobs = [job for job in jobs if not arguments.jobs or job.name in ["write", *arguments.jobs]]
    samples: dict[str, dict[str, list[Sample]]] = {job.name: defaultdict(list) for job in jobs}
    peaks = dict.fromkeys(arguments.peers, 0.0)
    for number in range(arguments.rounds):
        names = [name for name in arguments.peers if number == 0 or name not in arguments.once]
        peers = {name: make_peer(name, work / f"{name}.{number}", binary) for name in names}
        for job, name, sample in run_round(number, peers, jobs):
            samples[job.name][name].append({key: round(value, 3) for key, value in sample.items()})
            peaks[name] = max(peaks[name], round(peers[name].peak_bytes / host.MIB))
        results: report.Results = {
            "hardware": host.hardware(),
            "rounds": number + 1,
            "peers": arguments.peers,
        }
        results |= {"peak_mib": peaks, "jobs": {job.name: summarise(job, samples[job.name]) for job in jobs}}
        # Saved after every round, so that an interrupted run keeps what it has.
        if arguments.json:
            arguments.json.write_text(json.dumps(results, separators=(",", ":")) + "\n")
    return results


def summarise(job: Job, by_peer: dict[str, list[Sample]]) -> dict[str, object]:
    middle = {name: medians(runs) for name, runs in by_peer.items()}
    return {"title": job.title, "unit": job.unit, "medians": middle, "samples": by_peer}


def count_scattered(arguments: argparse.Namespace, work: Path) -> report.Samples:
    binary = host.prepare(["btrfs-progs", "e2fsprogs", "fio", "fuse3"], arguments.binary)
    names = arguments.scattered or [*scattered.CASES, scattered.BACKLOG]
    return scattered.measure(names, arguments.peers, work, binary)


def measure_link(arguments: argparse.Namespace, work: Path) -> report.Samples:
    packages = [package for name in arguments.peers for package in PACKAGES.get(name, [])]
    binary = host.prepare([*link.PACKAGES, *packages], arguments.binary)
    return link.measure(arguments.peers, VARIANTS, arguments.layouts, arguments.link, work, binary)


def measure_hard_disks(arguments: argparse.Namespace, work: Path) -> report.Samples:
    binary = host.prepare(["btrfs-progs", "fio", "fuse3", *modelled.PACKAGES], arguments.binary)
    peers = {name: VARIANTS.get(name, []) for name in arguments.peers}
    return hard_disks.measure(peers, arguments.jobs or [], arguments.rounds, work, binary)


def run_special_mode(arguments: argparse.Namespace) -> None:
    mode = count_scattered if arguments.link is None else measure_link
    mode = measure_hard_disks if arguments.hard_disks else mode
    with tempfile.TemporaryDirectory(prefix="mubfs-bench.", dir=arguments.directory) as work:
        results = mode(arguments, Path(work).resolve())
    print(report.sample_tables(results))
    if arguments.json:
        arguments.json.write_text(json.dumps(results) + "\n")


def main() -> None:
    arguments = parse_arguments()
    if arguments.scattered is not None or arguments.link is not None or arguments.hard_disks:
        run_special_mode(arguments)
        return
    if arguments.from_json:
        results = json.loads(arguments.from_json.read_text())
    else:
        with tempfile.TemporaryDirectory(prefix="mubfs-bench.", dir=arguments.directory) as work:
            results = measure(arguments, Path(work).resolve())
    print(report.tables(results))
    if not arguments.json:
        print("\n" + json.dumps(results))
    if arguments.chart:
        arguments.chart.write_text(report.chart(results))
