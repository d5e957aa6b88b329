//! Where things lie in a segment file.
//!
//! After a header page come the groups. Each has four parts: the entries of its parity cells, the
//! entries of its data cells, its blocks and its parity. A *cell* is what one checksum covers: a
//! page, or the parity of a page's planes, cut further if that is longer than a page. A trailer page may
//! follow the last group.

use std::ops::Range;

use crate::geometry::PAGE;
use crate::ids::SegmentId;
use crate::{Geometry, GroupId, PAGE_BYTES, StripeId};

pub(super) const ENTRY_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Data,
    Parity,
}

/// One area's measures, in bytes from the start of a group.
#[derive(Clone, Copy)]
struct AreaLayout {
    entries: u64,
    contents: u64,
    page_bytes: usize,
}

impl AreaLayout {
    fn page_cells(self) -> usize {
        self.page_bytes.div_ceil(PAGE_BYTES)
    }
}

/// Where one cell is.
#[derive(Clone, Copy)]
pub struct CellPlace {
    /// Its offset in its column's block or parity.
    pub column_offset: usize,
    pub bytes: usize,
    pub file_offset: u64,
    pub entry_offset: u64,
}

#[derive(Clone, Copy)]
pub struct Layout {
    data: AreaLayout,
    parity: AreaLayout,
    block_pages: usize,
    group_stripes: u64,
    segment_groups: u64,
    group_bytes: u64,
}

impl Layout {
    pub fn new(geometry: &Geometry) -> Layout {
        let shape = geometry.shape();
        let pages = u64::from(shape.group_stripes) * geometry.block_pages() as u64;
        let mut parity = AreaLayout {
            entries: 0,
            contents: 0,
            page_bytes: geometry.page_parity_bytes(),
        };
        let entries = pages * (parity.page_cells() * ENTRY_BYTES) as u64;
        let data = AreaLayout {
            entries,
            contents: (entries + pages * ENTRY_BYTES as u64).next_multiple_of(PAGE),
            page_bytes: PAGE_BYTES,
        };
        parity.contents = data.contents + pages * PAGE;
        let end = parity.contents + pages * parity.page_bytes as u64;
        Layout {
            data,
            parity,
            block_pages: geometry.block_pages(),
            group_stripes: shape.group_stripes.into(),
            segment_groups: shape.segment_groups.into(),
            group_bytes: end.next_multiple_of(PAGE),
        }
    }

    pub fn group_of(&self, stripe: StripeId) -> GroupId {
        GroupId(stripe.0 / self.group_stripes)
    }

    /// The groups that have some of `stripes`.
    pub fn groups_around(&self, stripes: &Range<StripeId>) -> Range<GroupId> {
        self.group_of(stripes.start)..GroupId(stripes.end.0.div_ceil(self.group_stripes))
    }

    pub fn segment_of(&self, group: GroupId) -> SegmentId {
        SegmentId(group.0 / self.segment_groups)
    }

    pub fn groups_of(&self, segment: SegmentId) -> Range<GroupId> {
        let first = segment.0.saturating_mul(self.segment_groups);
        GroupId(first)..GroupId(first.saturating_add(self.segment_groups))
    }

    /// All of a group's bytes in its segment.
    pub fn group_range(&self, group: GroupId) -> Range<u64> {
        let start = PAGE + group.0 % self.segment_groups * self.group_bytes;
        start..start + self.group_bytes
    }

    /// Where the last group of a file of `length` bytes ends, and its trailer is or would be.
    pub fn end_of_groups(&self, length: u64) -> u64 {
        PAGE + (length.saturating_sub(2 * PAGE)).next_multiple_of(self.group_bytes)
    }

    /// The parts of a group that are in use.
    pub fn used_ranges(&self, group: GroupId, bears_data: bool) -> Vec<Range<u64>> {
        let Range { start, end } = self.group_range(group);
        if bears_data {
            std::iter::once(start..end).collect()
        } else {
            let entries = start..start + self.data.contents;
            vec![entries, start + self.parity.contents..end]
        }
    }

    /// Where a group's entries lie: those of its parity, and those of its data.
    pub fn entry_ranges(&self, group: GroupId) -> [Range<u64>; 2] {
        let start = self.group_range(group).start;
        let middle = start + self.data.entries;
        [start..middle, middle..start + self.data.contents]
    }

    /// A group's blocks and parity, without their entries.
    pub fn contents_range(&self, group: GroupId) -> Range<u64> {
        let Range { start, end } = self.group_range(group);
        start + self.data.contents..end
    }

    /// The cells of one page, or of its parity.
    pub fn places(
        &self,
        stripe: StripeId,
        area: Area,
        page: usize,
    ) -> impl Iterator<Item = CellPlace> {
        let area = match area {
            Area::Data => self.data,
            Area::Parity => self.parity,
        };
        let group = self.group_range(self.group_of(stripe)).start;
        let in_group = (stripe.0 % self.group_stripes) as usize * self.block_pages + page;
        (0..area.page_cells()).map(move |cell| {
            let in_page = cell * PAGE_BYTES;
            let entry = in_group * area.page_cells() + cell;
            CellPlace {
                column_offset: page * area.page_bytes + in_page,
                bytes: (area.page_bytes - in_page).min(PAGE_BYTES),
                file_offset: group + area.contents + (in_group * area.page_bytes + in_page) as u64,
                entry_offset: group + area.entries + (entry * ENTRY_BYTES) as u64,
            }
        })
    }
}

impl Geometry {
    /// The host space that one group takes on a backend, checksums included.
    pub fn group_bytes(&self, bears_data: bool) -> u64 {
        let ranges = Layout::new(self).used_ranges(GroupId(0), bears_data);
        ranges.iter().map(|range| range.end - range.start).sum()
    }
}
