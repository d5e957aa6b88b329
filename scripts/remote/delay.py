"""What a round trip between ssh and sshd costs an fsynced overwrite and a sequential transfer."""

import os
import random
import socket
from itertools import product
from statistics import median

from benchmark.host import MIB, fio, timed

from .relay import LOOPBACK, Relay
from .rig import BACKENDS, Rig

DELAY_SECONDS = 0.005
# So long that the time taken by all else hardly counts.
LONG_DELAY_SECONDS = 1.0
MAX_ROUND_TRIPS = 3
MIN_SPEED_RATIO = 0.5
FILE_BYTES = 256 * MIB
OVERWRITTEN_BYTES = 16 * MIB
ROUNDS = 3


def free_port() -> int:
    with socket.create_server((LOOPBACK, 0)) as listener:
        return int(listener.getsockname()[1])


def create_pool(rig: Rig) -> Relay:
    port = free_port()
    rig.start_sshd(LOOPBACK, port, [])
    rig.use([f"{LOOPBACK}:{port}"] * BACKENDS)
    rig.mubfs("create", *rig.urls)
    return Relay(port)


def transfer_speeds(rig: Rig, port: int) -> dict[str, float]:
    """MiB/s of writing a new file, and of reading it through a new mount."""
    rig.use([f"{LOOPBACK}:{port}"] * BACKENDS)
    file, size = rig.mountpoint / "file", f"--bs=1M --size={FILE_BYTES}"
    rig.mount()
    file.unlink(missing_ok=True)
    write = fio(file, f"--rw=write --end_fsync=1 {size}")["write"]
    rig.unmount()
    rig.mount()
    read = fio(file, f"--rw=read {size}")["read"]
    rig.unmount()
    return {"write": write["bw_bytes"] / MIB, "read": read["bw_bytes"] / MIB}


def check_transfers(rig: Rig) -> list[str]:
    """The run without delay has no relay either, so the relay's own cost counts against mubfs."""
    relay = create_pool(rig)
    relay.round_trip_seconds = DELAY_SECONDS
    rounds = [[transfer_speeds(rig, port) for port in (relay.target_port, relay.port)] for _ in range(ROUNDS)]
    misses = []
    for kind in ("write", "read"):
        direct, delayed = (median(speeds[side][kind] for speeds in rounds) for side in (0, 1))
        ratio = delayed / direct
        print(f"sequential {kind}: {direct:.0f} MiB/s direct, {delayed:.0f} MiB/s with 5 ms: {ratio:.2f}")
        if ratio < MIN_SPEED_RATIO:
            misses.append(f"a sequential {kind} keeps less than half of its speed")
    return misses


def overwrite_seconds(descriptor: int, block_bytes: int) -> float:
    offset, block = random.randrange(0, OVERWRITTEN_BYTES, block_bytes), random.randbytes(block_bytes)

    def overwrite() -> None:
        os.pwrite(descriptor, block, offset)
        os.fsync(descriptor)

    return timed(overwrite)


def round_trips(relay: Relay, descriptor: int, block_bytes: int, delay_seconds: float) -> float:
    """Other work on the machine can hide a short delay, so there the fastest tries are compared."""
    is_short = delay_seconds == DELAY_SECONDS
    samples: dict[float, list[float]] = {0: [], delay_seconds: []}
    for added in list(samples) * (101 if is_short else 5):
        relay.round_trip_seconds = added
        samples[added].append(overwrite_seconds(descriptor, block_bytes))
    plain = min(samples[0])
    slow = min(samples[delay_seconds]) if is_short else median(samples[delay_seconds])
    trips = (slow - plain) / delay_seconds
    print(
        f"fsynced overwrite of {block_bytes >> 10} KiB with {delay_seconds * 1000:.0f} ms: "
        f"{slow * 1000:.1f} ms against {plain * 1000:.1f} ms: {trips:.2f} round trips"
    )
    return trips


def check_overwrites(rig: Rig) -> list[str]:
    relay, path = create_pool(rig), rig.mountpoint / "file"
    rig.use([f"{LOOPBACK}:{relay.port}"] * BACKENDS)
    rig.mount()
    fio(path, f"--rw=write --end_fsync=1 --bs=1M --size={OVERWRITTEN_BYTES}")
    with path.open("r+b") as file:
        cases = product((4 << 10, 32 << 10), (DELAY_SECONDS, LONG_DELAY_SECONDS))
        most = max(round_trips(relay, file.fileno(), *case) for case in cases)
    relay.round_trip_seconds = 0
    rig.unmount()
    return [f"an fsynced overwrite takes {most:.2f} round trips"] if most > MAX_ROUND_TRIPS else []
