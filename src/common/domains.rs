//! Which backends would be lost together, because they are on one disk or one host, and how to say so.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;

use mubfs::pool::{BackendState, Status};
use mubfs::text::printable;
use mubfs_backends::Whereabouts;

use super::output::counted;

const STRAY_QUESTION: &str = "is its disk mounted, and its path right?";

#[derive(Clone)]
struct Place {
    index: usize,
    name: OsString,
    whereabouts: Whereabouts,
    /// `BackendStatus::disk`, which is all that an older server or daemon tells.
    first_on_filesystem: Option<usize>,
}

/// What a loss may take several backends with.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Disk<'a> {
    Named {
        machine: u64,
        name: &'a str,
    },
    /// A filesystem with no disk under it, such as tmpfs.
    Virtual {
        machine: u64,
        filesystem: u64,
    },
    OfBackend(usize),
}

/// The backends on one disk or host, and its name if it has one.
struct Domain<'a> {
    name: &'a str,
    places: Vec<&'a Place>,
}

impl Domain<'_> {
    fn indexes(&self) -> BTreeSet<usize> {
        self.places.iter().map(|place| place.index).collect()
    }

    fn size(&self) -> usize {
        self.indexes().len()
    }

    fn has_any(&self, names: &[OsString]) -> bool {
        self.places.iter().any(|own| names.contains(&own.name))
    }

    fn host(&self) -> String {
        match self.name {
            "" => "this machine".to_owned(),
            name => format!("the host {}", printable(name)),
        }
    }
}

/// Where a pool's backends are, or would be.
#[derive(Clone, Default)]
pub struct Domains {
    places: Vec<Place>,
}

impl Domains {
    /// Those of the backends in one of `states`.
    pub fn of(status: &Status, states: &[BackendState]) -> Domains {
        let chosen = (status.backends.iter()).filter(|own| states.contains(&own.state));
        let places = chosen.map(|backend| Place {
            index: backend.index,
            name: OsString::from_vec(backend.path.clone()),
            whereabouts: backend.whereabouts.clone().unwrap_or_default(),
            first_on_filesystem: backend.disk,
        });
        let places = places.collect();
        Domains { places }
    }

    /// Those of the backends that hold data, or are getting it.
    pub fn in_use(status: &Status) -> Domains {
        Domains::of(status, &[BackendState::Online, BackendState::Rebuilding])
    }

    /// Puts the backend with `index` somewhere else.
    pub fn put(&mut self, index: usize, name: &OsStr, whereabouts: Option<Whereabouts>) {
        self.places.retain(|place| place.index != index);
        self.places.push(Place {
            index,
            name: name.to_owned(),
            whereabouts: whereabouts.unwrap_or_default(),
            first_on_filesystem: None,
        });
    }

    pub fn add(&mut self, name: &OsStr, whereabouts: Option<Whereabouts>) {
        let unused = self.places.iter().map(|place| place.index + 1).max();
        self.remove(name);
        self.put(unused.unwrap_or(0), name, whereabouts);
    }

    pub fn remove(&mut self, name: &OsStr) {
        self.places.retain(|place| place.name != name);
    }

    pub fn count(&self) -> usize {
        BTreeSet::from_iter(self.places.iter().map(|place| place.index)).len()
    }

