//! Which event comes next, and the record of those that came.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use fastrand::Rng;

const REMEMBERED_EVENTS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Lose,
    Away,
    Replace,
    Rot,
    Pause,
    IndexFlip,
    IndexCut,
    IndexRollBack,
    IndexDelete,
    IndexFill,
    SnapshotTake,
    SnapshotDelete,
    Reshape,
    Full,
    Kill,
    Remount,
}

impl Kind {
    pub const ALL: [Kind; 16] = {
        use Kind::*;
        [
            Lose,
            Away,
            Replace,
            Rot,
            Pause,
            IndexFlip,
            IndexCut,
            IndexRollBack,
            IndexDelete,
            IndexFill,
            SnapshotTake,
            SnapshotDelete,
            Reshape,
            Full,
            Kill,
            Remount,
        ]
    };

    pub fn harms_index(self) -> bool {
        (Kind::IndexFlip..=Kind::IndexFill).contains(&self)
    }

    /// The kinds whose names start with one of the words in `list`, so that `index` names five.
    pub fn parse_list(list: &str) -> Vec<Kind> {
        let named = |word: &str| {
            let mut kinds = Kind::ALL.to_vec();
            kinds.retain(|kind| format!("{kind:?}").to_lowercase().starts_with(word));
            assert!(!kinds.is_empty(), "{word:?} is none of {:?}", Kind::ALL);
            kinds
        };
        list.to_lowercase().split(',').flat_map(named).collect()
    }
}

pub struct Events {
    seed: u64,
    rng: Rng,
    kinds: Vec<Kind>,
    /// Kinds are dealt from shuffled decks, so that a short run has them all.
    deck: Vec<Kind>,
    dealt: usize,
    started: Instant,
    duration: Duration,
    counts: BTreeMap<Kind, u64>,
    latest: VecDeque<String>,
}

impl Events {
    pub fn new(seed: u64, kinds: Vec<Kind>, duration: Duration) -> Events {
        Events {
            seed,
            rng: Rng::with_seed(seed),
            kinds,
            deck: Vec::new(),
            dealt: 0,
            started: Instant::now(),
            duration,
            counts: BTreeMap::new(),
            latest: VecDeque::new(),
        }
    }

    fn missing(&self) -> Vec<Kind> {
        let kinds = self.kinds.iter().copied();
        kinds
            .filter(|kind| !self.counts.contains_key(kind))
            .collect()
    }

    /// On a slow machine the run goes on past its time, until each kind has had a fair chance.
    pub fn are_over(&self) -> bool {
        let had_chance = self.missing().is_empty() || self.dealt >= 4 * self.kinds.len();
        had_chance && self.started.elapsed() >= self.duration
    }

    pub fn deal(&mut self) -> Kind {
        if self.deck.is_empty() {
            self.deck = self.kinds.clone();
            self.rng.shuffle(&mut self.deck);
        }
        self.dealt += 1;
        self.deck.pop().unwrap()
    }

    pub fn note(&mut self, what: String) {
        let line = format!("{:8.2} s  {what}", self.started.elapsed().as_secs_f64());
        self.latest.push_back(line);
        if self.latest.len() > REMEMBERED_EVENTS {
            self.latest.pop_front();
        }
    }

    /// An event counts only once it has had its effect.
    pub fn count(&mut self, kind: Kind) {
        *self.counts.entry(kind).or_default() += 1;
    }

    pub fn assert_all_happened(&self) {
        println!("seed {}: {:?}", self.seed, self.counts);
        assert_eq!(self.missing(), [], "these never happened");
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("The last events:");
            self.latest.iter().for_each(|line| eprintln!("{line}"));
            eprintln!("MUBFS_STRESS_SEED={}, with {:?}", self.seed, self.kinds);
        }
    }
}
