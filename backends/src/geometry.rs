//! The sizes that follow from a pool's `Shape`, and the limits on it.

use std::ops::Range;

use mubfs_code::{Code, Kind};

use crate::error::{Result, require};
use crate::{BackendError, CodeKind, GroupId, Shape, StripeId, bits};

/// The unit of allocation and of checksumming.
pub const PAGE_BYTES: usize = 4096;
pub(crate) const PAGE: u64 = PAGE_BYTES as u64;

const MIN_SYMBOL_BYTES: usize = 128;
const MAX_LOG_BYTES: u64 = 1 << 30;
const MAX_SEGMENT_GROUPS: u32 = 1 << 12;
/// Keeps every page address and file offset far from overflow.
const MAX_STRIPES: u64 = 1 << 44;

/// A checked `Shape` with its code.
#[derive(Debug)]
pub struct Geometry {
    shape: Shape,
    code: Code,
}

impl Geometry {
    /// Checks `shape`, which may have come from a disk, a peer or a user.
    pub fn new(shape: Shape) -> Result<Geometry> {
        let (columns, parity) = (usize::from(shape.columns), usize::from(shape.parity));
        require((2..=32).contains(&columns), "a pool needs 2 to 32 backends")?;
        require(
            (1..columns).contains(&parity),
            &format!("with {columns} backends, parity must be at least 1 and less than {columns}"),
        )?;
        require(
            shape.code == CodeKind::Base || (parity >= 2 && columns - parity >= 2 && columns <= 12),
            "the coupled code needs 4 to 12 backends, and parity from 2 to two less than that",
        )?;
        let sizes = Self::block_sizes(shape.code, columns, parity);
        let block_bytes = shape.block_bytes as usize;
        if !sizes.contains(&block_bytes) {
            let names: Vec<_> = sizes
                .iter()
                .map(|size| format!("{}K", size >> 10))
                .collect();
            return Err(BackendError::Invalid(format!(
                "with this code and {}+{parity} backends, the block size must be {}",
                columns - parity,
                names.join(" or ")
            )));
        }
        require(
            (1..=64).contains(&shape.group_stripes)
                && (1..=MAX_SEGMENT_GROUPS).contains(&shape.segment_groups),
            "a group holds 1 to 64 stripes, and a segment 1 to 4096 groups",
        )?;
        let min_log_bytes = (16 * block_bytes as u64).max(256 << 10);
        require(
            (min_log_bytes..=MAX_LOG_BYTES).contains(&shape.log_bytes)
                && shape.log_bytes.is_multiple_of(PAGE_BYTES as u64),
            "the log must be whole pages: at least 256 KiB and 16 blocks, and at most 1 GiB",
        )?;
        let code = Code::new(kind(shape.code), columns, columns - parity, block_bytes)
            .map_err(|error| BackendError::Invalid(error.to_string()))?;
        Ok(Geometry { shape, code })
    }

    /// The block sizes that a code allows, largest (the default) first. Never empty.
    pub fn block_sizes(code: CodeKind, columns: usize, parity: usize) -> Vec<usize> {
        let planes = Code::planes_of(kind(code), columns).clamp(1, 64);
        let needed = columns.saturating_sub(parity).max(1);
        std::iter::successors(Some(planes * PAGE_BYTES), |size| {
            Some(size / 2)
                .filter(|half| *half >= PAGE_BYTES && half / planes >= needed * MIN_SYMBOL_BYTES)
        })
        .collect()
    }

    /// The settings this was made from.
    pub fn shape(&self) -> &Shape {
        &self.shape
    }

    /// The erasure code.
    pub fn code(&self) -> &Code {
        &self.code
    }

    /// Pages in a block.
    pub fn block_pages(&self) -> usize {
        self.code.block_bytes() / PAGE_BYTES
    }

    /// The mask of all pages in a block.
    pub fn all_pages(&self) -> u64 {
        u64::MAX >> (64 - self.block_pages())
    }

    /// The parity that goes with one page's planes.
    pub fn page_parity_bytes(&self) -> usize {
        self.code.parity_bytes() / self.block_pages()
    }

    /// The size of these masks' pages and parity together.
    pub(crate) fn read_bytes(&self, data: u64, parity: u64) -> u64 {
        u64::from(data.count_ones()) * PAGE_BYTES as u64
            + u64::from(parity.count_ones()) * self.page_parity_bytes() as u64
    }

    fn page_planes(&self) -> usize {
        self.code.planes() / self.block_pages()
    }

    /// The planes that `pages` span.
    pub fn planes_of(&self, pages: u64) -> u64 {
        let width = self.page_planes();
        bits(pages).fold(0, |mask, page| {
            mask | (u64::MAX >> (64 - width)) << (page * width)
        })
    }

    /// The pages that `planes` lie in.
    pub fn pages_of(&self, planes: u64) -> u64 {
        let width = self.page_planes();
        bits(planes).fold(0, |mask, plane| mask | 1 << (plane / width))
    }

    /// The group that holds `stripe`, and the stripe's place in it.
    pub fn group_of(&self, stripe: StripeId) -> (GroupId, usize) {
        let size = u64::from(self.shape.group_stripes);
        (GroupId(stripe.0 / size), (stripe.0 % size) as usize)
    }

    /// The stripe at `place` in `group`.
    pub fn stripe(&self, group: GroupId, place: usize) -> StripeId {
        StripeId(group.0 * u64::from(self.shape.group_stripes) + place as u64)
    }

    /// Every group that a pool can have.
    pub fn groups(&self) -> Range<GroupId> {
        GroupId(0)..self.group_of(StripeId(MAX_STRIPES)).0
    }

    pub(crate) fn check_stripe(&self, stripe: StripeId) -> Result<()> {
        require(stripe.0 < MAX_STRIPES, "a stripe number is out of range")
    }
}

fn kind(code: CodeKind) -> Kind {
    match code {
        CodeKind::Base => Kind::Base,
        CodeKind::Coupled => Kind::Coupled,
    }
}
