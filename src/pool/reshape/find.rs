//! Finding the arrays that a pool consists of, and opening them.
//!
//! The newest array that has been handed the pool is the current one. Whether one has is decided by the
//! record in the array before it. Each array is first looked at without writing, so that a mount which
//! is refused changes nothing. An encrypted pool is unlocked at that point, and so is always found this way.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use borsh::BorshDeserialize;
use mubfs_backends::{ArrayId, BackendError, Contents, GroupId, PoolId, Site};
use mubfs_crypto::{KeyError, KeySlots, MasterKey};

use super::{ArrayNode, Arrays};
use crate::pool::array::Array;
use crate::pool::error::{Result, at};
use crate::pool::layout::{Lineage, Stage, inconsistent, key_slots};
use crate::pool::members::{Members, parts_for};
use crate::pool::open::{Failure, most_common, recover, runtime_for};
use crate::pool::{Access, OpenOptions, PoolError, Unlock};
use crate::text::printable;

/// Gives each array of a seeded pool a very different seed.
const SEED_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// What the sites of a reshaped pool hold.
struct ArraySearch<'a> {
    sites: &'a [Arc<dyn Site>],
    options: &'a OpenOptions,
    pool: PoolId,
    /// The sites that gave no listing.
    failed: Vec<Failure>,
    /// Each backend's array, with its site.
    backends: Vec<(u64, Arc<dyn Site>)>,
}

/// The records that say how an array is to be opened.
#[derive(Default)]
struct Records {
    lineage: Option<Lineage>,
    slots: Option<KeySlots>,
}

/// An array's records, if any backend could give them, and whether the array can be opened.
type Look = (Records, Result<()>);

/// The values of the sorted `keys`, which lie so close together that one scan finds them all as a rule.
fn values_of<const N: usize>(
    members: &Members,
    keys: [Vec<u8>; N],
) -> Result<[Option<Vec<u8>>; N]> {
    let (mut scan, mut values) = (members.scan_metadata(&keys[0])?, [const { None }; N]);
    for (key, value) in keys.iter().zip(&mut values) {
        if scan.next.as_ref().is_some_and(|next| next <= key) {
            scan = members.scan_metadata(key)?;
        }
        let found = scan.entries.iter().find(|(own, _)| **own >= **key);
        *value = found.and_then(|(own, value)| value.filter(|_| own == key).map(<[u8]>::to_vec));
    }
    Ok(values)
}

impl Arrays {
    pub fn open(sites: &[Arc<dyn Site>], options: &OpenOptions) -> Result<Arrays> {
        let (first, warnings) = match Array::open(sites, None, &[], options, None) {
            // The backends of a reshaped pool give this error too, so look for arrays before reporting it.
            Err(
                refusal @ PoolError::Backend {
                    source: BackendError::Unsupported(_),
                    ..
                },
            ) => ArraySearch::new(sites, options)?
                .ok_or(refusal)?
                .open_or_search_again()?,
            opened => {
                let array = opened?;
                let warnings = array.unused.iter().map(|own| own.warning.clone()).collect();
                (ArrayNode::new(array, false), warnings)
            }
        };
        let arrays = Arrays {
            first,
            options: OpenOptions {
                // This may hold the user's secret.
                unlock: Unlock::default(),
                ..options.clone()
            },
            warnings,
            stall: Default::default(),
            changing_records: Default::default(),
        };
        if arrays.current().encryption.is_locked() && !matches!(options.unlock, Unlock::Skip) {
            arrays.release_backends();
            return Err(KeyError::Needed.into());
        }
        Ok(arrays)
    }
}

/// Keeps each array from using the other's sites as spares, lets the new array count the former's
/// space as free, and shrinks the former's index cache.
pub(super) fn pair(current: &Array, former: &Array) {
    let is_seat = |array: &Array, name: &OsStr| {
        let epoch = array.members.epoch.read();
        epoch.seats().iter().any(|own| own.path == name.as_bytes())
    };
    for (own, other) in [(current, former), (former, current)] {
        let names = own.members.sites().into_iter().map(|s| s.name().to_owned());
        let others = Vec::from_iter(names.filter(|n| is_seat(other, n) && !is_seat(own, n)));
        (own.members).forget_sites(|name| others.iter().any(|other| other == name));
    }
    (current.allocator).take_over_from(Some(former.allocator.clone()));
    former.index.shrink();
}

fn other_array(which: &'static str) -> impl Fn(PoolError) -> PoolError {
    move |error| match error {
        PoolError::NoBackend { .. } => PoolError::OtherArray {
            which,
            cause: "are not among these".to_owned(),
        },
        other => other,
    }
}

