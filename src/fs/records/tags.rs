//! Finding records by what they refer to: extents by address, names by inode, kept pages by holder, and the
//! versions of inodes by generation.
//!
//! No stored record serves these searches. The local index derives [tags](crate::index::Tag) for them.

use std::collections::BTreeSet;
use std::ops::Range;

use super::entries::decode_listed;
use super::extents::Extent;
use super::kept::KeptPages;
use super::keys::{self, Table};
use super::life::Generation;
use super::owner::{ExtentOwner, Holder};
use super::versions::Version;
use crate::fs::{DirectoryEntry, FsError, InodeNumber, Result};
use crate::index::{Index, Search, Tag, Tagging};
use crate::pool::PageRange;

/// An extent's tag has the address of its last page, and its *class* for a kind. Those of a class have fewer
/// than 16 times the pages of its shortest. So a search looks at no more than 16 of each beyond a range.
const CLASS_BITS: u32 = 4;
const CLASSES: u8 = 14;
/// The other kinds.
const NAME: u8 = CLASSES;
const FORMER_NAME: u8 = NAME + 1;
const KEPT: u8 = FORMER_NAME + 1;
const FORMER_INODE: u8 = KEPT + 1;
/// A record that cannot be decoded might be any that is wanted. So every search visits it, and fails.
const MALFORMED: Tag = Tag {
    kind: u8::MAX,
    number: 0,
};

type Keys = Range<&'static [u8]>;

const NAMES: Keys = &[Table::Listing as u8]..&[Table::Listing as u8 + 1];
const EXTENTS: Keys = &[Table::Extent as u8]..&[Table::Extent as u8 + 1];
const UNMOVED: Keys = &[Table::Unmoved as u8]..&[Table::Unmoved as u8 + 1];
const FORMER_INODES: Keys =
    &[Table::Version as u8, Table::Inode as u8]..&[Table::Version as u8, Table::Inode as u8 + 1];
const FORMER_NAMES: Keys = &[Table::Version as u8, Table::Listing as u8]
    ..&[Table::Version as u8, Table::Listing as u8 + 1];
const KEPT_PAGES: Keys = &[Table::Kept as u8]..&[Table::Kept as u8 + 1];

pub(super) static TAGGING: Tagging = Tagging {
    tables: &[
        NAMES,
        EXTENTS,
        UNMOVED,
        FORMER_INODES,
        FORMER_NAMES,
        KEPT_PAGES,
    ],
    tag: |key, value| tag_of(key, value).unwrap_or(Some(MALFORMED)),
};

fn tag_of(key: &[u8], value: &[u8]) -> Result<Option<Tag>> {
    let tag = |kind, number| Tag { kind, number };
    Ok(if NAMES.contains(&key) {
        Some(tag(NAME, listed_inode(value)?))
    } else if FORMER_INODES.contains(&key) {
        Some(tag(FORMER_INODE, Version::decode(key, value)?.generation.0))
    } else if FORMER_NAMES.contains(&key) {
        let listed = Version::decode(key, value)?.value()?;
        (listed.map(listed_inode).transpose()?).map(|inode| tag(FORMER_NAME, inode))
    } else if KEPT_PAGES.contains(&key) {
        Some(tag(KEPT, KeptPages::decode(key, value)?.holder.0))
    } else {
        let range = Extent::decode(key, value)?.range;
        Some(tag(
            (range.pages.ilog2() / CLASS_BITS) as u8,
            range.end() - 1,
        ))
    })
}

/// Reads only the start of a listing, since the rest may be encrypted.
fn listed_inode(value: &[u8]) -> Result<u64> {
    let number = value
        .first_chunk()
        .ok_or(FsError::Malformed("directory entry"))?;
    Ok(u64::from_le_bytes(*number))
}

/// The directory and the entry in a version of the listing, unless that says there was none.
fn former_name(key: &[u8], stored: &[u8]) -> Result<Option<(InodeNumber, DirectoryEntry)>> {
    let version = Version::decode(key, stored)?;
    let decode = |value| {
        Ok((
            keys::inode_of(version.key)?,
            decode_listed(version.key, value)?,
        ))
    };
    version.value()?.map(decode).transpose()
}

fn find(
    index: &Index,
    keys: Keys,
    next_wanted: &dyn Fn(Tag) -> Option<Tag>,
    visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
) -> Result<()> {
    let search = Search {
        tagging: &TAGGING,
        keys,
        next_wanted: &|least| next_wanted(least).or((least <= MALFORMED).then_some(MALFORMED)),
    };
    match next_wanted(Tag::default()) {
        Some(_) => index.find(&search, visit),
        None => Ok(()),
    }
}

/// Wants the tags of one kind that have any of `numbers`.
fn any_of(kind: u8, numbers: impl Iterator<Item = u64>) -> impl Fn(Tag) -> Option<Tag> {
    let tags = BTreeSet::from_iter(numbers.map(|number| Tag { kind, number }));
    move |tag| tags.range(tag..).next().copied()
}

/// Wants the extents whose last page is in any of the sorted `ranges`, or at most `reach` of its class after one.
fn ending_near(ranges: &[PageRange], reach: fn(u8) -> u64) -> impl Fn(Tag) -> Option<Tag> {
    move |Tag { kind, number }| {
        let next = |kind: u8, least: u64| {
            let reach = (kind < CLASSES).then(|| reach(kind))?;
            let place = ranges.partition_point(|own| own.end().saturating_add(reach) <= least);
            let number = ranges.get(place)?.start.0.max(least);
            Some(Tag { kind, number })
        };
        next(kind, number).or_else(|| next(kind.saturating_add(1), 0))
    }
}

