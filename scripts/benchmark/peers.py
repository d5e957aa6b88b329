"""Setting up, damaging and tearing down each filesystem. All but the passthrough are 4+2."""

import json
import os
import re
import shutil
import signal
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar

from . import host
from .host import run

BACKENDS = 6


class Peer(ABC):
    """A filesystem with everything it stores under one directory."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.mount = directory / "mount"
        self.backends = [directory / f"backend{index}" for index in range(BACKENDS)]
        self.peak_bytes = 0

    @abstractmethod
    def start(self) -> None:
        """Makes an empty filesystem and mounts it."""

    def stop(self) -> None:
        """Ends whatever `start` began, also if that failed halfway."""
        if os.path.ismount(self.mount):
            run("umount", self.mount)

    def settle(self) -> float:
        """Finishes the work that writes left behind, and returns the seconds it took."""
        return 0.0

    def stored_bytes(self) -> int:
        return host.allocated_bytes([path for path in self.backends if path.exists()])

    def note_memory(self) -> None:
        """Adds up the peaks of the daemons. A filesystem in the kernel has none."""
        daemons = host.processes_naming(self.directory)
        self.peak_bytes = max(self.peak_bytes, sum(map(host.peak_memory_bytes, daemons)))


@contextmanager
def started(peer: Peer) -> Iterator[None]:
    peer.mount.mkdir(parents=True)
    try:
        peer.start()
        yield
    finally:
        peer.stop()
        shutil.rmtree(peer.directory)


class Redundant(Peer):
    @abstractmethod
    def lose(self, index: int) -> None:
        """Takes a backend away, and leaves the filesystem mounted."""

    @abstractmethod
    def rebuild(self, index: int) -> None:
        """Restores the one lost backend, durably."""


class Passthrough(Peer):
    def start(self) -> None:
        self.backends[0].mkdir()
        options = "cache.files=off,allow_other,use_ino,minfreespace=1M"
        run("mergerfs", "-o", options, self.backends[0], self.mount)


class Mubfs(Redundant):
    def __init__(self, directory: Path, binary: Path, options: list[str]) -> None:
        super().__init__(directory)
        self.binary = binary
        self.options = options
        self.mount_options: list[str] = []
        self.key_options: list[str] = []
        self.index = directory / "index"

    def start(self) -> None:
        options = self.options
        if "--encrypt" in options:
            key_file = self.directory / "key"
            key_file.touch(0o600)
            key_file.write_bytes(os.urandom(32))
            options, self.key_options = [*options, f"--key-file={key_file}"], ["-o", f"key_file={key_file}"]
        run(self.binary, "create", *options, *self.backends)
        self.attach()

    def attach(self) -> None:
        options = [*self.mount_options, *self.key_options]
        run(self.binary, "mount", *options, "--index-dir", self.index, *self.backends, self.mount)

    def pid(self) -> int:
        return int(json.loads(run(self.binary, "status", "--json", self.mount, check=False))["pid"])

    def note_memory(self) -> None:
        self.peak_bytes = max(self.peak_bytes, host.peak_memory_bytes(self.pid()))

    def detach(self) -> float:
        self.note_memory()
        return host.timed(lambda: run(self.binary, "unmount", self.mount))

    def stop(self) -> None:
        run(self.binary, "unmount", self.mount, check=False)

    def settle(self) -> float:
        seconds = self.detach()
        self.attach()
        return seconds

    def lose(self, index: int) -> None:
        self.detach()
        shutil.rmtree(self.backends[index])
        self.attach()

    def rebuild(self, index: int) -> None:
        run(self.binary, "rebuild", self.mount)


class MubfsWithSnapshots(Mubfs):
    """Has a thousand snapshots, each with its own version of a file. What the jobs write is in none."""

    def start(self) -> None:
        super().start()
        for number in range(1000):
            (self.mount / "history").write_text(f"{number}\n")
            run(self.binary, "snapshot", "create", number, self.mount)


class Btrfs(Redundant):
    """raid6 data and raid1c3 metadata, on loop devices with direct I/O."""

    def __init__(self, directory: Path, device_bytes: int) -> None:
        super().__init__(directory)
        self.device_bytes = device_bytes
        self.mount_options = ["noatime", "nodiscard"]
        self.loops: dict[int, str] = {}

    def plug(self, index: int) -> None:
        run("fallocate", "--length", self.device_bytes, self.backends[index])
        self.loops[index] = run("losetup", "--find", "--show", "--direct-io=on", self.backends[index]).strip()

    def unplug(self, index: int) -> None:
        loop = self.loops.pop(index)
        run("btrfs", "device", "scan", "--forget", loop, check=False)
        run("losetup", "--detach", loop)
        self.backends[index].unlink()

    def attach(self) -> None:
        options = [*self.mount_options, *(f"device={loop}" for loop in self.loops.values())]
        if len(self.loops) < BACKENDS:
            options.append("degraded")
        run("mount", "-o", ",".join(options), next(iter(self.loops.values())), self.mount)

    def start(self) -> None:
        for index in range(BACKENDS):
            self.plug(index)
        run("mkfs.btrfs", "--quiet", "--nodiscard", "-d", "raid6", "-m", "raid1c3", *self.loops.values())
        self.attach()

    def stop(self) -> None:
        super().stop()
        for index in list(self.loops):
            self.unplug(index)

    def stored_bytes(self) -> int:
        """btrfs's own total leaves raid6 out, so each kind of chunk is multiplied by its cost."""
        costs = {"RAID6": 1.5, "RAID1C3": 3.0}
        kinds = re.findall(
            r", (\w+): total=\d+, used=(\d+)", run("btrfs", "filesystem", "df", "-b", self.mount)
        )
        return round(sum(int(used) * costs.get(profile, 0.0) for profile, used in kinds))

    def lose(self, index: int) -> None:
        run("umount", self.mount)
        self.unplug(index)
        for loop in self.loops.values():
            run("btrfs", "device", "scan", "--forget", loop, check=False)
        self.attach()

    def rebuild(self, index: int) -> None:
        self.plug(index)
        run("btrfs", "replace", "start", "-B", "-K", index + 1, self.loops[index], self.mount)
        run("sync", "--file-system", self.mount)


