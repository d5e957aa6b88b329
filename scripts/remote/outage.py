"""Cuts off every backend for a minute. fio must see a pause and no error, and the pool must recover."""

import time
from contextlib import ExitStack
from statistics import median

from benchmark.host import timed, wait_until

from .cuts import LOAD, build_network, check_redundancy, cut_off, under_load
from .rig import Rig

OUTAGE_SECONDS = 60
NOTICE_SECONDS = 20
RECOVERY_SECONDS = 60
LOADS = {
    "synced": LOAD,
    # Leaves writes in the daemon that were accepted and are on no backend yet.
    "unsynced": "--rw=randwrite --bsrange=4k-256k --size=16M --verify=crc32c --verify_state_save=0",
}


def state(rig: Rig) -> str:
    status = rig.report("status")
    return "waiting" if status["state"] == "failed" and status.get("waiting") else str(status["state"])


def wait_for_passes(loads: dict[str, list[float]], count: int) -> None:
    goals = {name: len(passes) + count for name, passes in loads.items()}
    wait_until(
        lambda: all(len(loads[name]) >= goal for name, goal in goals.items()),
        "fio to go on",
        RECOVERY_SECONDS,
    )


def watch_outage(rig: Rig) -> list[str]:
    """Returns at the end of the outage, having asked for the status every second."""
    end = time.monotonic() + OUTAGE_SECONDS
    noticed = timed(lambda: wait_until(lambda: state(rig) == "waiting", "status to show it", NOTICE_SECONDS))
    states = []
    while (left := end - time.monotonic()) > 0:
        states.append(state(rig))
        time.sleep(min(1, left))
    print(
        f"cut of all backends for {OUTAGE_SECONDS} s: status said waiting after {noticed:.1f} s, "
        f"and then {states.count('waiting')} times in {len(states)}"
    )
    return [] if set(states) == {"waiting"} else [f"during the outage, status said {sorted(set(states))}"]


def watch_recovery(rig: Rig) -> None:
    resumed = timed(lambda: wait_until(lambda: state(rig) != "waiting", "it to resume", RECOVERY_SECONDS))
    healed = timed(lambda: wait_until(lambda: state(rig) == "healthy", "a healthy pool", RECOVERY_SECONDS))
    print(f"after the cut, the pool resumed in {resumed:.1f} s and was healthy in {resumed + healed:.1f} s")


def check_pause(name: str, passes: list[float]) -> list[str]:
    """Whole passes are timed, since fio's own latencies leave out a wait in `open` or `close`."""
    longest, usual = max(passes), median(passes)
    print(f"{name} fio paused for {longest - usual:.1f} s: a pass took {longest:.1f} s, not {usual:.1f} s")
    return [] if longest > OUTAGE_SECONDS - usual else [f"{name} fio was not held up by the outage"]


def check(rig: Rig) -> list[str]:
    hosts = build_network(rig)
    rig.mubfs("create", *rig.urls)
    rig.mount()
    with ExitStack() as stack:
        loads = {name: stack.enter_context(under_load(rig, name, options)) for name, options in LOADS.items()}
        wait_for_passes(loads, 3)
        with cut_off(hosts):
            misses = watch_outage(rig)
        watch_recovery(rig)
        wait_for_passes(loads, 3)
    for name, passes in loads.items():
        misses += check_pause(name, passes)
    return misses + check_redundancy(rig)
