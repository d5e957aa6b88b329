//! Telling the host what reads will want next, and what they are done with.
//!
//! The kernel's own readahead is off, since it would fetch the parity that reads take care to skip. All of
//! this is advice about the host's cache: a read still takes and verifies every byte itself.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::streams::Streams;
use crate::directory::files::{Context, Progress};
use crate::directory::segments::{Cells, Segments};
use crate::layout::Area;
use crate::{Allocation, GroupId, Read, StripeRef};

pub(super) struct ReadAhead {
    cx: Arc<Context>,
    segments: Arc<Segments>,
    streams: Mutex<Streams>,
}

impl ReadAhead {
    pub fn new(cx: Arc<Context>, segments: Arc<Segments>) -> ReadAhead {
        ReadAhead {
            streams: Mutex::new(Streams::new(&cx.shape)),
            cx,
            segments,
        }
    }

    /// Moves the window of the stream that `reads` belong to. If they are repair shares, the later
    /// ones will want just the same `share` of each block's pages.
    pub fn follow(&self, reads: &[Read], share: Option<u64>, progress: &Progress) {
        let stripes = || reads.iter().map(|read| read.stripe.id.0);
        let (Some(first), Some(last)) = (stripes().min(), stripes().max()) else {
            return;
        };
        let pages = reads.iter().map(|read| read.data | read.parity);
        let pages = pages.map(|mask| u64::from(mask.count_ones())).sum();
        let has_parity = reads.iter().any(|read| read.parity != 0);
        let moves = (self.streams.lock()).note(first..last + 1, pages, has_parity);
        let areas = &[Area::Data, Area::Parity][..1 + usize::from(moves.with_parity)];
        let wanted = share.unwrap_or(self.cx.geometry.all_pages());
        for group in self.existing(moves.prefetch) {
            let cells = Vec::from_iter(areas.iter().map(|area| self.cells(group, *area, wanted)));
            (self.segments).with_file(group, |file| Cells::prefetch(&cells, file));
            progress.advance();
        }
        // The checksums stay, since a later small read would pay a second seek for them.
        for group in self.existing(moves.evict) {
            let contents = self.cx.layout.contents_range(group);
            (self.segments).with_file(group, |file| file.evict_range(contents));
        }
    }

    fn existing(&self, groups: Range<u64>) -> impl Iterator<Item = GroupId> {
        (groups.start..groups.end.min(self.cx.geometry.groups().end.0)).map(GroupId)
    }

    /// The cells of `pages` in every stripe of a group.
    fn cells(&self, group: GroupId, area: Area, pages: u64) -> Cells {
        let mut cells = Cells::new(area, 0);
        for place in 0..self.cx.shape.group_stripes as usize {
            let (id, allocation) = (self.cx.geometry.stripe(group, place), Allocation(0));
            cells.push(&self.cx.layout, StripeRef { id, allocation }, pages);
        }
        cells
    }
}
