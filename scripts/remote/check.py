"""The command line of scripts/remote-check."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmark.host import prepare

from . import cuts, delay, outage
from .rig import Rig

CHECKS = {
    "cuts": cuts.check,
    "outage": outage.check,
    "overwrites": delay.check_overwrites,
    "transfers": delay.check_transfers,
}
PACKAGES = ["fio", "fuse3", "iproute2", "nftables", "openssh-client", "openssh-server"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Checks remote backends on cut and slow links.")
    parser.add_argument("--binary", type=Path, help="the mubfs to check, in place of a release build")
    parser.add_argument("--only", choices=CHECKS, help="run one of the checks")
    arguments = parser.parse_args()
    binary = prepare(PACKAGES, arguments.binary)
    misses: list[str] = []
    for name in [arguments.only] if arguments.only else CHECKS:
        with ExitStack() as stack:
            misses += CHECKS[name](Rig(stack, binary))
    for miss in misses:
        print(f"MISSED: {miss}")
    sys.exit(1 if misses else 0)
