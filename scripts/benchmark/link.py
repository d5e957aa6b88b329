"""Times rebuilds and overwrites behind slow links, and counts the bytes that cross them."""

import itertools
import os
import random
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from . import host, report
from .host import MIB
from .jobs import Sample
from .linked_peers import Layout, LinkedGluster, LinkedMubfs
from .network import Network, one_link, switched
from .peers import Redundant, started

PACKAGES = ["fuse3", "iproute2", "openssh-client", "openssh-server"]
FORWARDING = "mubfs-forward"
PEERS = ["gluster", FORWARDING, "mubfs", "mubfs-base"]
LAYOUTS = {
    "4+2": Layout(),
    "6+3": Layout(data=6, parity=3),
    "away": Layout(away=1),
    "mixed": Layout(local=2),
    "switch": Layout(is_switched=True),
    "switch-6+3": Layout(data=6, parity=3, is_switched=True),
}
DEFAULT_LAYOUTS = ["4+2", "switch"]
MEGABITS_PER_SECOND = 200
FILE_MIB = 256
FILE_NAME = "file.dat"
# The size of each write, and the part of the file that gets one: too little for many to merge.
OVERWRITES = {"4 KiB overwrites": (4 << 10, 1 / 32), "64 KiB overwrites": (64 << 10, 1 / 8)}

Linked = LinkedMubfs | LinkedGluster


def measure_crossing(peer: Linked, action: Callable[[], object], user_bytes: float) -> Sample:
    def forwarded_bytes() -> int:
        return peer.forwarded_bytes() if isinstance(peer, LinkedMubfs) else 0

    host.drop_caches()
    network, forwarded_before = peer.network, forwarded_bytes()
    with network.limited(MEGABITS_PER_SECOND):
        before = network.counters()
        seconds = host.timed(action)
        sent, fetched, between = (new - old for old, new in zip(before, network.counters(), strict=True))
    sample = {
        "seconds": seconds,
        "MiB sent": sent / MIB,
        "MiB fetched": fetched / MIB,
        "sent per byte": sent / user_bytes,
        "fetched per byte": fetched / user_bytes,
        "between backends": (forwarded_bytes() - forwarded_before) / user_bytes,
    }
    return sample | {"between hosts": between / user_bytes} if peer.layout.is_switched else sample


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


def measure_rebuild(peer: Linked, file_bytes: int) -> Sample:
    """Ratios are to one backend's share of the file, without any padding or metadata."""
    peer.lose(0)
    if isinstance(peer, LinkedGluster):
        peer.replace(0)
    sample = measure_crossing(peer, lambda: peer.rebuild(0), file_bytes / peer.layout.data)
    if sample["sent per byte"] + sample["between backends"] < 1:
        raise RuntimeError(f"some of the rebuild was not counted: {sample}")
    return sample


def verify(peer: Linked, expected: bytearray) -> None:
    """With as many others gone as may be, no stripe can be read without the rebuilt backend."""
    for index in range(peer.layout.parity - peer.layout.away):
        peer.lose(1 + index)
    host.drop_caches()
    if (peer.mount / FILE_NAME).read_bytes() != expected:
        raise RuntimeError(f"{peer.directory.name} returned wrong bytes after its rebuild")


def measure_peer(peer: Linked, file_bytes: int) -> dict[str, Sample]:
    # Every filesystem gets the same bytes at the same places.
    rng, expected = random.Random(1), bytearray(file_bytes)
    write(peer, expected, {offset: rng.randbytes(MIB) for offset in range(0, file_bytes, MIB)})()
    for index in range(peer.layout.away):
        peer.lose(peer.layout.backends - 1 - index)
    # While another brick is away, GlusterFS's client answers a request to heal with ENOTCONN.
    can_rebuild = isinstance(peer, LinkedMubfs) or not peer.layout.away
    samples = {"Rebuild": measure_rebuild(peer, file_bytes)} if can_rebuild else {}
    for job, (size, part) in OVERWRITES.items():
        offsets = rng.sample(range(0, file_bytes, size), int(file_bytes * part) // size)
        peer.settle()
        overwrite = write(peer, expected, {offset: rng.randbytes(size) for offset in offsets})
        samples[job] = measure_crossing(peer, overwrite, len(offsets) * size)
    verify(peer, expected)
    return samples


def make_network(stack: ExitStack, layout: Layout) -> Network:
    return switched(stack, layout.backends) if layout.is_switched else one_link(stack)


def measure(
    peers: list[str],
    variants: dict[str, list[str]],
    layouts: list[str],
    file_mib: int,
    work: Path,
    binary: Path,
) -> report.Samples:
    """GlusterFS is left out of a layout with local backends."""
    results: report.Samples = {}
    for title, name in itertools.product(layouts, peers):
        layout, directory = LAYOUTS[title], work / name
        if name == "gluster" and layout.local:
            continue
        with ExitStack() as stack:
            network = make_network(stack, layout)
            peer: Linked
            if name == "gluster":
                peer = LinkedGluster(directory, network, layout)
            else:
                peer = LinkedMubfs(
                    directory, network, layout, binary, variants.get(name, []), name == FORWARDING
                )
            stack.enter_context(started(peer))
            for job, sample in measure_peer(peer, file_mib * MIB).items():
                host.say(f"{job}, {title}, {name}: {sample}")
                results.setdefault(f"{job}, {title}", {})[name] = sample
    for samples in results.values():
        first = next(iter(samples))
        for sample in samples.values():
            sample[f"time over {first}'s"] = sample["seconds"] / samples[first]["seconds"]
    return results
