"""Checks that listing and emptying a directory take time linear in its size.

usage: large_directory.py make|time DIRECTORY ENTRIES
       large_directory.py compare SMALL_TIMES LARGE_TIMES
"""

import json
import os
import random
import sys
import time
from pathlib import Path

# Ten times the entries would cost ten times as much each if the time were quadratic.
LARGEST_GROWTH = 3.0


def names(entries: int) -> list[str]:
    dice = random.Random(entries)
    return [f"{dice.getrandbits(48):012x}-{number}" for number in range(entries)]


def make(directory: Path, entries: int) -> None:
    directory.mkdir()
    for name in names(entries):
        os.mknod(directory / name)


def measure(directory: Path, entries: int) -> None:
    """Prints the microseconds that listing and deleting take for each entry."""
    started = time.monotonic()
    listed = os.listdir(directory)
    listed_at = time.monotonic()
    for name in listed:
        os.unlink(f"{directory}/{name}")
    directory.rmdir()
    seconds = {"list": listed_at - started, "delete": time.monotonic() - listed_at}
    if sorted(listed) != sorted(names(entries)):
        sys.exit("the listing is wrong")
    print(json.dumps({step: spent / entries * 1e6 for step, spent in seconds.items()}))


def compare(small_times: Path, large_times: Path) -> None:
    small: dict[str, float] = json.loads(small_times.read_text())
    large: dict[str, float] = json.loads(large_times.read_text())
    steps = ", ".join(f"{step} {small[step]:.1f} and {large[step]:.1f}" for step in small)
    report = f"microseconds an entry at {small_times.name} and {large_times.name}: {steps}"
    if any(large[step] > LARGEST_GROWTH * small[step] for step in small):
        sys.exit(f"not linear: {report}")
    print(report)


if __name__ == "__main__":
    command, first, second = sys.argv[1:]
    if command == "compare":
        compare(Path(first), Path(second))
    else:
        {"make": make, "time": measure}[command](Path(first), int(second))
