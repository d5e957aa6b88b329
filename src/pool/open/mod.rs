//! Opening a pool: deciding what stands, bringing the members to it, and starting an epoch.
//!
//! Nothing is written to any backend until the decision is made and enough of them are current.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use mubfs_backends::{Chain, EpochId, Geometry, Site, TxnId};
use parking_lot::Mutex;

use super::address::Addresses;
use super::allocator::Allocator;
use super::complete::complete_frames;
use super::damage::DamageList;
use super::discover::{Discovery, Opened, discover};
use super::error::{Result, at};
use super::link::{Lane, runtime};
use super::member::{Member, count_columns};
use super::members::{Absence, Members};
use super::sites::check_apart;
use super::verdict::{Standing, Verdict, agreement, decide};
use super::writer::Writer;
use super::{Access, OpenOptions, Pool, PoolError};
use crate::index::Index;
use crate::text::printable;

/// Names the state that a local index is a copy of.
pub(super) fn index_stamp(epoch: EpochId, txn: TxnId) -> String {
    format!("mubfs index 1, epoch {epoch}, transaction {txn};")
}

/// The opened backends, sorted by what recovery does with them.
#[derive(Default)]
struct Sorted {
    /// With the last transaction that each holds.
    members: Vec<(Opened, TxnId)>,
    stale: Vec<Opened>,
    warnings: Vec<String>,
}

impl Pool {
    /// Opens the pool that `sites` belong to, in any order and with up to r of them lost.
    pub fn open(sites: &[Arc<dyn Site>], options: &OpenOptions) -> Result<Arc<Pool>> {
        check_apart(sites)?;
        let mut failed = Vec::new();
        loop {
            if let Some(pool) = Pool::try_open(sites, options, &mut failed)? {
                return Ok(pool);
            }
        }
    }

    /// `None` if the decision rested on backends that then failed. They are added to `failed`,
    /// for it to be made again without them.
    fn try_open(
        sites: &[Arc<dyn Site>],
        options: &OpenOptions,
        failed: &mut Vec<Arc<dyn Site>>,
    ) -> Result<Option<Arc<Pool>>> {
        let runtime = runtime(options.seed, options.timeout)?;
        let discovery = discover(runtime.0, sites, failed, options)?;
        let first = &discovery.opened[0];
        let label = first.summary.label;
        let geometry = Arc::new(Geometry::new(label.shape).map_err(at(&*first.site))?);
        let needed = geometry.code().needed();
        let verdict = judge(&discovery, needed, options.access)?;
        let position = (verdict.epoch.clone(), verdict.head);
        let members = Arc::new(Members::new(
            runtime,
            options.access,
            needed,
            position,
            sites,
        ));
        let sorted = sort(discovery, &verdict, &members);
        let held = enlist(sorted.members, &members, needed)?;
        if options.access == Access::ReadWrite {
            members.require(&members.live(), Lane::Write, |member| {
                let keep = held.iter().find(|(m, _)| m.label == member.label);
                let keep = keep.map(|(_, txn)| *txn).unwrap_or_default();
                move |backend| backend.activate(keep)
            });
        }
        if !complete_frames(&members, &geometry, &held, verdict.head)? {
            let faulted = held.iter().filter(|(member, _)| !member.is_live());
            failed.extend(faulted.map(|(member, _)| member.site.clone()));
            return Ok(None);
        }
        let source = members.clone();
        let index = Index::open(
            options.index_directory.as_deref(),
            &label.pool.to_string(),
            &index_stamp(verdict.epoch.id(), verdict.head),
            Box::new(move |from| source.scan_metadata(from)),
        )?;
        let pool = Pool::assemble(
            label.pool,
            geometry,
            members,
            index,
            &verdict,
            sorted.warnings,
        )?;
        pool.start(sorted.stale)?;
        Ok(Some(pool))
    }

    fn assemble(
        id: mubfs_backends::PoolId,
        geometry: Arc<Geometry>,
        members: Arc<Members>,
        index: Index,
        verdict: &Verdict,
        warnings: Vec<String>,
    ) -> Result<Arc<Pool>> {
        let mut allocator = Allocator::load(geometry.clone(), &index)?;
        let damage = DamageList::load(&index, &geometry)?;
        (damage.lost_blocks()).try_for_each(|block| allocator.shun_around(&index, block))?;
        Ok(Arc::new(Pool {
            id,
            addresses: Addresses::new(&geometry),
            allocator: Arc::new(Mutex::new(allocator)),
            damage: Mutex::new(damage),
            writer: Mutex::new(Writer {
                epoch: verdict.epoch.id(),
                head: verdict.head,
                members: members.live(),
            }),
            recovered: (verdict.head, verdict.mark),
            geometry,
            members,
            index,
            warnings,
            admitting: Default::default(),
            repairing: Default::default(),
            scrubbing: Default::default(),
            views: Default::default(),
            provisioning: Default::default(),
            staged: Default::default(),
            unprobed_bytes: Default::default(),
            activity: Default::default(),
            suspects: Default::default(),
            saving: Default::default(),
            pace: Default::default(),
            upkeep: Default::default(),
        }))
    }

