"""Takes the released commit from git, and holds today's libraries to it in two ways.

Its public items are compared with today's, and its command, tests and example are type-checked
against today's libraries. Version numbers excuse nothing.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from .items import Api, breaks

RELEASED = "5cc1aff"
# Each library's directory.
CRATES = {"mubfs": ".", "mubfs-backends": "backends", "mubfs-code": "code"}
ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
SCRATCH = TARGET / "check-api"


def run(directory: Path, *command: str | Path, **variables: str) -> bool:
    environment = os.environ | {"CARGO_TARGET_DIR": str(TARGET)} | variables
    return subprocess.run(command, cwd=directory, env=environment, check=False).returncode == 0


def unpack_release() -> Path:
    tree, archive = SCRATCH / "released", SCRATCH / "released.tar"
    shutil.rmtree(SCRATCH, ignore_errors=True)
    tree.mkdir(parents=True)
    if not run(ROOT, "git", "archive", "--output", archive, RELEASED):
        sys.exit(f"check-api: this needs commit {RELEASED}; try `git fetch --unshallow`")
    if not run(tree, "tar", "--extract", "--touch", "--file", archive):
        sys.exit("check-api: cannot unpack the released commit")
    # Both trees share the builds of their dependencies, and cargo tells the rest apart by version.
    shutil.copy(ROOT / "Cargo.lock", tree)
    manifest = tree / "Cargo.toml"
    manifest.write_text(re.sub(r'(?m)^version = ".*"', 'version = "0.0.0"', manifest.read_text()))
    return tree


def document(tree: Path, *flags: str) -> Api:
    # JSON output is unstable. Unlocking it for all of cargo would rebuild the dependencies.
    rustdoc = SCRATCH / "rustdoc"
    rustdoc.write_text('#!/bin/sh\nRUSTC_BOOTSTRAP=1 exec rustdoc "$@"\n')
    rustdoc.chmod(0o755)
    outputs = [TARGET / "doc" / f"{name.replace('-', '_')}.json" for name in CRATES]
    for output in outputs:
        output.unlink(missing_ok=True)
    command = ["cargo", "doc", "--quiet", "--workspace", "--lib", "--no-deps", *flags]
    options = "-Zunstable-options --output-format=json --document-hidden-items --cap-lints=allow"
    if not run(tree, *command, RUSTDOC=str(rustdoc), RUSTDOCFLAGS=options):
        sys.exit(f"check-api: cannot document {tree}")
    return Api([json.loads(output.read_text()) for output in outputs])


def users_compile(tree: Path) -> bool:
    """Makes each library of `tree` a re-export of today's, and checks all that uses them."""
    for name, directory in CRATES.items():
        (tree / directory / "src/lib.rs").write_text("//! Today's library.\npub use today::*;\n")
        path = json.dumps(str(ROOT / directory), ensure_ascii=False)
        with (tree / directory / "Cargo.toml").open("a") as manifest:
            manifest.write(f'\n[dependencies.today]\npackage = "{name}"\npath = {path}\n')
    return run(tree, "cargo", "check", "--quiet", "--workspace", "--all-targets", "--all-features")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    tree = unpack_release()
    found = breaks(document(tree), document(ROOT, "--locked"))
    for line in found:
        print(line, file=sys.stderr)
    if not users_compile(tree):
        sys.exit(f"check-api: the command, tests or example of {RELEASED} no longer compile")
    if found:
        sys.exit(f"check-api: the public API of {RELEASED} is broken")
    print(f"check-api: the public API of {RELEASED} is intact")
