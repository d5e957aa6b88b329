//! Changing a tree, a section at a time. New nodes are stored before the list of sections names them.
//!
//! The `Slots` stand for the exclusive right to do that.

use std::ops::Bound::{Included, Unbounded};

use mubfs_backends::{Change, Changes};

use super::change_bytes;
use super::database::Nodes;
use super::node::{self, Bound, Branch, BranchRef, Leaf, LeafRef, digest, take_below};
use super::slots::Slots;
use super::store::Generation;
use super::tree::{Section, Span, Tree};
use super::worker::Lane;

/// Is told of each key that a change replaces, with its old value and its new one.
pub(super) type OnChange<'a> = &'a mut dyn FnMut(&[u8], Option<&[u8]>, Option<&[u8]>);

/// The leaves of sections that are being made.
#[derive(Default)]
struct SectionDraft {
    leaves: Vec<LeafRef>,
    /// Those of them that are new.
    made: Vec<(LeafRef, Changes)>,
    /// The leaves that they replace.
    retired: Vec<LeafRef>,
}

impl SectionDraft {
    fn add(&mut self, slots: &mut Slots, Leaf { bound, entries }: &Leaf) {
        let bytes = entries.as_bytes();
        let leaf = LeafRef {
            bound: bound.clone(),
            digest: digest(bytes),
            slot: slots.take(bytes.len()),
            bytes: bytes.len() as u32,
        };
        self.leaves.push(leaf.clone());
        self.made.push((leaf, entries.clone()));
    }
}

