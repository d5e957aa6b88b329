//! The fuzz targets. Most plant their input in a small backend in memory, make the checksums right
//! again, and then use that backend. `run` says whether the input was accepted.
//!
//! An input is a byte of flags, which each turn off one kind of mending, and then pieces with a
//! marker between them, so that a piece can grow without a length changing too.

mod allocator;
pub mod checkpoint;
mod fixture;
mod format;
pub mod frame;
pub mod parity;
pub mod protocol;
pub mod stream;
pub mod superblock;

const MARKER: &[u8] = b"\xf5cut";

struct Input<'a> {
    flags: u8,
    /// At least one.
    pieces: Vec<&'a [u8]>,
}

impl Input<'_> {
    fn parse(bytes: &[u8]) -> Input<'_> {
        let (flags, mut rest) = bytes.split_first().unwrap_or((&0, &[]));
        let mut pieces = Vec::new();
        while let Some(end) = rest.windows(MARKER.len()).position(|found| found == MARKER) {
            pieces.push(&rest[..end]);
            rest = &rest[end + MARKER.len()..];
        }
        pieces.push(rest);
        Input {
            flags: *flags,
            pieces,
        }
    }

    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

fn seed(flags: u8, pieces: &[Vec<u8>]) -> Vec<u8> {
    [vec![flags], pieces.join(MARKER)].concat()
}
