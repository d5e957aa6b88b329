//! Reading a few pages on the caller's thread, which spares it the way to a worker and back.
//!
//! Nothing times such a read out, so it holds no view while it runs: a hung disk stops the caller
//! and nobody else. Where it cannot answer, it gives up, and an ordinary read decodes.

use mubfs_backends::PAGE_BYTES;

use super::gather::check_answer;
use super::{Run, View};

impl View<'_> {
    /// Ends the view, and returns `run` as the view saw it. `None` unless the pages lie in one
    /// block, its backend has them intact, and no commit finishes meanwhile.
    pub(crate) fn read_unqueued(self, run: Run) -> Option<Vec<u8>> {
        let pool = self.pool;
        let mut blocks = pool.addresses.blocks(run);
        let (Some((block, pages)), None) = (blocks.next(), blocks.next()) else {
            return None;
        };
        let end = pool.addresses.address(block, pages.ilog2() as usize);
        if pool.staged.read().range(run.start..=end).next().is_some() {
            return None;
        }
        let want = self.locate(&[(0, block, pages)]).ok()?.pop()?;
        let member = pool.members.supplier(want.column)?;
        let (backend, at) = (member.link.backend().ok()?, pool.members.committed());
        drop(self);
        let lengths = (run.pages as usize * PAGE_BYTES, 0);
        let answer =
            (backend.read(at, &[want.read()])).and_then(|pages| check_answer(pages, lengths));
        let pages = pool.members.accept(&member, answer)?;
        // With no commit since, all is as if the view had lived on.
        if pool.members.committed() != at {
            return None;
        }
        if pages.damaged.is_empty() {
            return Some(pages.data);
        }
        // A failing disk may well answer the next read rightly.
        pool.members.count_damage(&member, pages.damaged.len());
        pool.suspect_stripe(&member, want.stripe.reference.id);
        None
    }
}