impl Tree {
    /// Applies those of the sorted `changes` that belong in the first one's section, and takes them off.
    /// If that section is not stored, it becomes unknown.
    pub fn apply_to_one_section(
        &self,
        slots: &mut Slots,
        changes: &mut &[Change<'_>],
        on_change: OnChange<'_>,
    ) {
        let span = self.span_of(changes[0].0);
        let own = take_below(changes, span.end.as_deref(), |change| change.0);
        let is_stored = self.is_stored(&span.section);
        match is_stored.then(|| self.rewrite(slots, &span, own, on_change)) {
            Some(Some(draft)) => self.install(slots, &span, draft, span.section.stored_in),
            _ => {
                let unknown = Section {
                    bytes: span.section.bytes,
                    ..Section::default()
                };
                self.memory.lock().sections.insert(span.bound, unknown);
            }
        }
    }

    /// Makes `entries` all that lies from the bound `from` up to `end`, where no section is stored. Returns
    /// their leaves.
    pub fn fill(
        &self,
        slots: &mut Slots,
        (from, end): (&Bound, Option<&Bound>),
        entries: &[Change<'_>],
    ) -> Vec<Leaf> {
        let (leaves, mut draft) = (
            node::cut(from, entries, self.tuning.leaf_bytes),
            SectionDraft::default(),
        );
        leaves.iter().for_each(|leaf| draft.add(slots, leaf));
        let span = Span {
            bound: from.clone(),
            end: end.cloned(),
            section: Section::default(),
        };
        self.install(slots, &span, draft, self.store.generation());
        leaves
    }

    /// The leaves of a section after `changes`. `None` if the store has failed.
    fn rewrite(
        &self,
        slots: &mut Slots,
        span: &Span,
        changes: &[Change<'_>],
        on_change: OnChange<'_>,
    ) -> Option<SectionDraft> {
        let (branch, mut rest, mut draft) = (self.branch(span)?, changes, SectionDraft::default());
        let changes_by_leaf = Vec::from_iter((0..branch.len().max(1)).map(|place| {
            let end = span.end_of(&branch, place);
            take_below(&mut rest, end.map(|end| &**end), |change| change.0)
        }));
        let pairs = branch.iter().zip(&changes_by_leaf);
        let changed = pairs
            .filter(|(_, own)| !own.is_empty())
            .map(|(leaf, _)| leaf.clone());
        let contents = self.read_leaves(span, changed.collect(), Lane::Bulk)?;
        let (mut contents, mut unchanged_from, mut end) = (contents.iter(), 0, 0);
        // Leaves that change one after another are cut anew together.
        for row in changes_by_leaf.chunk_by(|left, right| left.is_empty() == right.is_empty()) {
            let start = end;
            end += row.len();
            if row[0].is_empty() {
                draft.leaves.extend_from_slice(&branch[unchanged_from..end]);
                continue;
            }
            let old = contents.by_ref().take(row.len()).flat_map(Changes::iter);
            let mut entries = merge(old, row.iter().copied().flatten().copied(), on_change);
            // A few entries take in the next leaf, or deletions would leave a slot for each few.
            let bytes: u64 = entries.iter().copied().map(change_bytes).sum();
            let is_small = (1..self.tuning.leaf_bytes as u64 / 2).contains(&bytes);
            let next = branch.get(end).filter(|_| is_small);
            let taken_in = next.map_or(Some(Changes::default()), |own| self.leaf(span, own))?;
            entries.extend(taken_in.iter());
            unchanged_from = branch.len().min(end + usize::from(next.is_some()));
            draft
                .retired
                .extend_from_slice(&branch[start..unchanged_from]);
            let bound = if start == 0 {
                &span.bound
            } else {
                &branch[start].bound
            };
            for leaf in node::cut(bound, &entries, self.tuning.leaf_bytes) {
                draft.add(slots, &leaf);
            }
        }
        Some(draft)
    }

    /// Stores a draft in the database `stored_in`, and puts its sections in place of those in `span`.
    fn install(
        &self,
        slots: &mut Slots,
        span: &Span,
        draft: SectionDraft,
        stored_in: Option<Generation>,
    ) {
        let mut nodes = Nodes::default();
        let made = draft
            .made
            .iter()
            .map(|(leaf, entries)| (leaf.slot, entries.clone()));
        nodes.leaves.extend(made);
        let sections = self.cut_sections(&span.bound, &draft.leaves).into_iter();
        let sections = Vec::from_iter(sections.map(|(bound, branch)| {
            let bytes = borsh::to_vec(&branch).expect("encoding to memory cannot fail");
            let (number, digest) = (slots.take_branch_number(), digest(&bytes));
            nodes.branches.push((number, bytes));
            (bound, BranchRef { number, digest }, branch)
        }));
        // If this fails, the sections are those of a database that has gone, and last while they are cached.
        stored_in.map(|own| {
            self.store
                .call((own, Lane::Bulk), |database| database.write(nodes))
        });
        let mut memory = self.memory.lock();
        if let Some(end) = &span.end {
            memory.sections.entry(end.clone()).or_default();
        }
        let later = (memory.sections).range::<[u8], _>((Included(&*span.bound), Unbounded));
        let replaced = later.map(|(bound, _)| bound.clone());
        for bound in Vec::from_iter(replaced.take_while(|own| Some(own) != span.end.as_ref())) {
            memory.sections.remove(&bound);
        }
        if let Some(old) = span.section.branch {
            memory.branches.remove((old.number, old.digest));
            slots.retire_branch(old);
        }
        for old in &draft.retired {
            memory.leaves.remove((old.slot, old.digest));
            slots.retire_leaf(old);
        }
        (draft.made.into_iter()).for_each(|(leaf, entries)| memory.keep_leaf(&leaf, entries));
        for (bound, own, branch) in sections {
            let section = Section {
                branch: Some(own),
                stored_in,
                bytes: branch.iter().map(|leaf| u64::from(leaf.bytes)).sum(),
            };
            memory.sections.insert(bound, section);
            memory.keep_branch(own, branch);
        }
    }

    /// Cuts `leaves` into branches of about equal length, the first at `bound`. With no leaves there is none
    /// if the section before can take over the keys.
    fn cut_sections(&self, bound: &Bound, leaves: &[LeafRef]) -> Vec<(Bound, Branch)> {
        if leaves.is_empty() {
            let before = self
                .section_before(bound)
                .filter(|(_, own)| self.is_stored(own));
            return Vec::from_iter(before.is_none().then(|| (bound.clone(), Branch::default())));
        }
        let count = leaves.len().div_ceil(self.tuning.section_leaves);
        let parts = leaves.chunks(leaves.len().div_ceil(count));
        let mut sections = Vec::from_iter(parts.map(|own| (own[0].bound.clone(), own.into())));
        sections[0].0 = bound.clone();
        sections
    }
}

/// The entries that are left of the sorted `old` ones after the sorted `changes`.
fn merge<'a>(
    old: impl Iterator<Item = Change<'a>>,
    changes: impl Iterator<Item = Change<'a>>,
    on_change: OnChange<'_>,
) -> Vec<Change<'a>> {
    let (mut old, mut entries) = (old.peekable(), Vec::new());
    for (key, value) in changes {
        entries.extend(std::iter::from_fn(|| old.next_if(|entry| entry.0 < key)));
        on_change(
            key,
            old.next_if(|entry| entry.0 == key)
                .and_then(|entry| entry.1),
            value,
        );
        entries.extend(value.map(|value| (key, Some(value))));
    }
    entries.extend(old);
    entries
}
