//! Sharing the sites with the other arrays of a reshaped pool, and erasing what those leave behind.

use std::ffi::OsStr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use mubfs_backends::{ArrayId, BackendError, Site};
use parking_lot::Mutex;

use super::Members;
use super::member::Member;
use crate::pool::error::{Result, at};

/// A backend that was just closed keeps its lock until its last request has returned.
const LOCK_TRIES: usize = 100;
const LOCK_PAUSE: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(super) struct Sharing {
    /// Set once the backends can be reached only as those of one array.
    id: OnceLock<ArrayId>,
    leftovers: Mutex<Option<Leftovers>>,
}

/// The arrays, earlier or abandoned, that are known to hold nothing of the pool.
#[derive(Clone, Copy)]
pub(in crate::pool) struct Leftovers {
    /// The highest of their numbers. No number is used again, so erasing them late is safe.
    pub through: u64,
    /// The array that is still being emptied.
    pub except: Option<u64>,
}

impl Members {
    /// Makes every later use of a site mean its part for the array `id`.
    pub fn share_sites(&self, id: ArrayId) {
        self.sharing.id.get_or_init(|| id);
        for site in self.sites.lock().iter_mut() {
            if let Ok(part) = site.array(id) {
                *site = part;
            }
        }
    }

    pub fn shares_sites(&self) -> bool {
        self.sharing.id.get().is_some()
    }

    /// This array's part of `site`.
    pub fn own_part(&self, site: &Arc<dyn Site>) -> Result<Arc<dyn Site>> {
        let part = |id: &ArrayId| site.array(*id).map_err(at(&**site));
        (self.sharing.id.get()).map_or_else(|| Ok(site.clone()), part)
    }

    /// Stops looking for backends, or for room to rebuild one, where `is_others` says so.
    pub fn forget_sites(&self, is_others: impl Fn(&OsStr) -> bool) {
        self.sites.lock().retain(|site| !is_others(site.name()));
    }

    pub fn set_leftovers(&self, leftovers: Leftovers) {
        *self.sharing.leftovers.lock() = Some(leftovers);
    }

    /// Erases those arrays on the sites of `members`. Their sites are known to have this pool's history.
    pub fn erase_leftovers(&self, members: &[Arc<Member>]) {
        self.erase_leftovers_at(members.iter().map(|member| member.site.clone()).collect());
    }

    /// A failure costs only space, and the next mount tries again.
    pub fn erase_leftovers_at(&self, mut sites: Vec<Arc<dyn Site>>) {
        let (Some(own), Some(leftovers)) = (self.sharing.id.get(), *self.sharing.leftovers.lock())
        else {
            return;
        };
        let (own, Leftovers { through, except }) = (*own, leftovers);
        let erase = move |site: Arc<dyn Site>| {
            let mut numbers = site.arrays()?.into_iter().map(|(number, _)| number);
            numbers.try_for_each(|number| {
                match number <= through && number != own.number && Some(number) != except {
                    true => site.erase_array(ArrayId { number, ..own }),
                    false => Ok(()),
                }
            })
        };
        for tries_left in (0..LOCK_TRIES).rev() {
            let mut answers = self.runner.run_on_sites(&sites, erase).into_iter();
            sites.retain(|site| match answers.next() {
                Some(Err(BackendError::Busy)) if tries_left > 0 && self.is_threaded() => true,
                Some(Err(error)) => {
                    log::warn!("cannot remove what a reshape left: {}", at(&**site)(error));
                    false
                }
                _ => false,
            });
            if sites.is_empty() {
                return;
            }
            self.runner.sleep(LOCK_PAUSE);
        }
    }
}
