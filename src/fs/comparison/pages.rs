//! Which parts of a file differ between the two states.

use std::ops::ControlFlow;

use rangemap::RangeSet;

use super::Comparison;
use crate::fs::records::{KeptPages, Span, Table};
use crate::fs::{InodeNumber, PAGE_BYTES_U64, Result};

impl Comparison<'_> {
    /// The bytes of a file, within its new size, that may not be as they were. Each range starts on a page.
    pub fn changed_bytes(&self, file: InodeNumber) -> Result<RangeSet<u64>> {
        let (new, mut pages) = (self.new.side, RangeSet::new());
        let (Some(old), Some(after)) = (self.old.as_ref().map(|own| own.side), new.inode(file)?)
        else {
            return Ok(pages);
        };
        let mut note = |span: Span| {
            if span.life.contains(old.generation()) != span.life.contains(new.generation()) {
                pages.insert(span.pages);
            }
        };
        let view = self.pool.view();
        // The live pages come first. One that is overwritten meanwhile becomes a kept page, so it is found.
        for table in [Table::Life, Table::Kept] {
            let (from, until) = (table.key(file), table.named_key(file, &[u8::MAX; 32]));
            self.pool
                .index()
                .visit(from.to_vec(), &until, |key, value| -> Result<_> {
                    note(match table {
                        Table::Life => Span::decode(key, value)?,
                        _ => KeptPages::decode(key, value)?.span,
                    });
                    Ok(ControlFlow::Continue(()))
                })?;
        }
        drop(view);
        self.check()?;
        let before = old.inode(file)?;
        let (old_bytes, old_freeing) =
            before.map_or((0, None), |own| (own.size_bytes, own.freeing));
        if old_bytes != after.size_bytes {
            pages.insert(old_bytes.min(after.size_bytes) / PAGE_BYTES_U64..u64::MAX);
        }
        // Pages that are being freed read as a hole, though their records may not say so yet.
        pages.extend(
            old_freeing
                .into_iter()
                .chain(after.freeing)
                .filter(|own| !own.is_empty()),
        );
        let byte = |page: u64| page.saturating_mul(PAGE_BYTES_U64).min(after.size_bytes);
        let ranges = pages.into_iter().map(|own| byte(own.start)..byte(own.end));
        Ok(ranges.filter(|own| !own.is_empty()).collect())
    }
}
