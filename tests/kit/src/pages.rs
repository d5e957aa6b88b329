//! Sizes, and ranges of bytes as pages.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

pub use mubfs_backends::PAGE_BYTES;

pub const MIB: usize = 1 << 20;
pub const PAGE: u64 = PAGE_BYTES as u64;

pub type Page = Arc<[u8; PAGE_BYTES]>;

pub static ZEROS: LazyLock<Page> = LazyLock::new(|| Arc::new([0; PAGE_BYTES]));

/// The pages that a range touches, each with the part of it that is touched.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    (range.start / PAGE..range.end.div_ceil(PAGE)).map(move |number| {
        let base = number * PAGE;
        let (start, end) = (
            range.start.max(base),
            range.end.min(base.saturating_add(PAGE)),
        );
        (number, (start - base) as usize..(end - base) as usize)
    })
}
