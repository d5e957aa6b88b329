//! Making a pool, and recovering one when it is opened.
//!
//! Recovery opens the sites (`discover`), decides from their summaries alone which transactions to
//! keep (`verdict`), and gives each member the frames that it missed in a crash (`complete`).
//! Nothing is written to any backend until the decision is made and enough of them are current. If
//! backends that the decision rested on then fail, it is made again without them.
//!
//! Recovery runs before anything else can use the array, so this folder has no lock.

mod complete;
mod create;
mod discover;
mod import;
mod planning;
mod used_spares;
mod verdict;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use mubfs_backends::{ArrayId, BackendError, Chain, Geometry, PoolId, Site, TxnId};

use self::complete::complete_frames;
pub(super) use self::create::{create, first_epoch, format_all, sharing_warnings};
use self::discover::{Discovery, discover};
pub(super) use self::discover::{Failure, most_common};
pub(super) use self::import::Import;
pub(super) use self::planning::geometry;
pub use self::planning::{Plan, plan};
use self::used_spares::used_spares;
use self::verdict::{Standing, Verdict, decide};
use crate::pool::error::{Result, at};
use crate::pool::members::{
    Absence, Lane, Member, Members, Opened, Runner, agreement, check_apart, count_columns, runtime,
};
use crate::pool::{Access, BackendStatus, OpenOptions, PoolError};
use crate::text::printable;

/// Members that all hold the same transactions.
pub(super) struct Recovered {
    pub id: PoolId,
    pub geometry: Arc<Geometry>,
    pub members: Arc<Members>,
    /// The last transaction known to have been committed before.
    pub mark: TxnId,
    /// The backends that have to catch up.
    pub stale: Vec<Opened>,
    pub unused: Vec<UnusedSite>,
}

/// A site that was named and is no part of the array.
pub(super) struct UnusedSite {
    pub name: OsString,
    /// What to tell the user about it.
    pub warning: String,
}

/// The opened backends, sorted by what recovery does with them.
#[derive(Default)]
struct Sorted {
    /// With the last transaction that each holds.
    members: Vec<(Opened, TxnId)>,
    stale: Vec<Opened>,
    unused: Vec<UnusedSite>,
}

/// Recovers the array that `sites` belong to, which has `id` if the pool has been reshaped. The sites in
/// `failed` are not tried again.
///
/// It calls `start` as soon as enough backends are known to be there, and returns its result too.
pub(super) fn recover<T>(
    sites: &[Arc<dyn Site>],
    id: Option<ArrayId>,
    failed: &[Failure],
    options: &OpenOptions,
    start: impl Fn(PoolId) -> T,
) -> Result<(Recovered, T)> {
    check_apart(sites)?;
    let (mut failed, mut started) = (failed.to_vec(), None);
    loop {
        let on_found = |pool| _ = started.get_or_insert_with(|| start(pool));
        if let Some(recovered) = try_to_recover(sites, id, options, &mut failed, on_found)? {
            let started = started.unwrap_or_else(|| start(recovered.id));
            return Ok((recovered, started));
        }
    }
}

/// The runner of calls and the random number generator for an array that is opened with `options`.
pub(super) fn runtime_for(options: &OpenOptions) -> Result<(Runner, fastrand::Rng)> {
    let mut runtime = runtime(options.seed, options.timeout)?;
    if let (Some(clock), Runner::Inline) = (&options.clock, &runtime.0) {
        runtime.0 = Runner::Simulated(clock.clone(), options.timeout);
    }
    Ok(runtime)
}