class Gluster(Redundant):
    """A dispersed volume whose servers have a network of their own, with only a loopback device."""

    ADDRESS = "192.0.2.1"
    PRIVATE: ClassVar[dict[str, str]] = {
        "state": "/var/lib/glusterd",
        "log": "/var/log/glusterfs",
        "run": "/run",
    }

    def __init__(self, directory: Path) -> None:
        super().__init__(directory)
        self.holder: subprocess.Popen[bytes] | None = None
        self.init = 0

    def inside(self, *command: object) -> str:
        return run("nsenter", "--target", self.init, "--net", "--mount", "--pid", *command)

    def volume(self, *words: object) -> str:
        return self.inside("gluster", "--mode=script", "volume", *words)

    def brick(self, index: int) -> str:
        return f"{self.ADDRESS}:{self.backends[index]}"

    def server_network(self) -> list[str]:
        """What goes before a command, for it to run in the servers' network."""
        script = f'ip link set lo up && ip address add {self.ADDRESS}/32 dev lo && exec "$@"'
        return ["unshare", "--net", "sh", "-c", script, "sh"]

    def client_network(self) -> list[str]:
        return ["nsenter", "--target", str(self.init), "--net"]

    def configure(self) -> None:
        """Sets the options of the volume that are not to be the defaults."""

    def isolate(self) -> None:
        unshare = "unshare --mount --pid --fork --mount-proc --kill-child"
        # bash, as the first process, reaps the daemons that end.
        command = [*self.server_network(), *unshare.split(), "bash", "-c", "sleep infinity & wait"]
        self.holder = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        children = Path(f"/proc/{self.holder.pid}/task/{self.holder.pid}/children")

        def has_init() -> bool:
            with suppress(FileNotFoundError, ProcessLookupError):
                for child in children.read_text().split():
                    if Path(f"/proc/{child}/comm").read_text() == "bash\n":
                        self.init = int(child)
            return self.init != 0

        host.wait_until(has_init, "the namespaces")
        for name, target in self.PRIVATE.items():
            (self.directory / name).mkdir()
            self.inside("mount", "--mkdir", "--bind", self.directory / name, target)
        resolver = self.directory / "resolv.conf"
        resolver.write_text("nameserver 127.0.0.1\n")
        self.inside("mount", "--bind", resolver, "/etc/resolv.conf")

    def start(self) -> None:
        self.isolate()
        settings = self.directory / "glusterd.vol"
        bind = f"    option transport.socket.bind-address {self.ADDRESS}\nend-volume"
        settings.write_text(Path("/etc/glusterfs/glusterd.vol").read_text().replace("end-volume", bind))
        self.inside("glusterd", "--volfile", settings, "--pid-file", "/run/glusterd.pid")
        bricks = map(self.brick, range(BACKENDS))
        self.volume("create", "bench", "disperse", BACKENDS, "redundancy", 2, *bricks, "force")
        self.volume("start", "bench")
        self.configure()
        time.sleep(3)
        client = [
            f"--volfile-server={self.ADDRESS}",
            "--volfile-id=bench",
            f"--log-file={self.directory}/log/client",
        ]
        run(*self.client_network(), "glusterfs", *client, self.mount)
        host.wait_until(lambda: os.path.ismount(self.mount), "the GlusterFS client")

    def stop(self) -> None:
        super().stop()
        if self.holder is not None:
            os.kill(self.init or self.holder.pid, signal.SIGKILL)
            self.holder.wait()

    def lose(self, index: int) -> None:
        self.volume("reset-brick", "bench", self.brick(index), "start")
        time.sleep(2)
        shutil.rmtree(self.backends[index])

    def reset_brick(self, index: int) -> None:
        self.volume("reset-brick", "bench", self.brick(index), self.brick(index), "commit", "force")

    def is_healed(self, index: int) -> bool:
        healed = {path.name: path.stat().st_blocks * 512 for path in self.backends[index].glob("*.dat")}
        wanted = self.backends[(index + 1) % BACKENDS].glob("*.dat")
        return all(healed.get(path.name, 0) >= path.stat().st_size for path in wanted)

    def rebuild(self, index: int) -> None:
        self.reset_brick(index)
        host.wait_until(lambda: self.is_healed(index), "GlusterFS to heal", seconds=900)
        os.sync()
