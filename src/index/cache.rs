//! The nodes used lately. They were verified on the way in, and are not checked again.

use std::collections::HashMap;

use super::node::Digest;

/// What a node costs in memory beside its contents.
const NODE_OVERHEAD_BYTES: usize = 128;

/// Where a node is stored, and its digest.
type NodeId = (u64, Digest);

/// Two generations of half the budget each. The older is dropped when the younger is full, so a
/// batch of nodes that were fetched together never evicts a part of itself.
pub(super) struct Cache<Node> {
    young: HashMap<NodeId, (Node, usize)>,
    old: HashMap<NodeId, (Node, usize)>,
    young_bytes: usize,
    budget_bytes: usize,
}

/// glibc keeps freed memory for the threads that allocated it, where others cannot use it.
pub(super) fn release_free_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointer, and may be made from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

impl<Node: Clone> Cache<Node> {
    pub fn new(budget_bytes: usize) -> Cache<Node> {
        Cache {
            young: HashMap::new(),
            old: HashMap::new(),
            young_bytes: 0,
            budget_bytes,
        }
    }

    pub fn get(&mut self, id: NodeId) -> Option<Node> {
        if let Some((node, _)) = self.young.get(&id) {
            return Some(node.clone());
        }
        let (node, bytes) = self.old.remove(&id)?;
        self.insert(id, node.clone(), bytes);
        Some(node)
    }

    pub fn insert(&mut self, id: NodeId, node: Node, bytes: usize) {
        self.remove(id);
        if self.young_bytes + bytes + NODE_OVERHEAD_BYTES > self.budget_bytes / 2 {
            self.old = std::mem::take(&mut self.young);
            self.young_bytes = 0;
        }
        self.young_bytes += bytes + NODE_OVERHEAD_BYTES;
        self.young.insert(id, (node, bytes));
    }

    pub fn remove(&mut self, id: NodeId) {
        self.old.remove(&id);
        if let Some((_, bytes)) = self.young.remove(&id) {
            self.young_bytes -= bytes + NODE_OVERHEAD_BYTES;
        }
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        let nodes = self.young.values().chain(self.old.values());
        nodes.map(|(_, bytes)| bytes + NODE_OVERHEAD_BYTES).sum()
    }
}