/// `None` if the decision rested on backends that then failed. They are added to `failed`,
/// for it to be made again without them.
fn try_to_recover(
    sites: &[Arc<dyn Site>],
    id: Option<ArrayId>,
    options: &OpenOptions,
    failed: &mut Vec<Failure>,
    on_found: impl FnOnce(PoolId),
) -> Result<Option<Recovered>> {
    let runtime = runtime_for(options)?;
    let (mut discovery, mut sites) = (
        discover(&runtime.0, sites, failed, options)?,
        sites.to_vec(),
    );
    if options.finds_used_spares
        && let spares @ [_, ..] = &used_spares(&runtime.0, &discovery.opened, &sites, id)[..]
    {
        drop(discovery);
        sites.extend_from_slice(spares);
        discovery = discover(&runtime.0, &sites, failed, options)?;
    }
    let first = &discovery.opened[0];
    let label = first.summary.label;
    let geometry = Arc::new(Geometry::new(label.shape).map_err(at(&*first.site))?);
    let needed = geometry.code().needed();
    let verdict = judge(&discovery, needed, options.access)?;
    let position = (verdict.epoch.clone(), verdict.head);
    let members = Arc::new(Members::new(runtime, options, needed, position, &sites));
    let sorted = sort(discovery, &verdict, &members);
    let held = add_members(sorted.members, &members, needed)?;
    on_found(label.pool);
    if options.access == Access::ReadWrite {
        members.require(&members.live(), Lane::Write, |member| {
            let keep = held.iter().find(|(m, _)| m.label == member.label);
            let keep = keep.map(|(_, txn)| *txn).unwrap_or_default();
            move |backend| backend.activate(keep)
        });
    }
    if !complete_frames(&members, &geometry, &held, verdict.head)? {
        let faulted = held.iter().filter(|(member, _)| !member.is_live());
        let cause = BackendError::Io("it failed during recovery".to_owned());
        failed.extend(faulted.map(|(member, _)| (member.site.clone(), cause.clone())));
        return Ok(None);
    }
    Ok(Some(Recovered {
        id: label.pool,
        geometry,
        members,
        mark: verdict.mark,
        stale: sorted.stale,
        unused: sorted.unused,
    }))
}

/// Lets stale backends supply what has not changed since they left, without writing to them.
pub(super) fn read_from_stale(members: &Members, stale: Vec<Opened>) {
    let epoch = members.epoch.read().clone();
    let chain = Chain {
        epoch: &epoch,
        head: members.committed(),
    };
    for opened in stale {
        if let Some(held) = agreement(&opened.summary, chain) {
            let member = Member::stale(opened, held, &members.runner);
            member.reads_until.get_or_init(|| held);
            members.add_stale(member);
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

/// Sorts the backends into members, stale ones and unused ones, and records why each absent backend
/// is absent.
fn sort(discovery: Discovery, verdict: &Verdict, members: &Members) -> Sorted {
    let mut sorted = Sorted::default();
    let seat_at = |site: &dyn Site| {
        let mut seats = verdict.epoch.seats().iter();
        seats.find(|seat| seat.path == site.name().as_bytes())
    };
    for (site, error) in &discovery.failed {
        match seat_at(&**site) {
            Some(seat) => members.note_absence(seat.label, Absence::from_error(error)),
            None => sorted.unused.push(UnusedSite {
                name: site.name().to_owned(),
                warning: at(&**site)(error.clone()).to_string(),
            }),
        }
    }
    for (backend, standing) in discovery.opened.into_iter().zip(&verdict.standings) {
        match standing {
            Standing::Member(held) => sorted.members.push((backend, *held)),
            Standing::Stale => {
                members.note_site(backend.summary.label.id, &*backend.site);
                members.note_absence(backend.summary.label.id, Absence::stale());
                sorted.stale.push(backend);
            }
            Standing::Unknown => {
                let name = backend.site.name().to_owned();
                let warning = format!(
                    "{} is refused: it was replaced, and is no longer part of the pool",
                    printable(&name)
                );
                sorted.unused.push(UnusedSite { name, warning });
            }
        }
    }
    sorted
}

/// Makes the backends members, and fails if too few are current. Returns the last transaction of each.
fn add_members(
    backends: Vec<(Opened, TxnId)>,
    members: &Members,
    needed: usize,
) -> Result<Vec<(Arc<Member>, TxnId)>> {
    let add = |(opened, held)| {
        let member = Member::holding_all(opened, &members.runner);
        members.add(member.clone());
        (member, held)
    };
    let held = backends.into_iter().map(add).collect();
    let current = count_columns(members.current().iter().map(|member| member.column));
    let is_enough = match members.access {
        Access::ReadWrite => current >= needed,
        Access::ReadOnly => count_columns(members.live().iter().map(|m| m.column)) >= needed,
        Access::Salvage => true,
    };
    if is_enough {
        return Ok(held);
    }
    let describe = |status: BackendStatus| {
        let path = printable(OsStr::from_bytes(&status.path));
        let (index, reason) = (status.index, status.reason?);
        Some(match status.unnamed {
            true => format!("backend {index} ({path}) was not named"),
            false => format!("backend {index} ({path}): {reason}"),
        })
    };
    let absent = Vec::from_iter(members.statuses().into_iter().filter_map(describe));
    Err(PoolError::TooFew {
        current,
        needed,
        absent: absent.join("; "),
    })
}
