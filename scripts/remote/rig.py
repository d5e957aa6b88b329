"""A scratch pool behind sshds with throwaway keys, all removed when the stack unwinds."""

import json
import os
import shlex
import signal
import subprocess
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from benchmark.host import run, wait_until

BACKENDS = 6


class Rig:
    def __init__(
        self, stack: ExitStack, binary: Path, parent: Path = Path("/var/tmp"), backends: int = BACKENDS
    ) -> None:
        self.stack = stack
        self.root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mubfs-", dir=parent)))
        self.mountpoint = self.root / "mnt"
        self.log = self.root / "daemon.log"
        self.binary = self.root / "mubfs"
        self.binary.symlink_to(binary)
        self.mountpoint.mkdir()
        self.backends = [self.root / f"b{index}" for index in range(backends)]
        self.urls: list[str] = []
        self.daemon: int | None = None
        for key in ("host_key", "key"):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.root / key)
        (self.root / "known_hosts").write_text("* " + (self.root / "host_key.pub").read_text())
        self.ssh = [
            "ssh",
            "-F",
            "none",
            "-i",
            f"{self.root}/key",
            f"-oUserKnownHostsFile={self.root}/known_hosts",
        ]
        # Callers adapt `ssh` to the client's network.
        self.ssh_between_hosts = shlex.join(self.ssh)
        self.mount_options: list[str] = []
        stack.callback(self.clear_mount)

    def start_sshd(self, address: str, port: int, prefix: list[str]) -> None:
        Path("/run/sshd").mkdir(exist_ok=True)
        pid_file = self.root / f"sshd-{address}.pid"
        settings = [
            f"ListenAddress={address}:{port}",
            f"HostKey={self.root}/host_key",
            f"AuthorizedKeysFile={self.root}/key.pub",
            f"PidFile={pid_file}",
            "StrictModes=no",
            "LogLevel=ERROR",
            f'SetEnv=HOME={self.root} PATH={self.root}:/usr/bin:/bin "MUBFS_RSH={self.ssh_between_hosts}"',
        ]
        options = [f"-o{setting}" for setting in settings]
        sshd = subprocess.Popen([*prefix, "/usr/sbin/sshd", "-D", "-f", "/dev/null", *options])
        self.stack.callback(sshd.wait)
        self.stack.callback(sshd.terminate)
        wait_until(pid_file.exists, "sshd to listen", 20)

    def use(self, places: list[str]) -> None:
        """Reaches each backend through the HOST:PORT given for it."""
        self.urls = [f"ssh://{place}{path}" for place, path in zip(places, self.backends, strict=True)]

    def mubfs(self, *words: object, check: bool = True) -> str:
        settings = [f"MUBFS_RSH={shlex.join(self.ssh)}", f"MUBFS_INDEX_DIR={self.root}/index"]
        return run("env", *settings, self.binary, *words, check=check)

    def report(self, command: str) -> dict[str, Any]:
        report: dict[str, Any] = json.loads(self.mubfs(command, "--json", self.mountpoint, check=False))
        return report

    def mount(self) -> None:
        options = ",".join([f"log={self.log}", *self.mount_options])
        self.mubfs("mount", "-o", options, *self.urls, self.mountpoint)
        self.daemon = os.pidfd_open(self.report("status")["pid"])

    def unmount(self) -> None:
        self.mubfs("unmount", self.mountpoint)
        self.kill()

    def kill(self) -> None:
        if self.daemon is not None:
            with suppress(ProcessLookupError):
                signal.pidfd_send_signal(self.daemon, signal.SIGKILL)
            os.close(self.daemon)
            self.daemon = None

    def clear_mount(self) -> None:
        self.kill()
        run("fusermount3", "-uz", self.mountpoint, check=False)