    fn disks(&self) -> Vec<Domain<'_>> {
        let mut disks = BTreeMap::<Disk, Vec<&Place>>::new();
        for place in &self.places {
            let Whereabouts {
                machine,
                filesystem,
                disks: names,
                ..
            } = &place.whereabouts;
            let (machine, filesystem) = (*machine, *filesystem);
            let mut own = Vec::from_iter(names.iter().map(|name| Disk::Named { machine, name }));
            own.extend((own.is_empty() && machine != 0).then_some(Disk::Virtual {
                machine,
                filesystem,
            }));
            own.extend(place.first_on_filesystem.map(Disk::OfBackend));
            own.into_iter()
                .for_each(|disk| disks.entry(disk).or_default().push(place));
        }
        let domain = |(disk, places)| match disk {
            Disk::Named { name, .. } => Domain { name, places },
            _ => Domain { name: "", places },
        };
        largest(disks.into_iter().map(domain))
    }

    /// Whether all backends are under one kernel, whatever their hosts are called.
    fn is_one_machine(&self) -> bool {
        (self.places.windows(2)).all(|pair| {
            pair[0]
                .whereabouts
                .shares_machine_with(&pair[1].whereabouts)
        })
    }

    /// Two names of one machine count as one host. But if that leaves only one, the hosts are containers or
    /// the like, which somebody means to be told apart. `notes` then says what they share.
    fn hosts(&self) -> Vec<Domain<'_>> {
        let is_one_machine = self.is_one_machine();
        largest(self.places.iter().map(
            |Place {
                 whereabouts: own, ..
             }| {
                let is_beside = |other: &&Place| {
                    other.whereabouts.host == own.host
                        || (!is_one_machine && other.whereabouts.shares_machine_with(own))
                };
                let (name, places) = (&*own.host, self.places.iter().filter(is_beside).collect());
                Domain { name, places }
            },
        ))
    }

    /// How many disks may be lost, whichever they are, if `spare` backends may.
    pub fn spare_disks(&self, spare: usize) -> usize {
        survivable(&self.disks(), spare)
    }

    /// The same of hosts.
    pub fn spare_hosts(&self, spare: usize) -> usize {
        survivable(&self.hosts(), spare)
    }

    /// A clause on what may be lost. `plain` says that `spare` backends may, and is used where that is the whole truth.
    pub fn margin(&self, spare: usize, plain: String) -> String {
        let (disks, hosts, count) = (self.disks(), self.hosts(), self.count());
        let on_disk = disks.first().map_or(0, Domain::size);
        let host = hosts.first().filter(|_| hosts.len() > 1);
        let or_hosts = match host.filter(|host| host.size() > 1) {
            Some(_) => format!(", or {}", counted(self.spare_hosts(spare), "host")),
            None => String::new(),
        };
        match host.filter(|host| host.size() > spare) {
            _ if spare == 0 => "one more loss would stop the pool".to_owned(),
            _ if (spare + 1..count).contains(&on_disk) => {
                format!("{on_disk} of them share a disk, whose loss would stop the pool")
            }
            Some(host) => {
                format!(
                    "{} of them are on {}, whose loss would stop the pool",
                    host.size(),
                    host.host()
                )
            }
            None if (2..count).contains(&on_disk) => {
                format!("{spare} may be lost{or_hosts}, but {on_disk} of them share a disk")
            }
            None if on_disk > 1 => {
                format!("{plain}{or_hosts}, but not the one disk that they are all on")
            }
            None => format!("{plain}{or_hosts}"),
        }
    }

    /// The same of a pool that has all its backends.
    pub fn full_margin(&self, parity: usize) -> String {
        self.margin(parity, format!("any {parity} may be lost"))
    }

    /// Says where the backend at `name` is, if it seems to have missed a disk that was meant for it. That is so
    /// if it is on the root disk and some other is not, or on a filesystem in which another's disk is mounted.
    pub fn stray(&self, name: &OsStr) -> Option<String> {
        let own = &self
            .places
            .iter()
            .find(|place| place.name == name)?
            .whereabouts;
        let mut others =
            (self.places.iter().map(|place| &place.whereabouts)).filter(|other| other.machine != 0);
        let is_under = |other: &Whereabouts| {
            other.shares_machine_with(own) && other.filesystems_above.contains(&own.filesystem)
        };
        let disk = if own.is_on_root_disk && others.clone().any(|other| !other.is_on_root_disk) {
            "the root disk"
        } else if others.any(is_under) {
            "the one that has the mount points"
        } else {
            return None;
        };
        Some(format!(
            "{} is not on a disk of its own, but on {disk}",
            printable(name)
        ))
    }

    /// What the backends at `names` share with others, beyond a filesystem, of which the pool warns by itself.
    pub fn sharing(&self, names: &[OsString], parity: usize) -> Vec<String> {
        let mut warnings = Vec::new();
        for disk in self.disks().iter().filter(|own| own.has_any(names)) {
            let filesystems = disk.places.iter().map(|own| own.whereabouts.filesystem);
            if BTreeSet::from_iter(filesystems).len() > 1 && !disk.name.is_empty() {
                let list =
                    Vec::from_iter(disk.places.iter().map(|own| printable(&own.name))).join(", ");
                let name = printable(disk.name);
                warnings.push(format!(
                    "{list} share the disk {name}, and would be lost together"
                ));
            }
        }
        [warnings, self.crowded_hosts(names, parity)].concat()
    }

    /// A warning for each host of `names` that has more backends than may be lost.
    pub fn crowded_hosts(&self, names: &[OsString], parity: usize) -> Vec<String> {
        let hosts = self.hosts();
        let crowded = (hosts.iter())
            .filter(|own| hosts.len() > 1 && own.size() > parity && own.has_any(names));
        let warn = |host: &Domain| {
            let (count, host) = (host.size(), host.host());
            format!("{count} backends would be on {host}, whose loss would stop the pool")
        };
        crowded.map(warn).collect()
    }

    /// All that is doubtful about new backends at `names`.
    pub fn warnings(&self, names: &[OsString], parity: usize) -> Vec<String> {
        let strays = names.iter().filter_map(|name| self.stray(name));
        let strays = strays.map(|doubt| format!("{doubt}; {STRAY_QUESTION}"));
        strays.chain(self.sharing(names, parity)).collect()
    }

    /// What is doubtful about a spare at `name`, which has been added.
    pub fn spare_doubts(&self, name: &OsStr) -> Option<String> {
        if let Some(doubt) = self.stray(name) {
            return Some(format!("{doubt}; {STRAY_QUESTION}"));
        }
        let disks = self.disks();
        let disk = (disks.iter()).find(|disk| disk.places.iter().any(|own| own.name == name))?;
        let other = disk.places.iter().find(|own| own.name != name)?;
        let (name, other) = (printable(name), printable(&other.name));
        Some(format!(
            "{name} shares a disk with {other}, and they would be lost together"
        ))
    }

    /// What `margin` leaves unsaid.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::from_iter(self.places.iter().filter_map(|own| self.stray(&own.name)));
        let hosts = self.hosts().len();
        if hosts > 1 && self.is_one_machine() {
            notes.push(format!(
                "its {hosts} hosts are one machine, whose loss would stop the pool"
            ));
        }
        notes
    }
}

