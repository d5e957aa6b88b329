"""Cuts off backends under fio. Each has a network namespace, and the client has another."""

import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from benchmark.host import fio, run, say, timed, wait_until
from benchmark.network import add_namespace, connect, enter

from .rig import BACKENDS, Rig

LONG_CUT_SECONDS = 15
SHORT_CUT_SECONDS = 3
LOAD = (
    "--rw=randwrite --bsrange=4k-256k --size=16M --direct=1 --fsync=8 --verify=crc32c --verify_state_save=0"
)
DROP_ALL = """add table inet cut
add chain inet cut in { type filter hook input priority 0; policy drop; }
add chain inet cut out { type filter hook output priority 0; policy drop; }"""


def build_network(rig: Rig) -> list[str]:
    """Gives each backend a link of its own to the client, and returns their namespaces."""
    client = add_namespace(rig.stack, "client")
    rig.ssh[:0] = enter(client)
    hosts = [add_namespace(rig.stack, str(index)) for index in range(BACKENDS)]
    places = []
    for index, host in enumerate(hosts):
        near, far = f"192.0.2.{4 * index + 1}", f"192.0.2.{4 * index + 2}"
        connect(f"link{index}", {client: near, host: far})
        rig.start_sshd(far, 22, enter(host))
        places.append(far)
    rig.use(places)
    return hosts


@contextmanager
def cut_off(hosts: list[str]) -> Iterator[None]:
    for host in hosts:
        run(*enter(host), "nft", DROP_ALL)
    try:
        yield
    finally:
        for host in hosts:
            run(*enter(host), "nft", "delete table inet cut")


@contextmanager
def under_load(rig: Rig, name: str = "load", options: str = LOAD) -> Iterator[list[float]]:
    """Keeps fio writing and verifying, a file after another, and lists the seconds that each took.

    Any error of fio's is raised.
    """
    stop = threading.Event()
    passes: list[float] = []

    def load() -> None:
        while not stop.is_set():
            passes.append(timed(lambda: fio(rig.mountpoint / f"{name}{len(passes) % 8}", options)))

    with ThreadPoolExecutor(1) as executor:
        running = executor.submit(load)
        try:
            yield passes
        except BaseException:
            if running.done():
                say(f"{name} fio had failed: {running.exception()}")
            else:
                rig.kill()  # Or fio would wait as long as the pool does.
            raise
        finally:
            stop.set()
        running.result()
        print(f"fio wrote and verified 16 MiB {len(passes)} times, with no error")


def away(rig: Rig) -> list[int]:
    return [backend["index"] for backend in rig.report("status")["backends"] if backend["state"] != "online"]


def long_cut(rig: Rig, hosts: list[str], indexes: list[int]) -> None:
    with cut_off([hosts[index] for index in indexes]):
        noticed = timed(lambda: wait_until(lambda: away(rig) == indexes, "the cut to be noticed", 30))
        time.sleep(max(0, LONG_CUT_SECONDS - noticed))
    healed = timed(lambda: wait_until(lambda: not away(rig), "the backends to catch up"))
    print(f"cut of backends {indexes}: noticed in {noticed:.1f} s, caught up {healed:.1f} s after its end")


def short_cut(rig: Rig, hosts: list[str]) -> list[str]:
    before = rig.log.read_text()
    with cut_off(hosts):
        time.sleep(SHORT_CUT_SECONDS)
    time.sleep(LONG_CUT_SECONDS - SHORT_CUT_SECONDS)
    faults = rig.log.read_text()[len(before) :].count("going on without")
    print(f"cut of all backends for {SHORT_CUT_SECONDS} s: {faults} were faulted")
    return ["a short cut faulted backends"] if faults else []


def digests(rig: Rig) -> str:
    return run("sha256sum", *sorted(rig.mountpoint.iterdir()))


def check_redundancy(rig: Rig) -> list[str]:
    """Scrubs, reads every file again from four backends, and unmounts."""
    misses = []
    scrub = rig.report("scrub")
    print(f"scrub: {scrub['checked_bytes']} bytes checked, {scrub['repaired_bytes']} repaired")
    if not scrub["checked_bytes"] or scrub["repaired_bytes"] or scrub["damaged_files"]:
        misses.append("the scrub was not clean")
    before = digests(rig)
    rig.unmount()
    # The backends that were cut off must now supply what they caught up on.
    rig.urls = [rig.urls[index] for index in (0, 2, 4, 5)]
    rig.mount()
    if digests(rig) != before:
        misses.append("the files differ when read from the backends that caught up")
    rig.unmount()
    return misses


def check(rig: Rig) -> list[str]:
    hosts = build_network(rig)
    rig.mubfs("create", *rig.urls)
    rig.mount()
    with under_load(rig):
        misses = short_cut(rig, hosts)
        long_cut(rig, hosts, [0])
        long_cut(rig, hosts, [2, 5])
    return misses + check_redundancy(rig)
