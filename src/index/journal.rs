//! The commits since the last checkpoint, as a file.
//!
//! Each record names the position that it follows, so a record that is lost or out of place ends the
//! journal there. The backends' logs then have to supply the rest.

use std::io;
use std::path::Path;

use super::sealed;
use super::source::{Commit, Position};

/// The records for `commits`, of which the first follows `previous`.
pub(super) fn encode(
    name: &str,
    mut previous: Position,
    commits: &[Commit],
) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for commit in commits {
        bytes.extend(sealed::seal(name, &(previous, commit))?);
        previous = commit.position;
    }
    Ok(bytes)
}

/// The unbroken row of commits that follow `base`.
pub(super) fn read(path: &Path, name: &str, base: Position) -> Vec<Commit> {
    let bytes = sealed::read_file(path).unwrap_or_default();
    let (mut rest, mut last, mut commits) = (&bytes[..], base, Vec::new());
    while let Some((previous, commit)) = sealed::unseal::<(Position, Commit)>(name, &mut rest) {
        // A crash just after a checkpoint leaves the commits from before it at the start.
        if previous == last {
            last = commit.position;
            commits.push(commit);
        }
    }
    commits
}
