//! Pairing sums that read the same symbols, for a kernel that computes two at once.
//!
//! Such a kernel waits for loads and stores, and multiplies almost for free. A pair loads each symbol
//! that it shares once, and a result that only the pair reads is never stored.

use super::{Circuit, Value};

/// Each round can absorb one more layer of sums into a pair.
const ROUNDS: usize = 2;
/// A pair takes half as many bytes at a time as a single sum, so it should save more than one load.
const LEAST_SHARED: usize = 2;

/// A sum, and the one that is computed with it.
pub(super) type Step = (usize, Option<usize>);

impl Circuit {
    /// Rewrites the sums for pairing, and returns those to compute, each after its terms.
    pub(super) fn schedule_in_pairs(&mut self) -> Vec<Step> {
        self.untie_siblings();
        for _ in 0..ROUNDS {
            let uses = self.uses();
            for (first, second) in self.pair_up() {
                if let Some(second) = second {
                    self.absorb_private_terms([first, second], &uses);
                }
            }
        }
        self.pair_up()
    }

    /// The factor of `node` in `sum`, if it is a term there.
    fn factor_in(&self, sum: usize, node: usize) -> Option<u8> {
        let terms = &self.nodes[sum].terms;
        let found = terms.binary_search_by_key(&node, |term| term.index());
        found.ok().map(|place| terms[place].factor)
    }

    /// Uncoupling computes `s = x + y`, and then a sum of `y` and `s`. This rewrites the second in
    /// terms of `x` and `y`, so that it no longer depends on `s` and can be paired with it.
    fn untie_siblings(&mut self) {
        for sum in 0..self.nodes.len() {
            let [first, second] = self.nodes[sum].terms[..] else {
                continue;
            };
            if self.nodes[second.index()].terms.len() == 2
                && self.factor_in(second.index(), first.index()).is_some()
            {
                self.nodes[sum].terms = self.expanded(sum, |node| node == second.index());
            }
        }
    }

    fn absorb_private_terms(&mut self, pair: [usize; 2], uses: &[u32]) {
        let is_private = |node: usize| {
            self.nodes[node].place.is_none()
                && uses[node] == 2
                && pair.iter().all(|&sum| self.factor_in(sum, node).is_some())
        };
        let expanded = pair.map(|sum| self.expanded(sum, is_private));
        for (sum, terms) in pair.into_iter().zip(expanded) {
            self.nodes[sum].terms = terms;
        }
    }

    /// Gives each sum the later one that shares the most terms with it and could be computed now.
    fn pair_up(&self) -> Vec<Step> {
        let order = Vec::from_iter(self.schedule());
        let mut readers = vec![Vec::new(); self.nodes.len()];
        for &sum in &order {
            for term in &self.nodes[sum].terms {
                readers[term.index()].push(sum);
            }
        }
        let mut is_known: Vec<bool> = self.nodes.iter().map(|node| node.is_input()).collect();
        let mut steps = Vec::new();
        for sum in order {
            if !is_known[sum] {
                let partner = self.best_partner(sum, &readers, &is_known);
                is_known[sum] = true;
                is_known[partner.unwrap_or(sum)] = true;
                steps.push((sum, partner));
            }
        }
        steps
    }

    fn best_partner(&self, sum: usize, readers: &[Vec<usize>], is_known: &[bool]) -> Option<usize> {
        let terms = |sum: usize| self.nodes[sum].terms.iter().map(|term| term.index());
        let mut others: Vec<usize> = terms(sum)
            .flat_map(|term| &readers[term])
            .copied()
            .collect();
        others.retain(|&other| other != sum && !is_known[other]);
        others.sort_unstable_by(|left, right| right.cmp(left));
        let candidates = others.chunk_by(|left, right| left == right);
        candidates
            .filter(|shared| shared.len() >= LEAST_SHARED)
            .filter(|shared| terms(shared[0]).all(|term| is_known[term]))
            .max_by_key(|shared| shared.len())
            .map(|shared| shared[0])
    }

    /// Moves the terms that both sums read to the front of each, in one order, and counts them.
    pub(super) fn align(&mut self, pair: [usize; 2]) -> usize {
        let key = |term: &Value| {
            let factors = pair.map(|sum| self.factor_in(sum, term.index()));
            std::cmp::Reverse((!factors.contains(&None), factors, term.node))
        };
        let sorted = pair.map(|sum| {
            let mut terms = self.nodes[sum].terms.clone();
            terms.sort_by_cached_key(key);
            terms
        });
        let shared = sorted[0].iter().filter(|term| key(term).0.0).count();
        for (sum, terms) in pair.into_iter().zip(sorted) {
            self.nodes[sum].terms = terms;
        }
        shared
    }
}
