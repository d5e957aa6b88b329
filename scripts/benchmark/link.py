"""Times rebuilds and overwrites behind one slow link, and counts the bytes that cross it."""

import os
import random
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from . import host, report
from .host import MIB
from .jobs import Sample
from .linked_peers import LinkedGluster, LinkedMubfs
from .network import Link
from .peers import Redundant, started

PACKAGES = ["fuse3", "iproute2", "openssh-client", "openssh-server"]
PEERS = ["mubfs", "mubfs-base", "gluster"]
MEGABITS_PER_SECOND = 200
FILE_MIB = 256
FILE_NAME = "file.dat"
DATA_BACKENDS = 4
# The size of each write, and the part of the file that gets one: too little for many to merge.
OVERWRITES = {"4 KiB overwrites": (4 << 10, 1 / 32), "64 KiB overwrites": (64 << 10, 1 / 8)}


def measure_crossing(link: Link, action: Callable[[], object], user_bytes: float) -> Sample:
    host.drop_caches()
    with link.limited(MEGABITS_PER_SECOND):
        before = link.counters()
        seconds = host.timed(action)
        sent, fetched = (new - old for old, new in zip(before, link.counters(), strict=True))
    return {
        "seconds": seconds,
        "MiB sent": sent / MIB,
        "MiB fetched": fetched / MIB,
        "sent per byte": sent / user_bytes,
        "fetched per byte": fetched / user_bytes,
    }


def write_and_sync(file: Path, pieces: dict[int, bytes]) -> None:
    descriptor = os.open(file, os.O_WRONLY | os.O_CREAT)
    try:
        for offset, piece in pieces.items():
            os.pwrite(descriptor, piece, offset)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write(peer: Redundant, expected: bytearray, pieces: dict[int, bytes]) -> Callable[[], None]:
    """Notes what the file will hold, and returns the action that writes it."""
    for offset, piece in pieces.items():
        expected[offset : offset + len(piece)] = piece
    return partial(write_and_sync, peer.mount / FILE_NAME, pieces)


def measure_rebuild(peer: Redundant, link: Link, file_bytes: int) -> Sample:
    """Ratios are to one backend's share of the file, without any padding or metadata."""
    peer.lose(0)
    if isinstance(peer, LinkedGluster):
        peer.replace(0)
    sample = measure_crossing(link, lambda: peer.rebuild(0), file_bytes / DATA_BACKENDS)
    if sample["sent per byte"] < 1:
        raise RuntimeError(f"some of the rebuild did not cross the link: {sample}")
    return sample


def verify(peer: Redundant, expected: bytearray) -> None:
    """With two others gone, no stripe can be read without the rebuilt backend."""
    peer.lose(1)
    peer.lose(2)
    host.drop_caches()
    if (peer.mount / FILE_NAME).read_bytes() != expected:
        raise RuntimeError(f"{peer.directory.name} returned wrong bytes after its rebuild")


def measure_peer(peer: Redundant, link: Link, file_bytes: int) -> dict[str, Sample]:
    # Every filesystem gets the same bytes at the same places.
    rng, expected = random.Random(1), bytearray(file_bytes)
    write(peer, expected, {offset: rng.randbytes(MIB) for offset in range(0, file_bytes, MIB)})()
    samples = {"Rebuild": measure_rebuild(peer, link, file_bytes)}
    for job, (size, part) in OVERWRITES.items():
        offsets = rng.sample(range(0, file_bytes, size), int(file_bytes * part) // size)
        peer.settle()
        overwrite = write(peer, expected, {offset: rng.randbytes(size) for offset in offsets})
        samples[job] = measure_crossing(link, overwrite, len(offsets) * size)
    verify(peer, expected)
    return samples


def measure(
    peers: list[str], variants: dict[str, list[str]], file_mib: int, work: Path, binary: Path
) -> report.Samples:
    results: report.Samples = {}
    for name in peers:
        with ExitStack() as stack:
            link = Link(stack)
            peer: Redundant
            if name in variants:
                peer = LinkedMubfs(work / name, link, binary, variants[name])
            else:
                peer = LinkedGluster(work / name, link)
            stack.enter_context(started(peer))
            for job, sample in measure_peer(peer, link, file_mib * MIB).items():
                host.say(f"{job}, {name}: {sample}")
                results.setdefault(job, {})[name] = sample
    for samples in results.values():
        for sample in samples.values():
            sample[f"time over {peers[0]}'s"] = sample["seconds"] / samples[peers[0]]["seconds"]
    return results
