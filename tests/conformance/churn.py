"""Eight processes write, rename and delete in shared directories, each checking its own files.

usage: churn.py run MOUNT EXPECTED SECONDS
       churn.py verify MOUNT EXPECTED

`run` leaves the hash of every file in EXPECTED for `verify`.
"""

import hashlib
import json
import os
import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

WRITERS = 8
DIRECTORIES = 4
NAMES_PER_DIRECTORY = 6
LARGEST_OFFSET = 4 << 20
LARGEST_WRITE = 1 << 20
# An operation slower than this counts as a hang.
LONGEST_SECONDS = 60


@dataclass
class Outcome:
    operations: int
    slowest_seconds: float
    hashes: dict[str, str]


class Writer:
    def __init__(self, mount: Path, number: int) -> None:
        self.mount = mount
        self.number = number
        self.dice = random.Random(number)
        self.files: dict[str, bytearray] = {}

    def any_name(self) -> str:
        directory = self.dice.randrange(DIRECTORIES)
        return f"{directory}/{self.number}-{self.dice.randrange(NAMES_PER_DIRECTORY)}"

    def write(self, name: str) -> None:
        contents = self.files.setdefault(name, bytearray())
        offset = self.dice.choice([0, len(contents), self.dice.randrange(LARGEST_OFFSET)])
        data = self.dice.randbytes(1 + (self.dice.randrange(LARGEST_WRITE) >> self.dice.randrange(12)))
        contents.extend(bytes(max(0, offset - len(contents))))
        contents[offset : offset + len(data)] = data
        with open(os.open(self.mount / name, os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
            file.seek(offset)
            file.write(data)
            file.flush()
            if self.dice.randrange(10) == 0:
                os.fsync(file.fileno())

    def read(self, name: str) -> None:
        with open(self.mount / name, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            if file.read() != self.files[name]:
                raise AssertionError(f"{name} reads back wrong")

    def truncate(self, name: str) -> None:
        size = self.dice.randrange(len(self.files[name]) + 1)
        os.truncate(self.mount / name, size)
        del self.files[name][size:]

    def rename(self, name: str) -> None:
        new_name = self.any_name()
        os.rename(self.mount / name, self.mount / new_name)
        self.files[new_name] = self.files.pop(name)

    def delete(self, name: str) -> None:
        os.unlink(self.mount / name)
        del self.files[name]

    def list_beside(self, name: str) -> None:
        directory = name.split("/")[0]
        listed = [f"{directory}/{entry}" for entry in os.listdir(self.mount / directory)]
        prefix = f"{directory}/{self.number}-"
        own = sorted(entry for entry in listed if entry.startswith(prefix))
        if own != sorted(entry for entry in self.files if entry.startswith(prefix)):
            raise AssertionError(f"directory {directory} lists wrong")

    def step(self) -> None:
        name = self.any_name()
        others = [self.read, self.truncate, self.rename, self.rename, self.delete, self.list_beside]
        self.dice.choice([self.write] * 5 + (others if name in self.files else []))(name)


def churn(mount: Path, number: int, seconds: float) -> Outcome:
    writer = Writer(mount, number)
    outcome = Outcome(0, 0.0, {})
    deadline = time.monotonic() + seconds
    while (started := time.monotonic()) < deadline:
        writer.step()
        outcome.operations += 1
        outcome.slowest_seconds = max(outcome.slowest_seconds, time.monotonic() - started)
    outcome.hashes = {name: hashlib.sha256(data).hexdigest() for name, data in writer.files.items()}
    return outcome


def run(mount: Path, expected: Path, seconds: float) -> None:
    for directory in range(DIRECTORIES):
        (mount / str(directory)).mkdir()
    with ProcessPoolExecutor(WRITERS) as pool:
        outcomes = list(pool.map(churn, [mount] * WRITERS, range(WRITERS), [seconds] * WRITERS))
    hashes = {name: digest for outcome in outcomes for name, digest in outcome.hashes.items()}
    expected.write_text(json.dumps(hashes))
    operations = sum(outcome.operations for outcome in outcomes)
    slowest = max(outcome.slowest_seconds for outcome in outcomes)
    if slowest > LONGEST_SECONDS:
        sys.exit(f"an operation hung for {slowest:.0f} s")
    print(f"{operations} operations by {WRITERS} writers in {seconds:.0f} s, the slowest {slowest:.2f} s")


def verify(mount: Path, expected: Path) -> None:
    found = {
        str(path.relative_to(mount)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in mount.glob("*/*")
    }
    if found != json.loads(expected.read_text()):
        sys.exit("the files are not as their writers left them")


if __name__ == "__main__":
    if sys.argv[1] == "run":
        run(Path(sys.argv[2]), Path(sys.argv[3]), float(sys.argv[4]))
    else:
        verify(Path(sys.argv[2]), Path(sys.argv[3]))