fn mismatch() -> PoolError {
    PoolError::OtherArray {
        which: "old",
        cause: "are out of date, or were written apart from the new".to_owned(),
    }
}

impl<'a> ArraySearch<'a> {
    /// `None` if no site holds a backend.
    fn new(
        sites: &'a [Arc<dyn Site>],
        options: &'a OpenOptions,
    ) -> Result<Option<ArraySearch<'a>>> {
        let listings = (runtime_for(options)?.0).run_on_sites(sites, |site| site.arrays());
        let (mut failed, mut labelled) = (Vec::new(), Vec::new());
        for (site, listing) in sites.iter().zip(listings) {
            match listing {
                Err(error @ BackendError::Unsupported(_)) => return Err(at(&**site)(error)),
                Err(error) => failed.push((site.clone(), error)),
                Ok(found) => labelled.extend(found.into_iter().filter_map(|found| match found {
                    (number, Contents::Labelled(label)) => Some((label.pool, number, site)),
                    _ => None,
                })),
            }
        }
        let Some((pool, _, main)) = most_common(&labelled, |own| own.0) else {
            return Ok(None);
        };
        if let Some((_, _, other_site)) = labelled.iter().find(|own| own.0 != *pool) {
            let (name, other) = (printable(other_site.name()), printable(main.name()));
            return Err(PoolError::OtherPool { name, other });
        }
        Ok(Some(ArraySearch {
            sites,
            options,
            pool: *pool,
            failed,
            backends: Vec::from_iter(labelled.iter().map(|own| (own.1, own.2.clone()))),
        }))
    }

    fn id(&self, number: u64) -> ArrayId {
        let pool = self.pool;
        ArrayId { pool, number }
    }

    fn numbers(&self) -> BTreeSet<u64> {
        BTreeSet::from_iter(self.backends.iter().map(|(number, _)| *number))
    }

    fn has_moved_on_from(&self, earlier: &ArraySearch) -> bool {
        let (now, before) = (self.numbers(), earlier.numbers());
        now.first() > before.first() || now.last() > before.last()
    }

    /// Like `open`. If that fails, the process whose locks it waited for may have reshaped the pool
    /// meanwhile, so this searches once more.
    fn open_or_search_again(&self) -> Result<(ArrayNode, Vec<String>)> {
        self.open()
            .or_else(|error| match ArraySearch::new(self.sites, self.options) {
                Ok(Some(later)) if later.has_moved_on_from(self) => later.open(),
                _ => Err(error),
            })
    }

    /// Reads the records with `access`, which writes nothing.
    fn read(&self, number: u64, access: Access) -> Result<Records> {
        let options = OpenOptions {
            access,
            ..self.patient_options(number)
        };
        let sites = parts_for(self.sites, self.id(number))?;
        let members = recover(&sites, Some(self.id(number)), &self.failed, &options, drop)?
            .0
            .members;
        let values = values_of(&members, [Lineage::key(), key_slots::record_key()]);
        members.close();
        let [lineage, slots] = values?;
        let lineage = match lineage.as_deref().map(Lineage::try_from_slice) {
            Some(Ok(lineage)) if lineage.number == number => Some(lineage),
            Some(_) => return Err(inconsistent(GroupId(0))),
            None => (number == 0).then(Lineage::default),
        };
        let slots = slots.as_deref().map(KeySlots::decode).transpose()?;
        Ok(Records { lineage, slots })
    }

    fn look(&self, number: u64) -> Result<Look> {
        let access = match self.options.access {
            Access::ReadWrite => Access::ReadOnly,
            other => other,
        };
        match self.read(number, access) {
            Ok(records) => Ok((records, Ok(()))),
            Err(
                error @ (PoolError::Backend { .. } | PoolError::Copies { .. } | PoolError::Key(_)),
            ) => Err(error),
            Err(error) => Ok((
                self.read(number, Access::Salvage).unwrap_or_default(),
                Err(error),
            )),
        }
    }

    /// Waits for locks in any case, since an earlier `look` may not have let go of them yet.
    fn patient_options(&self, number: u64) -> OpenOptions {
        let seed = self.options.seed;
        OpenOptions {
            seed: seed.map(|seed| seed.wrapping_add(number.wrapping_mul(SEED_STEP))),
            lock_wait: (self.options.lock_wait).max(OpenOptions::default().lock_wait),
            ..self.options.clone()
        }
    }

    /// The newest array that is known to have been the current one, and the pool's key slots. Fails unless it
    /// can be opened, along with the other array of its reshape.
    fn choose(&self) -> Result<(u64, Option<KeySlots>)> {
        let numbers = self.numbers();
        let (newest, mut refusal) = (numbers.last().copied().unwrap_or(0), None);
        for number in numbers.into_iter().rev() {
            let (Records { lineage, slots }, usable) = self.look(number)?;
            let Some(lineage) = lineage.filter(|own| !matches!(own.stage, Stage::Standby(_)))
            else {
                refusal = refusal.or(usable.err());
                continue;
            };
            usable?;
            if newest > lineage.last_number() {
                return Err(refusal.unwrap_or_else(mismatch));
            }
            return Ok((number, self.check_partner(&lineage)?.or(slots)));
        }
        let absent = PoolError::NoBackend { causes: Vec::new() };
        Err(refusal.unwrap_or_else(|| other_array("old")(absent)))
    }

    /// Returns the key slots of the successor, if the array has handed over to an encrypted one.
    fn check_partner(&self, lineage: &Lineage) -> Result<Option<KeySlots>> {
        match &lineage.stage {
            Stage::HandedOver(attempt) => {
                let (successor, usable) = self.look(attempt.number)?;
                usable.map_err(other_array("new")).map(|()| successor.slots)
            }
            Stage::TakingOver(takeover) if self.options.access != Access::Salvage => {
                let (former, usable) = self.look(takeover.from)?;
                usable.map_err(other_array("old"))?;
                match former
                    .lineage
                    .is_some_and(|own| own.has_handed_over_to(lineage.number))
                {
                    true => Ok(None),
                    false => Err(mismatch()),
                }
            }
            _ => Ok(None),
        }
    }

    fn open_one(&self, number: u64, master: Option<&MasterKey>) -> Result<(Arc<Array>, Lineage)> {
        let options = self.patient_options(number);
        let array = Array::open(
            self.sites,
            Some(self.id(number)),
            &self.failed,
            &options,
            master,
        )?;
        let lineage = array.lineage().ok_or_else(|| inconsistent(GroupId(0)))?;
        Ok((array, lineage))
    }

    /// Reads the arrays' records again once they are open, since recovery may drop a frame that `look` saw.
    fn open(&self) -> Result<(ArrayNode, Vec<String>)> {
        let (number, slots) = self.choose()?;
        let master = slots.map_or(Ok(None), |slots| self.options.unlock.master_for(&slots))?;
        let open_one = |number| self.open_one(number, master.as_ref());
        let ((mut current, mut lineage), mut former) = (open_one(number)?, None);
        if let Stage::HandedOver(attempt) = &lineage.stage {
            let successor = open_one(attempt.number)?;
            former = Some((current, lineage));
            (current, lineage) = successor;
        }
        let Some(takeover) = lineage.takeover() else {
            if current.members.is_writable() {
                current.take_logs_back()?;
            }
            let warnings = self.warnings(&[&current]);
            return Ok((ArrayNode::new(current, false), warnings));
        };
        let former = (former.map_or_else(|| open_one(takeover.from), Ok)).and_then(|found| {
            let (former, own) = found;
            let is_paired = own.number == takeover.from && own.has_handed_over_to(current.number);
            is_paired.then_some(former).ok_or_else(mismatch)
        });
        let former = match former {
            Err(error) if self.options.access == Access::Salvage => {
                let mut warnings = self.warnings(&[&current]);
                warnings.push(format!("what has yet to move cannot be read: {error}"));
                return Ok((ArrayNode::new(current, true), warnings));
            }
            other => other?,
        };
        if matches!(lineage.stage, Stage::Standby(_)) && current.members.is_writable() {
            current.store_stage(Stage::TakingOver(takeover.clone()))?;
        }
        pair(&current, &former);
        let warnings = self.warnings(&[&current, &former]);
        let first = ArrayNode::new(former, false);
        first
            .next
            .get_or_init(|| Box::new(ArrayNode::new(current, true)));
        Ok((first, warnings))
    }

    /// A warning for each site that none of `arrays` uses.
    fn warnings(&self, arrays: &[&Arc<Array>]) -> Vec<String> {
        let holds = |site: &Arc<dyn Site>, is_meant: &dyn Fn(u64) -> bool| {
            let mut backends = self.backends.iter();
            backends.any(|(number, own)| own.name() == site.name() && is_meant(*number))
        };
        let is_in_use = |number| arrays.iter().any(|array| array.number == number);
        let warn = |site: &Arc<dyn Site>| {
            let own = |array: &&Arc<Array>| {
                let unused = array.unused.iter().find(|own| own.name == site.name());
                unused.map(|own| own.warning.clone())
            };
            let mut all = arrays.iter().map(own).collect::<Option<Vec<_>>>()?;
            Some(match holds(site, &|_| true) && !holds(site, &is_in_use) {
                true => format!("{} is no longer part of the pool", printable(site.name())),
                false => all.swap_remove(0),
            })
        };
        self.sites.iter().filter_map(warn).collect()
    }
}
