//! Finding records by something other than their keys.
//!
//! The index's user gives some records a *tag*, such as the address that an extent refers to. The derived
//! tree has a key for each: the tag, and then the record's key. These are made in the background, in key
//! order, and kept up by each write-back. A search scans whatever is not tagged yet, so its answer never
//! depends on how far that is.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{ControlFlow, Range};

use mubfs_backends::Change;

use super::{Index, IndexError};

/// The first byte of a tag's key in the derived tree.
const TAG: u8 = 1;
/// That byte, a kind and a number.
const PREFIX_BYTES: usize = 10;
/// With the prefix, a longer key would not fit in a leaf. No sound record that has a tag is nearly this long.
const MAX_TAGGED_KEY_BYTES: usize = 512 - PREFIX_BYTES;
/// How many records a search looks at under one hold of a lock.
const BATCH_RECORDS: usize = 1024;
/// Keys from here on are the user's.
const FIRST_USER_KEY: &[u8] = &[0x10];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Tag {
    pub kind: u8,
    pub number: u64,
}

impl Tag {
    fn key(self, record: &[u8]) -> Vec<u8> {
        [&[TAG, self.kind], &self.number.to_be_bytes()[..], record].concat()
    }

    /// The tag and the record's key in a key of the derived tree.
    fn split(key: &[u8]) -> Option<(Tag, &[u8])> {
        let (&[TAG, kind, ref number @ ..], record) = key.split_first_chunk::<PREFIX_BYTES>()?
        else {
            return None;
        };
        let number = u64::from_be_bytes(*number);
        Some((Tag { kind, number }, record))
    }
}

/// Which records have which tags. Stored copies depend on this, so a change needs a new `sealed::FORMAT`.
pub(crate) struct Tagging {
    /// The keys that may have tags, in order.
    pub tables: &'static [Range<&'static [u8]>],
    /// Is given the part of a value that is [visible](super::Codec::visible).
    pub tag: fn(&[u8], &[u8]) -> Option<Tag>,
}

/// What to find.
pub(crate) struct Search<'a> {
    pub tagging: &'static Tagging,
    pub keys: Range<&'a [u8]>,
    /// The least wanted tag that is not below the given one.
    pub next_wanted: &'a dyn Fn(Tag) -> Option<Tag>,
}

type Records = BTreeMap<Vec<u8>, Vec<u8>>;

impl Index {
    /// From now on, keeps the tags of all records.
    pub(crate) fn tag_with(&self, tagging: &'static Tagging) {
        self.tagging.get_or_init(|| tagging);
    }

    fn tag_of(&self, tagging: &Tagging, (key, stored): Change<'_>) -> Option<Tag> {
        let is_tagged = tagging.tables.iter().any(|keys| keys.contains(&key));
        let stored = stored.filter(|_| is_tagged && key.len() <= MAX_TAGGED_KEY_BYTES)?;
        (tagging.tag)(
            key,
            self.codec()
                .map_or(stored, |codec| codec.visible(key, stored)),
        )
    }

    fn is_wanted(&self, search: &Search<'_>, record: Change<'_>) -> bool {
        (self.tag_of(search.tagging, record))
            .is_some_and(|tag| (search.next_wanted)(tag) == Some(tag))
    }

    /// Visits the wanted records, in key order. One that changes meanwhile may be visited as it was or as it is.
    pub(crate) fn find<E: From<IndexError>>(
        &self,
        search: &Search<'_>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let Range { start, end } = search.keys;
        let untagged = self.replica.derived().untagged;
        let mut from = untagged
            .as_deref()
            .map_or(end, |own| own.clamp(start, end))
            .to_vec();
        match self.find_tagged(search, start..&from)? {
            Some(found) => (found.into_iter())
                .try_for_each(|(key, stored)| visit(&key, &self.decoded(&key, stored)?))?,
            None => from = start.to_vec(),
        }
        self.visit_stored(from, end, |key, stored| {
            if self.is_wanted(search, (key, Some(&stored))) {
                visit(key, &self.decoded(key, stored)?)?;
            }
            Ok(ControlFlow::Continue(()))
        })
    }

    /// The wanted records among `keys`, which are tagged. `None` if they are too many to hold in memory, or
    /// if the tags have been lost.
    fn find_tagged(
        &self,
        search: &Search<'_>,
        keys: Range<&[u8]>,
    ) -> super::Result<Option<Records>> {
        let mut found = Records::new();
        if keys.is_empty() {
            return Ok(Some(found));
        }
        // A change is given its tag before it leaves memory, so looking there first misses none.
        let serial = self.find_recent(search, keys.clone(), &mut found);
        let Some(candidates) = self.candidates(search, &keys) else {
            return Ok(None);
        };
        for key in candidates {
            if let Some(value) = self
                .get_stored(&key)?
                .filter(|own| self.is_wanted(search, (&key, Some(own))))
            {
                found.insert(key, value);
            }
        }
        // A candidate may have been replaced by records under other keys since.
        if self.recent.lock().serial != serial {
            self.find_recent(search, keys, &mut found);
        }
        Ok(Some(found))
    }

