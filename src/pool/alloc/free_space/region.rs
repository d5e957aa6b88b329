//! The free space of some groups in a row.
//!
//! Most groups of a large pool are full, and so alike. Each distinct state is stored once, and a group takes
//! one byte to name its own.

use std::ops::Range;

use mubfs_backends::GroupId;

use crate::pool::alloc::group::FreeSpace;

/// As many as a byte can name, since each group may have a state of its own.
pub(super) const REGION_GROUPS: usize = 256;

#[derive(Clone)]
pub(in crate::pool::alloc) struct Region {
    /// Each with the count of groups that have it. `None` is for those without host space.
    states: Vec<(Option<FreeSpace>, u16)>,
    /// By group, an index into `states`.
    state_of: [u8; REGION_GROUPS],
}

impl Default for Region {
    fn default() -> Region {
        Region {
            states: vec![(None, REGION_GROUPS as u16)],
            state_of: [0; REGION_GROUPS],
        }
    }
}

impl Region {
    /// The groups of the region with this number.
    pub fn groups(number: u64) -> Range<GroupId> {
        let [start, end] = [number, number + 1].map(|own| own.saturating_mul(REGION_GROUPS as u64));
        GroupId(start)..GroupId(end)
    }

    pub fn get(&self, place: usize) -> Option<FreeSpace> {
        self.states[usize::from(self.state_of[place])].0
    }

    pub fn set(&mut self, place: usize, new: Option<FreeSpace>) {
        let states = &mut self.states;
        states[usize::from(self.state_of[place])].1 -= 1;
        let same = states.iter().position(|(state, _)| *state == new);
        let unused = || states.iter().position(|(_, groups)| *groups == 0);
        let index = same.or_else(unused).unwrap_or(states.len());
        match states.get_mut(index) {
            Some((state, groups)) => (*state, *groups) = (new, *groups + 1),
            None => states.push((new, 1)),
        }
        self.state_of[place] = index as u8;
    }

    /// The distinct states of the groups that have host space.
    pub fn states(&self) -> impl Iterator<Item = FreeSpace> {
        self.counted_states().map(|(state, _)| state)
    }

    /// The same, each with the count of groups that have it.
    pub fn counted_states(&self) -> impl Iterator<Item = (FreeSpace, u64)> {
        let states = self.states.iter().filter(|(_, groups)| *groups > 0);
        states.filter_map(|(state, groups)| Some(((*state)?, u64::from(*groups))))
    }

    #[cfg(test)]
    pub fn memory_bytes(&self) -> usize {
        size_of::<Region>() + self.states.capacity() * size_of_val(&self.states[0])
    }
}
