//! *Notes*: summaries of the records, which spare a mount from reading all of those.
//!
//! They lie in the derived tree. Each write-back has their author renew those that its changes concern.

use mubfs_backends::{Change, Changes};

use super::manifest::NOTE;
use super::node::Bound;
use super::{ChangeSet, Index, SharedBytes};

/// Gives the notes that these sorted changes concern, or with `None` all of them. They may include later
/// commits too. It answers `None` if it cannot, and is called with no lock that a read of the index takes.
pub(crate) type Author = Box<dyn Fn(Option<&[Change<'_>]>) -> Option<ChangeSet> + Send + Sync>;

impl Index {
    pub(crate) fn take_notes_from(&self, author: Author) {
        self.author.get_or_init(|| author);
    }

    /// Visits all notes in order, and says whether that succeeded. They may not reflect `recent_keys`.
    /// This is for the time before the first write-back.
    pub(crate) fn visit_notes(
        &self,
        mut visit: impl FnMut(&[u8], SharedBytes) -> Option<()>,
    ) -> bool {
        let saved = self.saved_notes.lock().take();
        let visit_all = || match saved {
            Some(leaves) => (leaves.into_iter()).try_for_each(|leaf| visit_leaf(&leaf, &mut visit)),
            None => self.read_notes(visit),
        };
        self.replica.derived().has_notes && visit_all().is_some()
    }

    /// Has all notes written anew.
    pub(crate) fn forget_notes(&self) {
        self.replica.change_derived(|own| own.has_notes = false);
    }

    /// The keys with `from <= key < until` that have changes which are not written back.
    pub(crate) fn recent_keys(&self, from: &[u8], until: &[u8]) -> Vec<Vec<u8>> {
        let recent = self.recent.lock();
        Vec::from_iter(recent.between(from..until).map(|(key, _)| key.to_vec()))
    }

    fn read_notes(&self, mut visit: impl FnMut(&[u8], SharedBytes) -> Option<()>) -> Option<()> {
        let mut next = Some(Bound::default());
        while let Some(from) = next.filter(|from| from[..] < [NOTE + 1][..]) {
            let (leaves, end) = self.replica.derived_records.whole_section(&from)?;
            (leaves.iter()).try_for_each(|leaf| visit_leaf(leaf, &mut visit))?;
            next = end;
        }
        Some(())
    }

    /// The caller holds `applier`, and has applied `changes` to the records.
    pub(super) fn update_notes(&self, changes: &[Change<'_>]) {
        if self.replica.derived().has_notes {
            match self.author.get().and_then(|author| author(Some(changes))) {
                Some(notes) => self.store_notes(notes),
                None => self.forget_notes(),
            }
        }
    }

    /// Writes all notes if they are lacking, and says whether it did. The caller holds `applier`.
    pub(super) fn write_all_notes(&self) -> bool {
        let author = self
            .author
            .get()
            .filter(|_| !self.replica.derived().has_notes);
        let Some(mut notes) = author.and_then(|author| author(None)) else {
            return false;
        };
        self.read_notes(|outdated, _| {
            notes.entry(outdated.to_vec()).or_default();
            Some(())
        });
        self.store_notes(notes);
        self.replica.change_derived(|own| own.has_notes = true);
        true
    }

    fn store_notes(&self, notes: ChangeSet) {
        *self.saved_notes.lock() = None;
        let prefixed = |(key, value): (Vec<u8>, _)| ([&[NOTE], &key[..]].concat(), value);
        self.apply_derived(&Vec::from_iter(notes.into_iter().map(prefixed)));
    }
}

fn visit_leaf(
    leaf: &Changes,
    visit: &mut impl FnMut(&[u8], SharedBytes) -> Option<()>,
) -> Option<()> {
    (leaf.iter()).try_for_each(|(key, value)| match key.strip_prefix(&[NOTE]) {
        Some(key) => visit(key, SharedBytes::within(leaf, value?)),
        None => Some(()),
    })
}
