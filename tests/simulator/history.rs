//! The states that the filesystem may be in.

use kit::tree::Tree;

/// The states that a crash may leave: the last acknowledged one, then each since.
pub struct History(pub Vec<Tree>);

impl History {
    pub fn latest(&self) -> &Tree {
        self.0.last().unwrap()
    }

    /// Adds the state that `change` makes of the latest.
    pub fn push(&mut self, change: impl FnOnce(&mut Tree)) {
        let mut tree = self.latest().clone();
        change(&mut tree);
        self.0.push(tree);
    }

    pub fn acknowledge(&mut self) {
        self.0.drain(..self.0.len() - 1);
    }

    /// The places of the states from `first` on that `found` can be. Panics if there are none.
    pub fn matches(&self, first: usize, found: &Tree) -> Vec<usize> {
        let differences = || self.0[first..].iter().map(|tree| tree.difference(found));
        let places = (first..).zip(differences()).filter(|(_, d)| d.is_none());
        let places: Vec<_> = places.map(|(place, _)| place).collect();
        assert!(
            !places.is_empty(),
            "the tree is in none of the {} states it may be in. Against the oldest: {}. \
             Against the newest: {}",
            self.0.len() - first,
            differences().flatten().next().unwrap(),
            differences().flatten().next_back().unwrap(),
        );
        places
    }

    /// Keeps only the states that `found` can be.
    pub fn narrow(&mut self, found: &Tree) {
        let places = self.matches(0, found).into_iter();
        self.0 = places.map(|place| self.0[place].clone()).collect();
        self.0.dedup();
    }
}
