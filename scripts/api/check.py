"""Takes each released commit from git, and holds today's source to it.

Its public items are compared with today's, and its command, tests and example are type-checked
against today's libraries. Version numbers excuse nothing. Its stored pools must be unchanged.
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

RELEASES = {"0.1": "5cc1aff", "0.2": "d5b9cb6"}
# Each library's directory.
CRATES = {"mubfs": ".", "mubfs-backends": "backends", "mubfs-code": "code"}
ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
SCRATCH = TARGET / "check-api"


def run(directory: Path, *command: str | Path, **variables: str) -> bool:
    environment = os.environ | {"CARGO_TARGET_DIR": str(TARGET)} | variables
    return subprocess.run(command, cwd=directory, env=environment, check=False).returncode == 0


def unpack(commit: str) -> Path:
    tree, archive = SCRATCH / commit, SCRATCH / f"{commit}.tar"
    tree.mkdir()
    if not run(ROOT, "git", "archive", "--output", archive, commit):
        sys.exit(f"check-api: this needs commit {commit}; try `git fetch --unshallow`")
    if not run(tree, "tar", "--extract", "--touch", "--file", archive):
        sys.exit(f"check-api: cannot unpack commit {commit}")
    # Both trees share the builds of their dependencies, and cargo tells the rest apart by version.
    shutil.copy(ROOT / "Cargo.lock", tree)
    manifest = tree / "Cargo.toml"
    version = f'version = "0.0.0-commit-{commit}"'
    manifest.write_text(re.sub(r'(?m)^version = ".*"', version, manifest.read_text()))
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


def changed_pools(tree: Path) -> list[str]:
    """Describes each pool stored in `tree` that today's source lacks, or has with other bytes."""
    names = [archive.relative_to(tree) for archive in sorted(tree.glob("tests/stored/*/*.tar.gz"))]
    if not names:
        sys.exit(f"check-api: found no stored pool in {tree}")
    return [
        f"{name} was changed or removed"
        for name in names
        if not (ROOT / name).is_file() or (ROOT / name).read_bytes() != (tree / name).read_bytes()
    ]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    shutil.rmtree(SCRATCH, ignore_errors=True)
    SCRATCH.mkdir(parents=True)
    today = document(ROOT, "--locked")
    for release, commit in RELEASES.items():
        tree = unpack(commit)
        found = changed_pools(tree) + breaks(document(tree), today)
        for line in found:
            print(line, file=sys.stderr)
        if not users_compile(tree):
            sys.exit(f"check-api: the command, tests or example of {release} no longer compile")
        if found:
            sys.exit(f"check-api: the public API or a stored pool of {release} is broken")
        print(f"check-api: the public API and the stored pools of {release} ({commit}) are intact")