/// The largest first, without those whose backends are all in one before.
fn largest<'a>(domains: impl Iterator<Item = Domain<'a>>) -> Vec<Domain<'a>> {
    let (mut all, mut kept) = (Vec::from_iter(domains), Vec::<Domain>::new());
    all.sort_by_key(|domain| std::cmp::Reverse(domain.size()));
    for domain in all {
        if !(kept.iter()).any(|other| domain.indexes().is_subset(&other.indexes())) {
            kept.push(domain);
        }
    }
    kept
}

fn survivable(largest_first: &[Domain], spare: usize) -> usize {
    let totals = largest_first.iter().scan(0, |total, domain| {
        *total += domain.size();
        Some(*total)
    });
    totals.take_while(|total| *total <= spare).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each backend is given by its host, its machine and its disks.
    fn domains(backends: &[(&str, u64, &str)]) -> Domains {
        let mut domains = Domains::default();
        for (index, (host, machine, disks)) in backends.iter().enumerate() {
            let mut own = Whereabouts::default();
            (own.host, own.machine, own.filesystem) = (host.to_string(), *machine, index as u64);
            own.disks = disks.split(' ').map(str::to_owned).collect();
            domains.add(index.to_string().as_ref(), Some(own));
        }
        domains
    }

    #[test]
    fn two_names_of_one_machine_are_one_host_and_equal_names_of_disks_on_two_are_two_disks() {
        let mut backends = [
            ("a", 1, "sda"),
            ("a", 1, "sdb"),
            ("b", 2, "sda"),
            ("b", 2, "sdb"),
            ("c", 3, "sda"),
        ];
        let pool = domains(&backends);
        assert_eq!(pool.full_margin(2), "any 2 may be lost, or 1 host");
        assert_eq!((pool.spare_disks(2), pool.spare_hosts(3)), (2, 1));
        backends[4] = ("alias", 2, "sdc");
        let margin = domains(&backends).full_margin(2);
        assert!(
            margin.starts_with("3 of them are on the host b,"),
            "{margin}"
        );
    }

    #[test]
    fn a_volume_that_spans_disks_is_lost_with_any_of_them() {
        let pool = domains(&[
            ("", 1, "sda sdb"),
            ("", 1, "sdb"),
            ("", 1, "sdc"),
            ("", 1, "sdd"),
        ]);
        assert_eq!(
            pool.full_margin(2),
            "2 may be lost, but 2 of them share a disk"
        );
        assert_eq!(
            (
                pool.spare_disks(2),
                pool.spare_disks(3),
                pool.spare_hosts(2)
            ),
            (1, 2, 0)
        );
        assert_eq!(
            pool.warnings(&["1".into()], 2),
            ["0, 1 share the disk sdb, and would be lost together"]
        );
    }
}