/// Whether `range` shares a page with any of the sorted `ranges`.
pub(in crate::fs) fn overlaps(ranges: &[PageRange], range: PageRange) -> bool {
    let next = ranges.partition_point(|own| own.end() <= range.start.0);
    (ranges.get(next)).is_some_and(|own| own.start.0 < range.end())
}

/// Visits the extents, moved or not, that have a page in any of the sorted `ranges`.
pub(in crate::fs) fn extents_in(
    index: &Index,
    ranges: &[PageRange],
    mut visit: impl FnMut(ExtentOwner, Extent),
) -> Result<()> {
    let wanted = ending_near(ranges, |class| 1 << (CLASS_BITS * (u32::from(class) + 1)));
    [EXTENTS, UNMOVED].into_iter().try_for_each(|table| {
        find(index, table, &wanted, |key, value| {
            let extent = Extent::decode(key, value)?;
            if overlaps(ranges, extent.range) {
                visit(ExtentOwner::of_key(key)?, extent);
            }
            Ok(())
        })
    })
}

/// Visits the extents of the current array whose last page is in any of the sorted `ranges`.
pub(in crate::fs) fn extents_ending_in(
    index: &Index,
    ranges: &[PageRange],
    mut visit: impl FnMut(ExtentOwner, Extent),
) -> Result<()> {
    find(index, EXTENTS, &ending_near(ranges, |_| 0), |key, value| {
        visit(ExtentOwner::of_key(key)?, Extent::decode(key, value)?);
        Ok(())
    })
}

/// Visits the entries that name any of `inodes`, each with its directory.
pub(in crate::fs) fn names_of(
    index: &Index,
    inodes: &BTreeSet<InodeNumber>,
    mut visit: impl FnMut(InodeNumber, DirectoryEntry),
) -> Result<()> {
    let wanted = any_of(NAME, inodes.iter().map(|inode| inode.0));
    find(index, NAMES, &wanted, |key, value| {
        visit(keys::inode_of(key)?, decode_listed(key, value)?);
        Ok(())
    })
}

/// Like `names_of`, for the entries that only snapshots have.
pub(in crate::fs) fn former_names_of(
    index: &Index,
    inodes: &BTreeSet<InodeNumber>,
    mut visit: impl FnMut(InodeNumber, DirectoryEntry),
) -> Result<()> {
    let wanted = any_of(FORMER_NAME, inodes.iter().map(|inode| inode.0));
    find(index, FORMER_NAMES, &wanted, |key, stored| {
        if let Some((directory, entry)) = former_name(key, stored)? {
            visit(directory, entry);
        }
        Ok(())
    })
}

/// Visits each inode that has a version of any of `generations`, once for each such version.
pub(in crate::fs) fn inodes_changed_in(
    index: &Index,
    generations: Range<Generation>,
    mut visit: impl FnMut(InodeNumber),
) -> Result<()> {
    let [first, end] = [generations.start, generations.end].map(|own| Tag {
        kind: FORMER_INODE,
        number: own.0,
    });
    let wanted = |tag: Tag| Some(tag.max(first)).filter(|own| *own < end);
    find(index, FORMER_INODES, &wanted, |key, stored| {
        keys::inode_of(Version::decode(key, stored)?.key).map(&mut visit)
    })
}

/// Visits the records of the pages that `holders` keep.
pub(in crate::fs) fn kept_by(
    index: &Index,
    holders: &BTreeSet<Holder>,
    mut visit: impl FnMut(KeptPages),
) -> Result<()> {
    let wanted = any_of(KEPT, holders.iter().map(|holder| holder.0));
    find(index, KEPT_PAGES, &wanted, |key, value| {
        KeptPages::decode(key, value).map(&mut visit)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::records::extents::Extents;
    use crate::pool::PageAddress;
    use crate::pool::tests::small_pool;

    #[test]
    fn a_search_fails_at_a_record_that_cannot_be_decoded() {
        let (_scratch, pool) = small_pool();
        (pool.index()).put(&Table::Extent.numbered_key(InodeNumber(2), 1), b"short");
        let (start, pages) = (PageAddress(0), 1);
        let outcome = extents_in(pool.index(), &[PageRange { start, pages }], |_, _| ());
        assert!(matches!(outcome, Err(FsError::Malformed(_))));
    }

    #[test]
    fn an_extent_of_any_length_is_found_by_its_first_page_and_its_last_and_by_no_other() {
        let (_scratch, pool) = small_pool();
        let lengths = (0..40).flat_map(|bits| [1 << bits, (2 << bits) - 1]);
        let ranges = Vec::from_iter(lengths.scan(0, |end, pages| {
            let start = PageAddress(std::mem::replace(end, *end + pages));
            Some(PageRange { start, pages })
        }));
        let owner = |range: &PageRange| ExtentOwner::File(InodeNumber(range.start.0));
        for range in &ranges {
            let (first_page, range) = (0, *range);
            (Extents::of(&pool, owner(&range)).insert(Extent { first_page, range })).unwrap();
        }
        for range in &ranges {
            for start in [range.start, PageAddress(range.end() - 1)] {
                let (page, mut found) = (PageRange { start, pages: 1 }, Vec::new());
                extents_in(pool.index(), &[page], |owner, _| found.push(owner)).unwrap();
                assert!(found == [owner(range)], "{range:?}");
            }
        }
    }
}
