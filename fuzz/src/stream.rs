//! A stream of `mubfs send`, received into a real directory in memory. Each piece is the body of a frame.

use mubfs::backup::exercise;

use crate::{Input, seed};

pub fn seeds() -> Vec<Vec<u8>> {
    vec![seed(0, &exercise::sample()), vec![1]]
}

pub fn run(bytes: &[u8]) -> bool {
    let scratch = tempfile::tempdir_in("/dev/shm").expect("there is room in /dev/shm");
    match Input::parse(bytes) {
        // The frames themselves, with no checksum mended.
        input if input.has(1) => exercise::receive_raw(scratch.path(), &bytes[1..]),
        input => exercise::receive(scratch.path(), &input.pieces),
    }
}
