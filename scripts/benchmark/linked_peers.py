"""mubfs and GlusterFS with their backends at one end of a link, and all else at the other."""

import os
import shutil
from contextlib import ExitStack
from pathlib import Path

from remote.rig import Rig

from . import host
from .network import Link, enter
from .peers import BACKENDS, Gluster, Redundant


class LinkedMubfs(Redundant):
    def __init__(self, directory: Path, link: Link, binary: Path, options: list[str]) -> None:
        super().__init__(directory)
        self.link = link
        self.binary = binary
        self.options = options
        self.stack = ExitStack()

    def start(self) -> None:
        self.rig = Rig(self.stack, self.binary, self.directory)
        self.mount, self.backends = self.rig.mountpoint, self.rig.backends
        self.rig.ssh[:0] = enter(self.link.client)
        self.rig.start_sshd(Link.SERVER_ADDRESS, 22, enter(self.link.server))
        self.rig.use([Link.SERVER_ADDRESS] * BACKENDS)
        self.rig.mubfs("create", *self.options, *self.rig.urls)
        self.rig.mount()

    def stop(self) -> None:
        with self.stack:
            if os.path.ismount(self.mount):
                self.rig.unmount()

    def settle(self) -> float:
        seconds = host.timed(self.rig.unmount)
        self.rig.mount()
        return seconds

    def lose(self, index: int) -> None:
        self.rig.unmount()
        shutil.rmtree(self.backends[index])
        self.rig.mount()

    def rebuild(self, index: int) -> None:
        self.rig.mubfs("rebuild", self.mount)


class LinkedGluster(Gluster):
    """The client heals, since the self-heal daemon would run beside the bricks and skip the link."""

    ADDRESS = Link.SERVER_ADDRESS

    def __init__(self, directory: Path, link: Link) -> None:
        super().__init__(directory)
        self.link = link

    def server_network(self) -> list[str]:
        return enter(self.link.server)

    def client_network(self) -> list[str]:
        return enter(self.link.client)

    def configure(self) -> None:
        self.volume("set", "bench", "cluster.disperse-self-heal-daemon", "disable")
        # A heal that the client began by itself would start before the clock does.
        self.volume("set", "bench", "disperse.background-heals", 0)

    def lose(self, index: int) -> None:
        super().lose(index)
        self.await_brick(index, connected=False)

    def replace(self, index: int) -> None:
        """Returns once the client has the empty brick, which takes seconds whatever there is to heal."""
        self.reset_brick(index)
        self.await_brick(index, connected=True)

    def await_brick(self, index: int, connected: bool) -> None:
        state = self.mount / ".meta/graphs/active/bench-disperse-0/private"

        def is_up() -> bool:
            mask = state.read_text().split("childs_up_mask = ")[1].split()[0]
            return bool(int(mask, 2) >> index & 1)

        host.wait_until(lambda: is_up() == connected, "the client to notice the brick")

    def rebuild(self, index: int) -> None:
        # The self-heal daemon heals each file by asking for this attribute too.
        for path in (self.mount, *self.mount.glob("*.dat")):
            os.getxattr(path, "trusted.ec.heal")
        os.sync()
        if not self.is_healed(index):
            raise RuntimeError("GlusterFS's client did not heal the brick")
