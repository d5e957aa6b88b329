//! A value that stays in its leaf, so that keeping it takes no copy.

use std::ops::{Deref, Range};

use mubfs_backends::Changes;

#[derive(Clone, Default)]
pub(crate) struct SharedBytes {
    leaf: Changes,
    range: Range<usize>,
}

impl SharedBytes {
    /// `part` is a slice of `leaf`.
    pub(super) fn within(leaf: &Changes, part: &[u8]) -> SharedBytes {
        let start = part.as_ptr().addr() - leaf.as_bytes().as_ptr().addr();
        SharedBytes {
            leaf: leaf.clone(),
            range: start..start + part.len(),
        }
    }

    /// `part` is a slice of this.
    pub fn part(&self, part: &[u8]) -> SharedBytes {
        SharedBytes::within(&self.leaf, part)
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.leaf.as_bytes()[self.range.clone()]
    }
}

#[cfg(test)]
impl SharedBytes {
    pub fn of(value: &[u8]) -> SharedBytes {
        let mut builder = mubfs_backends::ChangesBuilder::default();
        builder.push((b"key", Some(value)));
        let leaf = builder.take();
        SharedBytes::within(&leaf, leaf.iter().next().unwrap().1.unwrap())
    }
}
