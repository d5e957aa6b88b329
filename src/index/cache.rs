//! The leaves used lately, by digest. They were verified on the way in, and are not checked again.

use std::collections::HashMap;

use mubfs_backends::Changes;

use super::leaf::Digest;

/// What a leaf costs in memory beside its entries.
const LEAF_OVERHEAD_BYTES: usize = 96;

/// Two generations of half the budget each. The older is dropped when the younger is full, so a
/// batch of leaves that were fetched together never evicts a part of itself.
pub(super) struct Cache {
    young: HashMap<Digest, Changes>,
    old: HashMap<Digest, Changes>,
    young_bytes: usize,
    budget_bytes: usize,
}

fn cost(leaf: &Changes) -> usize {
    leaf.as_bytes().len() + LEAF_OVERHEAD_BYTES
}

/// glibc keeps freed memory for the threads that allocated it, where others cannot use it.
fn release_free_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and may be made from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

impl Cache {
    pub fn new(budget_bytes: usize) -> Cache {
        Cache {
            young: HashMap::new(),
            old: HashMap::new(),
            young_bytes: 0,
            budget_bytes,
        }
    }

    pub fn get(&mut self, digest: &Digest) -> Option<Changes> {
        if let Some(leaf) = self.young.get(digest) {
            return Some(leaf.clone());
        }
        let leaf = self.old.remove(digest)?;
        self.insert(*digest, leaf.clone());
        Some(leaf)
    }

    pub fn insert(&mut self, digest: Digest, leaf: Changes) {
        self.remove(&digest);
        if self.young_bytes + cost(&leaf) > self.budget_bytes / 2 {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += cost(&leaf);
        self.young.insert(digest, leaf);
    }

    /// Empties the cache and lowers its budget. An unlimited cache is the only local copy, and is left
    /// alone.
    pub fn shrink(&mut self, budget_bytes: usize) {
        if self.budget_bytes != usize::MAX {
            *self = Cache::new(budget_bytes);
            release_free_heap();
        }
    }

    pub fn remove(&mut self, digest: &Digest) {
        self.old.remove(digest);
        self.young_bytes -= self.young.remove(digest).as_ref().map_or(0, cost);
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.young.values().chain(self.old.values()).map(cost).sum()
    }
}
