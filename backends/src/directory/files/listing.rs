//! The numbered files in a backend's directory.
//!
//! A mount asks for them several times, and a large backend has a hundred thousand. So a long listing is
//! kept up with the backend's own changes, and made anew only to look for files that others have deleted.

use std::sync::Arc;

use super::{Files, METADATA, PARITY, SEGMENT, number_in};
use crate::error::{During, Result};

/// A listing of fewer names is made anew each time.
pub const MANY_FILES: usize = 1024;
const PREFIXES: [&str; 3] = [SEGMENT, METADATA, PARITY];

/// The numbers for each of `PREFIXES`, ascending.
type Numbers = [Vec<u64>; PREFIXES.len()];

#[derive(Default)]
pub(super) struct KeptListing {
    numbers: Option<Arc<Numbers>>,
    /// How often it has been changed or forgotten.
    version: u64,
}

impl Files {
    /// The numbers of the files with `prefix`, ascending.
    pub fn numbers(&self, prefix: &str) -> Result<Vec<u64>> {
        let numbers = self.all_numbers()?;
        let place = PREFIXES.iter().position(|own| *own == prefix);
        Ok(place.map_or_else(Vec::new, |place| numbers[place].clone()))
    }

    /// Has the next call of `numbers` look at the directory.
    pub fn forget_listing(&self) {
        let mut kept = self.listing.lock();
        (kept.numbers, kept.version) = (None, kept.version + 1);
    }

    /// Call this after trying to add or remove `name`, with whether it now `exists` if that is known.
    pub(super) fn note_changed(&self, name: &str, exists: Option<bool>) {
        let mut kinds = PREFIXES.iter().enumerate();
        let Some((kind, number)) =
            kinds.find_map(|(kind, own)| Some((kind, number_in(name, own)?)))
        else {
            return;
        };
        let Some(exists) = exists else {
            return self.forget_listing();
        };
        let kept = &mut *self.listing.lock();
        kept.version += 1;
        if let Some(all) = &mut kept.numbers {
            let numbers = &mut Arc::make_mut(all)[kind];
            match numbers.binary_search(&number) {
                Ok(place) if !exists => _ = numbers.remove(place),
                Err(place) if exists => numbers.insert(place, number),
                _ => {}
            }
        }
    }

    fn all_numbers(&self) -> Result<Arc<Numbers>> {
        let kept = self.listing.lock();
        if let Some(numbers) = &kept.numbers {
            return Ok(numbers.clone());
        }
        let version = kept.version;
        drop(kept);
        let names = self.directory.list().during("list the directory")?;
        let numbers = Arc::new(PREFIXES.map(|prefix| {
            let mut numbers = Vec::from_iter(names.iter().filter_map(|own| number_in(own, prefix)));
            numbers.sort_unstable();
            numbers
        }));
        let mut kept = self.listing.lock();
        if kept.version == version && names.len() >= MANY_FILES {
            kept.numbers = Some(numbers.clone());
        }
        Ok(numbers)
    }
}
