"""mubfs and GlusterFS with their backends on the servers of a network, and all else on its client."""

import os
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from remote.rig import Rig

from . import host
from .host import run
from .network import Network, Server, enter
from .peers import Gluster, Redundant


@dataclass(frozen=True)
class Layout:
    data: int = 4
    parity: int = 2
    # Whether each backend has a host of its own.
    is_switched: bool = False
    # The last backends are away while the jobs run, or are directories of the client.
    away: int = 0
    local: int = 0

    @property
    def backends(self) -> int:
        return self.data + self.parity


class LinkedMubfs(Redundant):
    def __init__(
        self,
        directory: Path,
        network: Network,
        layout: Layout,
        binary: Path,
        options: list[str],
        forwards: bool,
    ) -> None:
        super().__init__(directory)
        self.network, self.layout = network, layout
        self.binary, self.options, self.forwards = binary, options, forwards
        self.stack = ExitStack()

    def start(self) -> None:
        count = self.layout.backends
        self.rig = Rig(self.stack, self.binary, self.directory, count)
        self.mount, self.backends = self.rig.mountpoint, self.rig.backends
        self.rig.ssh[:0] = enter(self.network.client)
        self.rig.mount_options = ["forward"] if self.forwards else []
        for server in self.network.servers:
            self.rig.start_sshd(server.address, 22, enter(server.namespace))
        self.rig.use([self.network.server_of(index).address for index in range(count)])
        for index in range(count - self.layout.local, count):
            self.rig.urls[index] = str(self.backends[index])
        self.rig.mubfs("create", "--parity", self.layout.parity, *self.options, *self.rig.urls)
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
        # It exits with 1 if another backend stays away.
        self.rig.mubfs("rebuild", "--onto", self.rig.urls[index], self.mount, check=not self.layout.away)

    def forwarded_bytes(self) -> int:
        """What the backends have sent each other since the mount, by mubfs's own count."""
        stats = self.rig.report("stats")
        counters = [
            ("update", "forwarded_bytes"),
            ("update", "peer_fetched_bytes"),
            ("repair", "forwarded_bytes"),
        ]
        return sum(stats[kind].get(name, 0) for kind, name in counters)


class GlusterServer(Gluster):
    """A glusterd on one of a network's servers."""

    def __init__(self, directory: Path, server: Server) -> None:
        super().__init__(directory)
        self.server = server

    def server_network(self) -> list[str]:
        return enter(self.server.namespace)

    def start(self) -> None:
        self.isolate()
        own = f"    option transport.socket.bind-address {self.server.address}\nend-volume"
        path = self.directory / "glusterd.vol"
        path.write_text(Path("/etc/glusterfs/glusterd.vol").read_text().replace("end-volume", own))
        self.inside("glusterd", "--volfile", path, "--pid-file", "/run/glusterd.pid")


class LinkedGluster(GlusterServer):
    """The client heals, since the self-heal daemon would run beside the bricks and skip the client's link."""

    def __init__(self, directory: Path, network: Network, layout: Layout) -> None:
        super().__init__(directory, network.servers[0])
        self.network, self.layout = network, layout
        self.backends = [directory / f"backend{index}" for index in range(layout.backends)]
        self.others = [GlusterServer(directory / other.address, other) for other in network.servers[1:]]

    def brick(self, index: int) -> str:
        return f"{self.network.server_of(index).address}:{self.backends[index]}"

    def start(self) -> None:
        super().start()
        for other in self.others:
            other.directory.mkdir()
            other.start()
            self.inside("gluster", "peer", "probe", other.server.address)
        joined = "Peer in Cluster (Connected)"
        host.wait_until(
            lambda: self.inside("gluster", "peer", "status").count(joined) == len(self.others), "the peers"
        )
        count = self.layout.backends
        shape = ["disperse", count, "redundancy", self.layout.parity]
        self.volume("create", "bench", *shape, *map(self.brick, range(count)), "force")
        self.volume("start", "bench")
        self.configure()
        volume = ["-s", self.server.address, "--volfile-id=bench", "-l", self.directory / "log/client"]
        run(*enter(self.network.client), "glusterfs", *volume, self.mount)
        host.wait_until(lambda: os.path.ismount(self.mount), "the GlusterFS client")
        for index in range(count):
            self.await_brick(index, connected=True)

    def stop(self) -> None:
        super().stop()
        for other in self.others:
            other.stop()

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
