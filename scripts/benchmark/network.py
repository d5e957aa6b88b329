"""Network namespaces, and a slow link between two of them."""

import json
import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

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


class Link:
    """The only way between a client and the server of all its backends."""

    DEVICE = "link0"
    SERVER_ADDRESS = "192.0.2.1"

    def __init__(self, stack: ExitStack) -> None:
        self.client, self.server = add_namespace(stack, "client"), add_namespace(stack, "server")
        connect(self.DEVICE, {self.client: "192.0.2.2", self.server: self.SERVER_ADDRESS})
        for end in (self.client, self.server):
            run("ip", "-n", end, "link", "set", "lo", "up")
            # Otherwise the counters see one set of headers for each 64 KiB, not for each frame.
            run("ip", "-n", end, "link", "set", self.DEVICE, "gso_max_segs", 1)

    @contextmanager
    def limited(self, megabits_per_second: int) -> Iterator[None]:
        """Each direction gets the whole rate, as on Ethernet."""
        bucket = f"tbf rate {megabits_per_second}mbit burst 64k latency 50ms"
        for end in (self.client, self.server):
            run("tc", "-n", end, "qdisc", "add", "dev", self.DEVICE, "root", *bucket.split())
        try:
            yield
        finally:
            for end in (self.client, self.server):
                run("tc", "-n", end, "qdisc", "delete", "dev", self.DEVICE, "root")

    def counters(self) -> tuple[int, int]:
        """The bytes that the client's interface has sent and received."""
        (device,) = json.loads(run("ip", "-n", self.client, "-json", "-stats", "link", "show", self.DEVICE))
        return device["stats64"]["tx"]["bytes"], device["stats64"]["rx"]["bytes"]
