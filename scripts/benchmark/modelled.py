"""Filesystems on six modelled hard disks: loop devices whose every request goes through disk.c."""

import subprocess
import time
from abc import abstractmethod
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from . import host
from .host import run
from .peers import BACKENDS, Btrfs, Mubfs, Redundant
from .scattered import MKFS_EXT4

PACKAGES = ["e2fsprogs", "gcc", "libc6-dev", "libfuse3-dev", "pkg-config"]
DISK_BYTES = 32 << 30
# The disks run this many times slower than real ones, so that a few cores are not the limit.
SLOWDOWN = 3
QUIET_SECONDS = 0.7


def build_model(directory: Path) -> Path:
    model = directory / "disk"
    flags = run("pkg-config", "--cflags", "--libs", "fuse3").split()
    run("cc", "-O2", "-Wall", "-Werror", "-o", model, Path(__file__).with_name("disk.c"), *flags, "-lm")
    return model


def plug_disk(stack: ExitStack, model: Path, image: Path) -> str:
    """Returns a loop device that reaches `image` at the speed of a hard disk, until `stack` closes."""
    shown = image.with_suffix(".disk")
    shown.touch()
    server = subprocess.Popen([model, image, shown, str(SLOWDOWN)], start_new_session=True)
    stack.callback(server.wait)
    stack.callback(server.kill)
    stack.callback(run, "umount", "--lazy", shown, check=False)
    host.wait_until(lambda: shown.stat().st_size > 0, "the model of a disk")
    loop = run("losetup", "--find", "--show", "--direct-io=on", shown).strip()
    stack.callback(run, "losetup", "--detach", loop, check=False)
    rotational = Path(f"/sys/block/{Path(loop).name}/queue/rotational")
    stack.callback(rotational.write_text, rotational.read_text())
    rotational.write_text("1")
    return loop


class OnHardDisks(Redundant):
    """What the jobs on hard disks need of a filesystem."""

    devices: list[str]

    @abstractmethod
    def chill(self, asynchronous: bool = False) -> None:
        """Mounts everything anew, which empties the caches of these disks and of no others.

        With `asynchronous`, one thread can have many direct requests in flight.
        """

    @abstractmethod
    def scrub(self) -> None:
        """Checks all that is stored."""

    def wait_until_quiet(self) -> None:
        """Waits for the work that follows a mount, which is no part of the next job."""
        before = None
        while before != (before := self.counters()):
            time.sleep(QUIET_SECONDS)

    def counters(self) -> dict[str, float]:
        """What the disks have done in all, by the kernel's count."""
        rows = [Path(f"/sys/block/{Path(own).name}/stat").read_text().split() for own in self.devices]
        fields = {"reads": 0, "MiB read": 2, "writes": 4, "MiB written": 6, "flushes": 15}
        return {
            name: sum(int(row[field]) for row in rows) / (2048 if name.startswith("MiB") else 1)
            for name, field in fields.items()
        }


class MubfsOnHardDisks(Mubfs, OnHardDisks):
    def __init__(self, directory: Path, binary: Path, options: list[str], model: Path) -> None:
        super().__init__(directory, binary, options)
        self.backends = [directory / f"disk{index}/pool" for index in range(BACKENDS)]
        self.mount_options = ["-o", "noatime"]
        self.model, self.devices, self.stack = model, [], ExitStack()

    def start(self) -> None:
        for backend in self.backends:
            image = backend.parent.with_suffix(".img")
            run("truncate", "--size", DISK_BYTES, image)
            run(*MKFS_EXT4.split(), image)
            self.devices.append(plug_disk(self.stack, self.model, image))
            run("mount", "--mkdir", "-o", "noatime", self.devices[-1], backend.parent)
            self.stack.callback(run, "umount", "--lazy", backend.parent, check=False)
        super().start()

    def stop(self) -> None:
        super().stop()
        self.stack.close()

    def chill(self, asynchronous: bool = False) -> None:
        self.detach()
        self.mount_options = ["-o", "noatime,async_dio" if asynchronous else "noatime"]
        for device, backend in zip(self.devices, self.backends, strict=True):
            run("umount", backend.parent)
            run("mount", "-o", "noatime", device, backend.parent)
        # At a random time soon after a mount, ext4 seeks all over the disk for its maps of free space.
        # Listing them has it done now.
        with ThreadPoolExecutor(BACKENDS) as pool:
            maps = [Path(f"/proc/fs/ext4/{Path(own).name}/mb_groups") for own in self.devices]
            list(pool.map(Path.read_bytes, maps))
        self.attach()
        self.wait_until_quiet()
        # ext4 would commit its record of the mount five seconds later. btrfs has done so by now.
        run("sync", "--file-system", *(backend.parent for backend in self.backends))

    def scrub(self) -> None:
        run(self.binary, "scrub", self.mount)


class BtrfsOnHardDisks(Btrfs, OnHardDisks):
    def __init__(self, directory: Path, model: Path) -> None:
        super().__init__(directory, DISK_BYTES)
        self.mount_options.append("nossd")
        self.model, self.devices, self.stack = model, [], ExitStack()

    def plug(self, index: int) -> None:
        """A disk that was unplugged comes back blank."""
        if index == len(self.devices):
            image = self.backends[index].with_suffix(".img")
            run("truncate", "--size", DISK_BYTES, image)
            self.devices.append(plug_disk(self.stack, self.model, image))
        self.loops[index] = self.devices[index]

    def unplug(self, index: int) -> None:
        loop = self.loops.pop(index)
        run("wipefs", "--all", loop)
        run("btrfs", "device", "scan", "--forget", loop, check=False)

    def stop(self) -> None:
        super().stop()
        self.stack.close()

    def settle(self) -> float:
        seconds = host.timed(lambda: run("umount", self.mount))
        self.attach()
        return seconds

    def chill(self, asynchronous: bool = False) -> None:
        self.settle()
        self.wait_until_quiet()

    def scrub(self) -> None:
        run("btrfs", "scrub", "start", "-B", self.mount)
