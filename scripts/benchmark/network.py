"""Network namespaces, and slow links between them."""

import json
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from .host import run


def enter(namespace: str) -> list[str]:
    return ["nsenter", f"--net=/run/netns/{namespace}"]


def remove_namespace(name: str) -> None:
    for pid in run("ip", "netns", "pids", name).split():
        with suppress(ProcessLookupError):
            os.kill(int(pid), signal.SIGKILL)
    run("ip", "netns", "delete", name)


def add_namespace(stack: ExitStack, role: str) -> str:
    name = f"mubfs-{os.getpid()}-{role}"
    run("ip", "netns", "add", name)
    stack.callback(remove_namespace, name)
    return name


def connect(device: str, addresses: dict[str, str]) -> None:
    """Joins two namespaces by a veth pair, and gives each its address."""
    near, far = addresses
    run("ip", "-n", near, "link", "add", device, "type", "veth", "peer", "name", device, "netns", far)
    for namespace, address in addresses.items():
        run("ip", "-n", namespace, "address", "add", f"{address}/30", "dev", device)
        run("ip", "-n", namespace, "link", "set", device, "up")


@dataclass(frozen=True)
class Interface:
    """One end of a link."""

    namespace: str
    device: str

    def prepare(self) -> None:
        run("ip", "-n", self.namespace, "link", "set", "lo", "up")
        # Otherwise the counters see one set of headers for each 64 KiB, not for each frame.
        run("ip", "-n", self.namespace, "link", "set", self.device, "gso_max_segs", 1, "up")

    def qdisc(self, verb: str, *words: str) -> None:
        run("tc", "-n", self.namespace, "qdisc", verb, "dev", self.device, "root", *words)

    def counters(self) -> tuple[int, int]:
        """The bytes that it has sent and received."""
        (device,) = json.loads(
            run("ip", "-n", self.namespace, "-json", "-stats", "link", "show", self.device)
        )
        return device["stats64"]["tx"]["bytes"], device["stats64"]["rx"]["bytes"]


@dataclass(frozen=True)
class Server:
    namespace: str
    address: str


class Network:
    """A client, and the servers of its backends."""

    DEVICE = "link0"
    CLIENT_ADDRESS = "192.0.2.2"

    def __init__(self, client: str, servers: list[Server], far_ends: list[Interface]) -> None:
        self.client, self.servers = client, servers
        self.client_end = Interface(client, self.DEVICE)
        self.server_ends = [Interface(server.namespace, self.DEVICE) for server in servers]
        self.ends = [self.client_end, *self.server_ends, *far_ends]
        for end in self.ends:
            end.prepare()

    def server_of(self, backend: int) -> Server:
        return self.servers[backend % len(self.servers)]

    @contextmanager
    def limited(self, megabits_per_second: int) -> Iterator[None]:
        """Each direction of each link gets the whole rate, as on Ethernet."""
        for end in self.ends:
            end.qdisc("add", *f"tbf rate {megabits_per_second}mbit burst 64k latency 50ms".split())
        try:
            yield
        finally:
            for end in self.ends:
                end.qdisc("delete")

    def counters(self) -> tuple[int, int, int]:
        """The bytes that the client has sent and received, and that the servers have sent to each other."""
        sent, received = self.client_end.counters()
        return sent, received, sum(end.counters()[0] for end in self.server_ends) - received


def one_link(stack: ExitStack) -> Network:
    """One server has all the backends."""
    client, server = add_namespace(stack, "client"), Server(add_namespace(stack, "server"), "192.0.2.1")
    connect(Network.DEVICE, {client: Network.CLIENT_ADDRESS, server.namespace: server.address})
    return Network(client, [server], [])


def switched(stack: ExitStack, hosts: int) -> Network:
    """The client and each host have a link of their own to a bridge."""
    switch, client = add_namespace(stack, "switch"), add_namespace(stack, "client")
    run("ip", "-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
    servers = [
        Server(add_namespace(stack, f"host{index}"), f"192.0.2.{10 + index}") for index in range(hosts)
    ]
    ports = []
    for number, node in enumerate([Server(client, Network.CLIENT_ADDRESS), *servers]):
        ports.append(Interface(switch, f"port{number}"))
        pair = f"port{number} master bridge0 type veth peer name {Network.DEVICE} netns {node.namespace}"
        run("ip", "-n", switch, "link", "add", *pair.split())
        run("ip", "-n", node.namespace, "address", "add", f"{node.address}/24", "dev", Network.DEVICE)
    return Network(client, servers, ports)