    /// Adds the wanted records that are in memory to `found`, and returns the serial at which it began.
    fn find_recent(&self, search: &Search<'_>, keys: Range<&[u8]>, found: &mut Records) -> u64 {
        let (serial, mut next) = (self.recent.lock().serial, Some(keys.start.to_vec()));
        while let Some(from) = next {
            let recent = self.recent.lock();
            let mut changes = recent.between(&from..keys.end);
            let wanted = changes
                .by_ref()
                .take(BATCH_RECORDS)
                .filter(|own| self.is_wanted(search, *own));
            found.extend(wanted.filter_map(|(key, value)| Some((key.to_vec(), value?.to_vec()))));
            next = changes.next().map(|(key, _)| key.to_vec());
        }
        serial
    }

    /// Those of `keys` that have wanted tags in the derived tree.
    fn candidates(&self, search: &Search<'_>, keys: &Range<&[u8]>) -> Option<BTreeSet<Vec<u8>>> {
        let (generation, mut found) = (self.replica.store.generation(), BTreeSet::new());
        let first_from = |tag| (search.next_wanted)(tag).map(|wanted| wanted.key(&[]));
        let mut next = first_from(Tag::default());
        while let Some(from) = next {
            let leaf = self.replica.derived_records.held(&from)?;
            let mut wanted = Some(from);
            for (key, _) in leaf.entries.iter() {
                let is_reached = wanted.as_deref().is_some_and(|wanted| wanted <= key);
                match Tag::split(key).filter(|_| is_reached) {
                    Some((tag, record)) if (search.next_wanted)(tag) == Some(tag) => {
                        found.extend(keys.contains(&record).then(|| record.to_vec()));
                    }
                    Some((tag, _)) => wanted = first_from(tag),
                    None => {}
                }
            }
            if found.len() > self.tuning.batch_records {
                return None;
            }
            next = (wanted.zip(leaf.end)).map(|(wanted, end)| wanted.max(end.to_vec()));
        }
        // A new database starts with no tags.
        let untagged = self.replica.derived().untagged;
        let is_whole = untagged.is_none_or(|first| *keys.end <= *first);
        (is_whole && self.replica.store.generation() == generation).then_some(found)
    }

    /// Applies sorted changes to the records and to their tags. False if closing has cut that short.
    /// The caller holds `applier`.
    pub(super) fn apply_with_tags(&self, changes: &[Change<'_>]) -> bool {
        let (tagging, derived, mut tags) = (self.tagging.get(), self.replica.derived(), Vec::new());
        if tagging.is_none()
            && changes
                .last()
                .is_some_and(|(key, _)| *key >= FIRST_USER_KEY)
        {
            // The tags that stay do no harm, since a search checks each against its record.
            (self.replica).change_derived(|own| own.untagged = Some(Vec::new()));
        }
        let mut retag = |key: &[u8], old: Option<&[u8]>, new: Option<&[u8]>| {
            if let Some(tagging) = tagging.filter(|_| derived.has_tagged(key)) {
                let [old, new] = [old, new].map(|value| self.tag_of(tagging, (key, value)));
                if old != new {
                    tags.extend(old.map(|tag| (tag.key(key), None)));
                    tags.extend(new.map(|tag| (tag.key(key), Some(Vec::new()))));
                }
            }
        };
        let is_applied = self
            .replica
            .apply(&self.replica.records, changes, &mut retag);
        self.apply_derived(&tags);
        is_applied && !self.replica.is_closing()
    }

    /// Tags a batch of the records that have none yet, and says whether it did. The caller holds `applier`.
    pub(super) fn tag_some(&self) -> bool {
        let (Some(tagging), Some(first)) = (self.tagging.get(), self.replica.derived().untagged)
        else {
            return false;
        };
        let (mut next, mut tags) = (Some(first), Vec::new());
        while let Some(from) = next
            .as_deref()
            .filter(|_| tags.len() < self.tuning.batch_records)
        {
            let Some(table) = tagging.tables.iter().find(|keys| from < keys.end) else {
                next = None;
                break;
            };
            let from = from.max(table.start);
            let Some((leaves, end)) = self.replica.records.whole_section(from) else {
                return false;
            };
            for (key, value) in leaves.iter().flat_map(|leaf| leaf.iter()) {
                let tag = self.tag_of(tagging, (key, value)).filter(|_| key >= from);
                tags.extend(tag.map(|tag| (tag.key(key), Some(Vec::new()))));
            }
            next = end.map(|end| end.to_vec());
        }
        self.apply_derived(&tags);
        if !self.replica.is_closing() {
            self.replica.change_derived(|own| own.untagged = next);
        }
        true
    }
}
