"""Running commands, and reading the machine's counters."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
MIB = 1 << 20
COMMAND_SECONDS = 1200


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def run(*command: object, check: bool = True) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(
        words, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=COMMAND_SECONDS, check=False
    )
    if check and done.returncode != 0:
        raise RuntimeError(f"{words} exited with {done.returncode}: {done.stderr}{done.stdout}")
    return done.stdout


def prepare(packages: list[str], binary: Path | None) -> Path:
    """Installs the Debian packages that are missing, and returns the mubfs to measure."""
    if os.geteuid() != 0:
        sys.exit("run this as root: it drops the page cache and sets up loop devices")
    if binary is None:
        packages = [*packages, "gcc", "libssl-dev", "pkg-config"]
    listed = run("dpkg-query", "-W", "-f=${Package} ${db:Status-Status}\n", *packages, check=False)
    missing = [name for name in packages if f"{name} installed" not in listed.splitlines()]
    if missing:
        run("apt-get", "update")
        run("env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", *missing)
    if binary is not None:
        return binary.resolve()
    run("cargo", "build", "--release", "--manifest-path", ROOT / "Cargo.toml")
    return Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve() / "release/mubfs"


def wait_until(condition: Callable[[], bool], what: str, seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting for {what}")
        time.sleep(0.1)


def timed(action: Callable[[], object]) -> float:
    start = time.monotonic()
    action()
    return time.monotonic() - start


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def make_durable(directory: Path) -> None:
    """FUSE daemons hear of an fsync but not of a syncfs, and other filesystems need the syncfs."""
    run("sync", directory)
    run("sync", "--file-system", directory)


def disk_bytes(path: Path) -> tuple[int, int]:
    """The bytes read from and written to the disk under `path` since boot."""
    device = path.stat().st_dev
    fields = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat").read_text().split()
    return int(fields[2]) * 512, int(fields[6]) * 512


def allocated_bytes(paths: list[Path]) -> int:
    return int(run("du", "-scB1", *paths).splitlines()[-1].split()[0])


def io_bytes(pid: int, counter: str) -> int:
    counters = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(counters[counter])


def peak_memory_bytes(pid: int) -> int:
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) << 10
    return 0


def processes_naming(path: Path) -> list[int]:
    """The processes with `path`, or something in it, on their command line."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            if os.fsencode(path) in (entry / "cmdline").read_bytes():
                found.append(int(entry.name))
        except OSError:
            continue
    return found


def fio(file: Path, options: str) -> dict[str, Any]:
    """Runs fio on `file`, whose name may hold `$jobnum`, and returns its report of all jobs together."""
    directory = str(file.parent).replace(":", "\\:")
    # fio gives a name that comes from a format to one job only, and the others then do nothing.
    naming = "filename_format" if "$jobnum" in file.name else "filename"
    place = [f"--directory={directory}", f"--{naming}={file.name}"]
    common = "--name=job --ioengine=psync --fallocate=none --randrepeat=0 --group_reporting"
    output = run("fio", *common.split(), *place, "--output-format=json", *options.split())
    report: dict[str, Any] = json.loads(output[output.index("{") :])["jobs"][0]
    return report


def hardware() -> dict[str, object]:
    models = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in line]
    return {
        "processor": models[0].split(":")[1].strip() if models else "unknown",
        "cores": os.cpu_count(),
        "memory_bytes": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        "kernel": os.uname().release.split("-")[0],
    }