    fn start(self: &Arc<Self>, stale: Vec<Opened>) -> Result<()> {
        self.probe_all();
        if self.is_writable() {
            self.change_epoch(&mut self.writer.lock())?;
            self.release_all_gaps(&self.members.live());
            self.readmit(stale)?;
        } else {
            self.read_from(stale);
        }
        self.start_upkeep()
    }

    /// Lets stale backends supply what has not changed since they left, without writing to them.
    fn read_from(&self, stale: Vec<Opened>) {
        let epoch = self.members.epoch.read().clone();
        let chain = Chain {
            epoch: &epoch,
            head: self.members.committed(),
        };
        for opened in stale {
            if let Some(held) = agreement(&opened.summary, chain) {
                let member = Member::stale(opened, held, self.members.runner);
                member.reads_until.get_or_init(|| held);
                self.members.add_stale(member);
            }
        }
    }
}

fn judge(discovery: &Discovery, needed: usize, access: Access) -> Result<Verdict> {
    let opened = &discovery.opened;
    let summaries: Vec<_> = opened.iter().map(|backend| &backend.summary).collect();
    let mut verdict = decide(&summaries, needed).map_err(|sides| {
        let names = |side| {
            let on_side = opened.iter().zip(&sides).filter(|(_, own)| **own == side);
            let names: Vec<_> = on_side.map(|(b, _)| printable(b.site.name())).collect();
            names.join(", ")
        };
        PoolError::Diverged {
            left: names(true),
            right: names(false),
        }
    })?;
    if verdict.head < discovery.mark && access != Access::Salvage {
        // A committed transaction is on too few of them to be restored.
        for standing in &mut verdict.standings {
            if let Standing::Member(_) = *standing {
                *standing = Standing::Stale;
            }
        }
    }
    Ok(verdict)
}

/// Sorts the backends, and notes why each of the pool's other seats is empty.
fn sort(discovery: Discovery, verdict: &Verdict, members: &Members) -> Sorted {
    let mut sorted = Sorted::default();
    let seat_at = |site: &dyn Site| {
        let mut seats = verdict.epoch.seats().iter();
        seats.find(|seat| seat.path == site.name().as_bytes())
    };
    for (site, error) in &discovery.failed {
        match seat_at(&**site) {
            Some(seat) => members.note_absence(seat.label, Absence::from_error(error)),
            None => sorted.warnings.push(at(&**site)(error.clone()).to_string()),
        }
    }
    for (backend, standing) in discovery.opened.into_iter().zip(&verdict.standings) {
        match standing {
            Standing::Member(held) => sorted.members.push((backend, *held)),
            Standing::Stale => {
                members.note_absence(backend.summary.label.id, Absence::stale());
                sorted.stale.push(backend);
            }
            Standing::Unknown => sorted.warnings.push(format!(
                "{} is refused: it was replaced, and is no longer part of the pool",
                printable(backend.site.name())
            )),
        }
    }
    sorted
}

/// Puts the backends to use, if enough of them are current. Returns what each holds.
fn enlist(
    backends: Vec<(Opened, TxnId)>,
    members: &Members,
    needed: usize,
) -> Result<Vec<(Arc<Member>, TxnId)>> {
    let enlist = |(
        Opened {
            site,
            backend,
            summary,
            ..
        },
        held,
    )| {
        let member = Member::new(
            &summary.label,
            site,
            backend,
            summary.behind,
            members.runner,
        );
        members.add(member.clone());
        (member, held)
    };
    let held = backends.into_iter().map(enlist).collect();
    let current = count_columns(members.current().iter().map(|member| member.column));
    let is_enough = match members.access {
        Access::ReadWrite => current >= needed,
        Access::ReadOnly => count_columns(members.live().iter().map(|m| m.column)) >= needed,
        Access::Salvage => true,
    };
    if is_enough {
        return Ok(held);
    }
    let describe = |status: super::BackendStatus| {
        let path = printable(std::ffi::OsStr::from_bytes(&status.path));
        Some(format!(
            "backend {} ({path}): {}",
            status.index, status.reason?
        ))
    };
    let absent: Vec<_> = members
        .statuses()
        .into_iter()
        .filter_map(describe)
        .collect();
    Err(PoolError::TooFew {
        current,
        needed,
        absent: absent.join("; "),
    })
}
